"""Any OFDM front end for the kernels: `dse.nn`'s own, with shared results and kernels in its costly steps."""

from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from dse.nn import OFDMUplink
from dse.nn.fixed_fft import input_gain
from dse.nn.frame import Frame
from dse.nn.front_end import Key, Memo, Passed, is_combiner
from dse.nn.signals import Burst, Signal, Stage
from dse.nn.uplink import Active
from dse.receivers.chain import PERFECT
from dse.simulation.demodulator import DATA, BurstName, Demodulator, from_tiles, lift_of
from dse.simulation.group_equalizers import Codes
from dse.simulation.kernels.carrier import can_convert, in_tiles
from dse.simulation.kernels.simd import NARROW
from dse.simulation.kernels.words import takes_word, through_fixed_fft
from dse.simulation.link import Case
from dse.simulation.memo import SharingFrontEnd


class PortFrontEnd(SharingFrontEnd):
    """One case's front end in one batch. It gives the LS estimate on the last ports, and is their `Subcarriers`.

    Args:
        uplink: The case's chain as a module.
        memo: Of all cases with this B′ and SNR.
    """

    def __init__(self, case: Case, uplink: OFDMUplink, demodulator: Demodulator, memo: Memo) -> None:
        self._case = case
        self._demodulator = demodulator
        batch = demodulator.batch
        hardware = uplink._hardware()
        has_combiner = any(is_combiner(stage) for stage in [*hardware.analog, *hardware.digital])
        frame = batch.frame_for_combiners if has_combiner else batch.frame
        select = partial(_select, uplink, frame, case.noise_variance)
        self._active = demodulator.once(("active", case.chain.antennas), select)
        self._ofdm = uplink._waveform(frame)
        super().__init__(hardware, self._ofdm, self._active.pilot_channel, case.noise_variance, demodulator.draw, memo)

    def estimate(self) -> Tensor:
        """Return the LS estimate [R, S/G, ports, U], or with perfect knowledge the groups' channels."""
        chain, noise_variance = self._case
        channel = self._active.pilot_channel
        arguments = (channel, noise_variance, self._active.pilot_noise)
        if chain.estimator == PERFECT:
            return self.linear_part(self._ofdm.true_estimate(channel))
        if self._demodulator.link.scenario.pilots != "quantized":
            return self.linear_part(self._memo(("ideal", chain.group), partial(self._ofdm.ideal_estimate, *arguments)))
        pilots = self._memo(("pilots", chain.group), partial(self._ofdm.pilots, *arguments))
        return pilots.despread(self._pass(pilots.burst))

    def values(self) -> Tensor:
        return self._pass(self._data())

    def codes(self, bits: int) -> Codes:
        transformed = self._transformed(self._data())
        key = (*transformed.key, "codes", self._case.chain.fft)
        return self._memo(key, partial(self._to_codes, transformed.signal, bits))

    def _data(self) -> Burst:
        active = self._active
        return self._ofdm.data(active.channel, active.signal, self._case.noise_variance, active.noise)

    def _to_codes(self, signal: Signal, bits: int) -> Codes:
        chain, noise_variance = self._case
        strongest = self._ofdm.variance_on_a_subcarrier(signal.channel, noise_variance).amax(-1)
        steps = self._demodulator.link.unit_step(chain.fft) * strongest.sqrt()
        return Codes.of(signal.samples, steps.numpy(), lift_of(noise_variance, chain.fft_word), bits)

    # The steps that it takes in another way

    def _transformed(self, burst: Burst) -> Passed:
        """From the ADCs' kernel through combiners to the FFT's, the data stay in the kernels' layout."""
        chain = self._case.chain
        if burst.key != "data" or not self._can_combine_in_tiles():
            return super()._transformed(burst)
        key: Key = ("samples", burst.key, "in tiles", chain.adc, chain.digital)
        tiles = self._memo(key, self._ports_in_tiles)
        key = (*key, chain.fft_word)
        return Passed(key, self._memo(key, partial(self._transform_tiles, burst, tiles)))

    def _can_combine_in_tiles(self) -> bool:
        chain, noise_variance = self._case
        demodulator = self._demodulator
        digital = self.hardware.digital
        only_combiners = bool(digital) and all(map(is_combiner, digital))
        if chain.analog or not only_combiners or demodulator.link.builtin_adc(chain.adc) is None:
            return False
        return demodulator.has_adc_kernel(demodulator.conversion(DATA, chain, noise_variance))

    def _ports_in_tiles(self) -> Tensor:
        chain, noise_variance = self._case
        demodulator = self._demodulator
        assert self._from_antennas is not None
        tiles = demodulator.tiles(demodulator.conversion(DATA, chain, noise_variance))
        by_antenna = tiles.unflatten(1, (demodulator.link.antennas, -1))
        return _combined_tiles(self._from_antennas, by_antenna[:, demodulator.link.window(chain.antennas)])

    def _transform_tiles(self, burst: Burst, tiles: Tensor) -> Signal:
        channel = self.linear_part(burst.channel)
        variance = self._ofdm.variance(channel, burst.noise_variance)
        ports = channel.shape[-2]
        if self._has_fft_kernel():
            bins = self._through_fft_kernel(burst, channel, tiles, symbols=tiles.shape[1] * NARROW // ports)
            return Signal(bins, channel, variance)
        samples = from_tiles(tiles).reshape(len(tiles), ports, -1)
        (fft,) = super()._fft(burst)
        return fft.apply(Signal(samples, channel, variance))

    def _converted(self, burst: Burst) -> Passed:
        """Built-in ADCs on the antennas are the demodulator's."""
        chain = self._case.chain
        if chain.analog or self._demodulator.link.builtin_adc(chain.adc) is None:
            return super()._converted(burst)
        key = ("samples", burst.key, "demodulator", chain.adc)
        return Passed(key, self._memo(key, partial(self._demodulators_samples, burst)))

    def _demodulators_samples(self, burst: Burst) -> Signal:
        chain, noise_variance = self._case
        demodulator = self._demodulator
        samples = demodulator.samples(demodulator.conversion(self._name_of(burst), chain, noise_variance))
        window = demodulator.link.window(chain.antennas)
        return Signal(samples[:, window], burst.channel, self._ofdm.variance(burst.channel, noise_variance))

    def _has_fft_kernel(self) -> bool:
        word = self._case.chain.fft_word
        return bool(word) and takes_word(word) and can_convert(self._ofdm.fft_size, NARROW)

    def _fft(self, burst: Burst) -> list[Stage]:
        if self._has_fft_kernel():
            return [Stage(("FFT's kernel", self._case.chain.fft_word), partial(self._transform_samples, burst))]
        return super()._fft(burst)

    def _transform_samples(self, burst: Burst, signal: Signal) -> Signal:
        symbols = signal.samples.unflatten(-1, (-1, self._ofdm.fft_size))  # [R, ports, T, N]
        bins = self._through_fft_kernel(burst, signal.channel, _in_whole_tiles(symbols), symbols=symbols.shape[2])
        return signal._replace(samples=bins)

    def _through_fft_kernel(self, burst: Burst, channel: Tensor, tiles: Tensor, *, symbols: int) -> Tensor:
        """Return the bins [R, S, ports, T], for the ports' channel [R, S, ports, U]."""
        word = self._case.chain.fft_word
        kind = self._name_of(burst).kind
        subcarriers, port_count, _ = channel.shape[-3:]
        first = self._demodulator.link.window(self._case.chain.antennas).start
        ports = range(first, first + port_count)
        noise = self._demodulator.once(("ports' FFT noise", kind, ports), partial(self._fft_noise, kind, ports))
        gains = input_gain(word, self._ofdm.fft_setting(channel, burst.noise_variance))
        bins = through_fixed_fft(tiles, noise, gains, word, subcarriers)
        return bins[..., : port_count * symbols].unflatten(-1, (port_count, symbols))

    def _fft_noise(self, kind: str, ports: range) -> Tensor | None:
        """The ports take the noise of as many antennas, from the first active one on."""
        noise = self._demodulator.fft_noise(kind)
        return None if noise is None else _in_whole_tiles(noise[:, ports.start : ports.stop])

    def _name_of(self, burst: Burst) -> BurstName:
        return DATA if burst.key == "data" else BurstName("pilots", self._case.chain.group)


def _select(uplink: OFDMUplink, frame: Frame, noise_variance: float) -> Active:
    """Store the channels antenna by antenna, as the combiners and the gain controls read them."""
    active = uplink._select(frame, noise_variance)
    channels = (active.channel, active.pilot_channel)
    channel, pilot_channel = (one.transpose(-3, -2).contiguous().transpose(-3, -2) for one in channels)
    return active._replace(channel=channel, pilot_channel=pilot_channel)


def _combined_tiles(matrix: Tensor, by_antenna: Tensor) -> Tensor:
    """Return the tiles of the ports, for a matrix [R, ports, B′] and tiles [R, B′, tile, time, I/Q, lane]."""
    inputs = by_antenna.flatten(2)
    shape = (len(by_antenna), -1, *by_antenna.shape[3:])
    outputs = (matrix.real.contiguous() @ inputs).view(shape)
    from_imaginary = (matrix.imag.contiguous() @ inputs).view(shape)
    outputs[..., 0, :] -= from_imaginary[..., 1, :]
    outputs[..., 1, :] += from_imaginary[..., 0, :]
    return outputs


def _in_whole_tiles(symbols: Tensor) -> Tensor:
    """Return [R, ports, T, N] as `in_tiles` does, with zeros in the last tile's spare lanes."""
    columns = symbols.flatten(1, 2)
    spare = -columns.shape[1] % NARROW
    return in_tiles(pad(columns, (0, 0, 0, spare)) if spare else columns)
