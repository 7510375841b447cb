"""For the OFDM kernels: the ADCs and the FFT on one batch's antennas, each distinct pass once.

Shapes have R realizations, S used bins of N, B antennas, T data symbols and P pilot symbols. The data are laid out as
[R, S, B, T], and the pilots as [R, S, P, B], so that a group's resource elements lie together. "Columns" are the last
two axes of either.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dse.environment.wideband import WidebandBatch
from dse.nn import FixedPointFFT, ofdm
from dse.nn.fft_stage import fixed_point_bins, rounding_noise
from dse.nn.fixed_fft import input_gain
from dse.nn.quantizers import midrise_levels
from dse.receivers.chain import Chain
from dse.scenario.ofdm import carrier_size
from dse.simulation.kernels.carrier import adc_samples, can_convert, in_tiles, through_adc
from dse.simulation.kernels.words import takes_word, through_fixed_fft
from dse.simulation.link import EstimateKey, Link

_Result = TypeVar("_Result")
_KEPT_BYTES = 2**27
_KEPT_FRAMES = 6  # at least so many times the data's size, which one design's stages need


class BurstName(NamedTuple):
    kind: Literal["data", "pilots"]
    group: int = 0  # which sets the pilots' sequences


DATA = BurstName("data")


class Conversion(NamedTuple):
    """All that the FFT's outputs depend on. Windows with the same strongest antenna share them."""

    burst: BurstName
    noise_variance: float
    adc: str
    peaks: tuple[float, ...]  # the signal's variance on a bin of the strongest antenna, in each realization
    fft_word: int  # as in `Chain`

    @property
    def before_the_fft(self) -> "Conversion":
        """All that the ADCs' outputs depend on."""
        return self._replace(fft_word=0)


def lift_of(noise_variance: float, fft_word: int) -> float:
    """Return what is added before the FFT's quantizer. A word that is zero is exactly so, and needs none."""
    return 0.0 if fft_word else float(ofdm.tie_lift(noise_variance))


class _Bins(NamedTuple):
    """What the antennas receive, apart, so that each SNR is only a sum. The noise has unit variance."""

    signal: Tensor  # [R, S, columns]
    noise: Tensor
    unused: Tensor  # the noise on the other N − S bins


class _InTime(NamedTuple):
    """The same in time."""

    signal: Tensor
    noise: Tensor  # of all bins
    unused: Tensor | None  # that of the unused bins alone, if a blocker sits on them


