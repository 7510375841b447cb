"""Any OFDM front end for the kernels: `dse.nn`'s own, with shared results and kernels in its costly steps."""

from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from dse.nn import OFDMUplink
from dse.nn.fixed_fft import input_gain
from dse.nn.front_end import Memo, Passed, is_combiner
from dse.nn.signals import Burst, Signal, Stage
from dse.receivers.chain import PERFECT
from dse.simulation.demodulator import DATA, BurstName, Demodulator, lift_of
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
        select = partial(uplink._select, frame, case.noise_variance)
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

    def _fft(self, burst: Burst) -> list[Stage]:
        word = self._case.chain.fft_word
        size = self._ofdm.fft_size
        if word and takes_word(word) and can_convert(size, NARROW):
            return [Stage(("FFT's kernel", word), partial(self._through_fft_kernel, burst))]
        return super()._fft(burst)

    def _through_fft_kernel(self, burst: Burst, signal: Signal) -> Signal:
        word = self._case.chain.fft_word
        kind = self._name_of(burst).kind
        symbols = signal.samples.unflatten(-1, (-1, self._ofdm.fft_size))  # [R, ports, T, N]
        columns = symbols.shape[1:3]
        first = self._demodulator.link.window(self._case.chain.antennas).start
        ports = range(first, first + symbols.shape[1])
        noise = self._demodulator.once(("ports' FFT noise", kind, ports), partial(self._fft_noise, kind, ports))
        gains = input_gain(word, self._ofdm.fft_setting(signal.channel, burst.noise_variance))
        bins = through_fixed_fft(_in_whole_tiles(symbols), noise, gains, word, subcarriers=signal.channel.shape[-3])
        return signal._replace(samples=bins[..., : columns.numel()].unflatten(-1, columns))

    def _fft_noise(self, kind: str, ports: range) -> Tensor | None:
        """The ports take the noise of as many antennas, from the first active one on."""
        noise = self._demodulator.fft_noise(kind)
        return None if noise is None else _in_whole_tiles(noise[:, ports.start : ports.stop])

    def _name_of(self, burst: Burst) -> BurstName:
        return DATA if burst.key == "data" else BurstName("pilots", self._case.chain.group)


def _in_whole_tiles(symbols: Tensor) -> Tensor:
    """Return [R, ports, T, N] as `in_tiles` does, with zeros in the last tile's spare lanes."""
    columns = symbols.flatten(1, 2)
    spare = -columns.shape[1] % NARROW
    return in_tiles(pad(columns, (0, 0, 0, spare)) if spare else columns)