class Demodulator:
    """It converts all antennas, with the gain control set for one window. Users of a result must not change it."""

    def __init__(self, batch: WidebandBatch, link: Link) -> None:
        assert link.scenario.ofdm
        self.batch = batch
        self.link = link
        self._frame = batch.frame
        self._ofdm = link.scenario.ofdm
        blocker_db = link.scenario.impairments.blocker_db
        self._blocker = ofdm.blocker_power(blocker_db, link.users, self._ofdm.subcarriers, self._ofdm.fft_size)
        self._kept: dict[Hashable, object] = {}  # the most recently used last
        self._room_bytes = max(_KEPT_BYTES, _KEPT_FRAMES * batch.frame.noise.nbytes)

    def once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Return a recent result again, or compute it."""
        if key in self._kept:
            self._kept[key] = self._kept.pop(key)
            return cast(_Result, self._kept[key])
        result = compute()
        self._kept[key] = result
        self._room_bytes -= _bytes_of(result)
        while self._room_bytes < 0:
            oldest = next(iter(self._kept))
            self._room_bytes += _bytes_of(self._kept.pop(oldest))
        return result

    def draw(self, name: str, shape: Sequence[int]) -> Tensor:
        """Return what the batch draws by that name."""
        return self.once(("draw", name, tuple(shape)), partial(self.batch.draw, name, shape))

    def conversion(self, burst: BurstName, chain: Chain, noise_variance: float) -> Conversion:
        peaks = self._peaks[burst.kind][chain.antennas]
        return Conversion(burst, noise_variance, chain.adc, peaks, chain.fft_word)

    @cached_property
    def _peaks(self) -> dict[str, list[tuple[float, ...]]]:
        """For each kind of burst, and each B′."""
        return {"data": _columns(self.batch.peaks), "pilots": _columns(self.batch.pilot_peaks)}

    # Behind the FFT

    def bins(self, conversion: Conversion) -> Tensor:
        """Return the FFT's outputs [R, S, columns]."""
        return self.once(("bins", conversion), partial(self._bins, conversion))

    def fft_steps(self, conversion: Conversion, quantizer: str) -> NDArray[np.float32]:
        """Return the steps [R] of the quantizer behind the FFT."""
        variances = np.array(conversion.peaks, np.float32) + conversion.noise_variance
        return self.link.unit_step(quantizer) * np.sqrt(variances)

    def quantized(self, conversion: Conversion, quantizer: str) -> Tensor:
        """Return the `bins` behind that quantizer."""
        bins = self.bins(conversion)
        bits = self._bits_of(quantizer)
        if bits == math.inf:
            return bins
        lifted = bins + (1 + 1j) * lift_of(conversion.noise_variance, conversion.fft_word)
        steps = self.link.numbers(self.fft_steps(conversion, quantizer))
        return _quantized(lifted, steps.view(-1, 1, 1, 1), int(bits))

    def least_squares(self, key: EstimateKey, noise_variance: float) -> Tensor:
        """Return [R·S/G, B′, U] from pilots that have passed the ADCs and the FFT's quantizer."""
        peaks = self._peaks["pilots"][key.antennas]
        conversion = Conversion(BurstName("pilots", key.group), noise_variance, key.pilot_adc, peaks, key.fft_word)
        on_all_antennas = self.once(("estimate", conversion, key.fft), partial(self._despread, conversion, key.fft))
        return on_all_antennas[:, self.link.window(key.antennas)]

    def _despread(self, conversion: Conversion, quantizer: str) -> Tensor:
        group = conversion.burst.group
        turns = self._frame.pilot_turns
        weights = self.once(("weights", group), lambda: ofdm.despreading(self._sequences(group), turns))
        return ofdm.despread(self.quantized(conversion, quantizer).mT, weights).flatten(0, 1)

    def bypassing_pilots(self, group: int) -> tuple[Tensor, Tensor]:
        """Return what least squares makes of the pilots alone, and of unit noise alone, both [R·S/G, B, U]."""
        sequences = self._sequences(group)
        weights = ofdm.despreading(sequences)
        signal = ofdm.pilot_signal(self._frame.pilot_channel, sequences)
        noise = math.sqrt(group * sequences.shape[-1]) * self._pilot_noise
        return ofdm.despread(signal, weights).flatten(0, 1), ofdm.despread(noise, weights).flatten(0, 1)

    # The FFT

    def _bins(self, conversion: Conversion) -> Tensor:
        if conversion.fft_word:
            return self._through_fixed_fft(conversion)
        received = self._received(conversion.burst)
        bits = self._bits_of(conversion.adc)
        if bits == math.inf:
            return torch.add(received.signal, received.noise, alpha=conversion.noise_variance**0.5)
        if self.has_adc_kernel(conversion):
            return through_adc(*received, self._settings(conversion), int(bits))
        return ofdm.to_subcarriers(self._samples(conversion), self._ofdm.fft_size, self._ofdm.subcarriers)

    def _through_fixed_fft(self, conversion: Conversion) -> Tensor:
        """All words share the ADCs' outputs, and the noise of the stages that the slice lacks."""
        word = conversion.fft_word
        kind = conversion.burst.kind
        subcarriers = self._ofdm.subcarriers
        strongest_bins = np.maximum(conversion.peaks, self._blocker.on_a_bin) + conversion.noise_variance
        variance = self.link.impairments.setting(self.link.numbers(strongest_bins))
        converted = conversion.before_the_fft
        if self.has_adc_kernel(conversion) and takes_word(word):
            noise = self.once(("tiles of FFT noise", kind), partial(self._fft_noise_in_tiles, kind))
            bins = through_fixed_fft(self.tiles(conversion), noise, input_gain(word, variance), word, subcarriers)
            return bins.view(self._received(conversion.burst).signal.shape)
        samples = self.once(("samples", converted), partial(self._samples, converted))
        symbols = samples.unflatten(-1, (-1, self._ofdm.fft_size))
        bins = fixed_point_bins(FixedPointFFT(word), symbols, variance, self._fft_noise_by_column(kind))
        return ofdm.used_bins(bins, subcarriers)

    def fft_noise(self, kind: str) -> Tensor | None:
        """Return the `rounding_noise` [R, B, T or P, N] of the data or the pilots."""
        noise = self._frame.noise if kind == "data" else self._frame.pilot_noise
        antennas, symbols = noise.shape[-2:]
        shape = (antennas, symbols, self._ofdm.fft_size)
        size = carrier_size(self.link.scenario)
        return self.once(("FFT noise", kind), partial(rounding_noise, self.batch.draw, kind, shape, size))

    def _fft_noise_by_column(self, kind: str) -> Tensor | None:
        noise = self.fft_noise(kind)
        if noise is None or kind == "data":
            return noise
        return noise.transpose(1, 2)

    def _fft_noise_in_tiles(self, kind: str) -> Tensor | None:
        noise = self._fft_noise_by_column(kind)
        return None if noise is None else in_tiles(noise)

    # The ADCs

    def samples(self, conversion: Conversion) -> Tensor:
        """Return the ADCs' outputs as a front end's stages take them: [R, B, T·N], or [R, B, P·N] for the pilots."""
        converted = conversion.before_the_fft
        return self.once(("samples by antenna", converted), partial(self._samples_by_antenna, converted))

    def _samples_by_antenna(self, conversion: Conversion) -> Tensor:
        has_kernel = self.has_adc_kernel(conversion)
        samples = from_tiles(self._tiles(conversion)) if has_kernel else self._samples(conversion)
        columns = self._received(conversion.burst).signal.shape[2:]
        by_column = samples.reshape(-1, *columns, self._ofdm.fft_size)
        by_antenna = by_column if conversion.burst == DATA else by_column.transpose(1, 2)
        return by_antenna.flatten(-2)

    def has_adc_kernel(self, conversion: Conversion) -> bool:
        if self._bits_of(conversion.adc) == math.inf:
            return False
        columns = self._received(conversion.burst).signal.shape[2:].numel()
        return can_convert(self._ofdm.fft_size, columns)

    def tiles(self, conversion: Conversion) -> Tensor:
        """Return the ADCs' outputs from the kernel, laid out by `in_tiles`."""
        converted = conversion.before_the_fft
        return self.once(("tiles", converted), partial(self._tiles, converted))

    def _tiles(self, conversion: Conversion) -> Tensor:
        bits = int(self._bits_of(conversion.adc))
        return adc_samples(*self._received(conversion.burst), self._settings(conversion), bits)

    def _samples(self, conversion: Conversion) -> Tensor:
        """Return the ADCs' outputs from Torch. The last axis holds the N samples of each last column in turn."""
        parts = self.once(("in time", conversion.burst), partial(self._in_time, conversion.burst))
        deviation, unused_deviation, step = self._settings(conversion)[:, :, None, None].unbind(1)
        samples = torch.addcmul(parts.signal, parts.noise, deviation)
        if parts.unused is not None:
            samples.addcmul_(parts.unused, unused_deviation - deviation)
        bits = self._bits_of(conversion.adc)
        return samples if bits == math.inf else _quantized(samples, step, int(bits))

    def _settings(self, conversion: Conversion) -> Tensor:
        """Return [R, 3]: the deviations of the noise on used and on unused bins, and the ADC's step, or zero."""
        link = self.link
        is_ideal = self._bits_of(conversion.adc) == math.inf
        unit_step = 0.0 if is_ideal else link.unit_step(conversion.adc)
        signal_variances = np.array(conversion.peaks) * self._ofdm.used
        steps = unit_step * np.sqrt(signal_variances + conversion.noise_variance + self._blocker.in_time)
        white = link.impairments.noise_variance(conversion.noise_variance, steps)
        return link.numbers(np.stack([np.sqrt(white), np.sqrt(white + self._blocker.on_a_bin), steps], 1))

    def _bits_of(self, key: str) -> float:
        adc = self.link.builtin_adc(key)
        assert adc
        return float(adc.bits)

    # What reaches the antennas

    def _in_time(self, burst: BurstName) -> _InTime:
        signal, noise, unused = self._received(burst)
        return _InTime(
            signal=ofdm.to_time(signal, 0 * unused),
            noise=ofdm.to_time(noise, unused),
            unused=ofdm.to_time(0 * noise, unused) if self._blocker.in_time else None,
        )

    def _received(self, burst: BurstName) -> _Bins:
        if burst == DATA:
            return self._received_data
        return self.once(("received", burst), partial(self._received_pilots, burst.group))

    @cached_property
    def _received_data(self) -> _Bins:
        frame = self._frame
        return _Bins(frame.channel @ frame.transmitted, frame.noise, frame.unused_noise)

    def _received_pilots(self, group: int) -> _Bins:
        frame = self._frame
        signal = ofdm.pilot_signal(frame.pilot_channel, self._sequences(group)) * frame.pilot_turns
        noise = self._pilot_noise * frame.pilot_turns
        return _Bins(signal.mT.contiguous(), noise.mT.contiguous(), frame.unused_pilot_noise.mT.contiguous())

    def _sequences(self, group: int) -> Tensor:
        symbols = self._frame.pilot_noise.shape[-1]
        return self.once(("sequences", group), partial(ofdm.dft_pilots, self._frame.channel, group, symbols))

    @cached_property
    def _pilot_noise(self) -> Tensor:
        return ofdm.spread(self._frame.pilot_noise)


def from_tiles(tiles: Tensor) -> Tensor:
    """Undo `in_tiles`, and return complex [R, column, time]."""
    parts = tiles.permute(0, 1, 4, 2, 3).contiguous()
    return torch.view_as_complex(parts).flatten(1, 2)


def _bytes_of(result: object) -> int:
    if isinstance(result, tuple):
        return sum(map(_bytes_of, result))
    return getattr(result, "nbytes", 0)


def _columns(peaks: Tensor) -> list[tuple[float, ...]]:
    return [tuple(column) for column in peaks.T.tolist()]


def _quantized(values: Tensor, step: Tensor, bits: int) -> Tensor:
    levels = midrise_levels(torch.view_as_real(values) / step[..., None], 2 ** (bits - 1), in_place=True)
    return torch.view_as_complex(levels.mul_(step[..., None]))
