"""For the OFDM accelerators: the ADCs and the FFT of one batch, each distinct pass once."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dse.environment.batch import Pilots
from dse.environment.wideband import WidebandBatch
from dse.nn import FixedPointFFT, ofdm
from dse.nn._arguments import Scalar
from dse.nn.fft_stage import fixed_point_bins, rounding_noise
from dse.nn.fixed_fft import input_gain
from dse.nn.quantizers import midrise_levels
from dse.scenario.ofdm import carrier_size
from dse.simulation.kernels.carrier import adc_samples, can_convert, in_tiles, through_adc
from dse.simulation.kernels.words import takes_word, through_fixed_fft
from dse.simulation.link import EstimateKey, Link

_KEPT_BYTES = 2**27


class Conversion(NamedTuple):
    """All that the FFT's outputs depend on. Windows with the same strongest antenna share them."""

    noise_variance: float
    adc: str
    peaks: tuple[float, ...]  # of each realization
    fft_word: int  # as in `Chain`

    @property
    def before_the_fft(self) -> "Conversion":
        """All that the ADCs' outputs depend on."""
        return self._replace(fft_word=0)

    @property
    def lift(self) -> float:
        """What is added before the FFT's quantizer. A word that is zero is exactly so, and needs none."""
        return 0.0 if self.fft_word else float(ofdm.tie_lift(self.noise_variance))


class _Bins(NamedTuple):
    """What the antennas receive, apart, so that each SNR is only a sum."""

    signal: Tensor  # [R, S, B, T]
    noise: Tensor
    unused: Tensor


class Demodulator:
    """It converts all antennas, with the gain control set for one window. Users of a result must not change it."""

    def __init__(self, batch: WidebandBatch, link: Link, *, kernels: bool) -> None:
        assert link.scenario.ofdm
        self._kernels = kernels
        self.batch = batch
        self._link = link
        self._frame = batch.frame
        self._ofdm = link.scenario.ofdm
        sizes = link.users, self._ofdm.subcarriers, self._ofdm.fft_size
        self._blocker, self._blocker_on_a_bin = ofdm.blocker_power(link.scenario.impairments.blocker_db, *sizes)
        self._kept: dict[Hashable, Any] = {}
        self._room = max(4, _KEPT_BYTES // batch.frame.noise.nbytes)

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Return a recent result again, or compute it."""
        self._kept[key] = value = self._kept.pop(key) if key in self._kept else compute()
        if len(self._kept) > self._room:
            del self._kept[next(iter(self._kept))]
        return value

    def conversion(
        self, noise_variance: float, adc: str, antennas: int, fft_word: int, *, of_pilots: bool = False
    ) -> Conversion:
        return Conversion(noise_variance, adc, self._peaks[of_pilots][antennas], fft_word)

    @cached_property
    def _peaks(self) -> dict[bool, list[tuple[float, ...]]]:
        peaks = self.batch.peaks, self.batch.pilot_peaks
        return {of_pilots: list(map(tuple, peaks[of_pilots].T.tolist())) for of_pilots in (False, True)}

    @cached_property
    def _data(self) -> _Bins:
        return _Bins(self._frame.channel @ self._frame.transmitted, self._frame.noise, self._frame.unused_noise)

    def data(self, conversion: Conversion) -> Tensor:
        """Return the FFT's outputs [R, S, B, T]."""
        return self.once(("data", conversion), lambda: self._through_adc("data", self._data, conversion))

    def fft_steps(self, conversion: Conversion, fft: str) -> NDArray[np.float32]:
        return self._link.unit_step(fft) * np.sqrt(np.array(conversion.peaks, np.float32) + conversion.noise_variance)

    def quantized(self, bins: Tensor, conversion: Conversion, fft: str) -> Tensor:
        module = self._link.builtin_adc(fft)
        assert module
        if module.bits == math.inf:
            return bins
        lifted = bins + (1 + 1j) * conversion.lift
        return _quantized(lifted, self._link.numbers(self.fft_steps(conversion, fft)).view(-1, 1, 1, 1), module.bits)

    def pilots(self, group: int, *, perfect: bool, quantized: bool) -> "GroupPilots":
        """Return the groups as flat realizations."""
        mean = self.once(("mean", group), lambda: ofdm.group_means(self._frame.pilot_channel, group).flatten(0, 1))
        watched = torch.arange(self._link.users, device=mean.device).repeat(len(mean), 1)

        noiseless = noise = mean  # placeholders, where no pilots bypass the ADCs
        if not (perfect or quantized):
            noiseless, noise = self.once(("bypassing", group), lambda: self._despread_apart(group))
        no_peaks = self.batch.peaks[:0]
        return GroupPilots(mean, noiseless, noise, watched, no_peaks, self, has_own_pilot_channel=True)

    def _despread_apart(self, group: int) -> tuple[Tensor, Tensor]:
        """Return what least squares makes of the pilots alone, and of unit noise alone, both [R·S/G, B, U]."""
        sequences = self._sequences(group)
        weights = ofdm.despreading(sequences)
        signal = ofdm.pilot_signal(self._frame.pilot_channel, sequences)
        noise = math.sqrt(group * sequences.shape[-1]) * self._pilot_noise
        return ofdm.despread(signal, weights).flatten(0, 1), ofdm.despread(noise, weights).flatten(0, 1)

    def least_squares(self, key: EstimateKey, noise_variance: float) -> Tensor:
        """Return [R·S/G, B′, U] from pilots that have passed the ADCs and the FFT's quantizer."""
        conversion = self.conversion(noise_variance, key.pilot_adc, key.antennas, key.fft_word, of_pilots=True)
        turns = self._frame.pilot_turns
        pilots = self._sequences(key.group)
        name = ("pilots", key.group)

        def received() -> _Bins:
            """As [R, S, P, B], so that a group's resource elements lie together."""
            signal = ofdm.pilot_signal(self._frame.pilot_channel, pilots)
            parts = signal * turns, self._pilot_noise * turns, self._frame.unused_pilot_noise
            return _Bins(*(part.mT.contiguous() for part in parts))

        def estimate() -> Tensor:
            bins = self.once((name, conversion), lambda: self._through_adc(name, self.once(name, received), conversion))
            weights = self.once(("weights", key.group), lambda: ofdm.despreading(pilots, turns))
            return ofdm.despread(self.quantized(bins, conversion, key.fft).mT, weights).flatten(0, 1)

        return self.once((name, conversion, key.fft), estimate)[:, self._link.window(key.antennas)]

    def _sequences(self, group: int) -> Tensor:
        symbols = self._frame.pilot_noise.shape[-1]
        return self.once(("sequences", group), lambda: ofdm.dft_pilots(self._frame.channel, group, symbols))

    @cached_property
    def _pilot_noise(self) -> Tensor:
        return ofdm.spread(self._frame.pilot_noise)

    def _through_adc(self, name: Hashable, received: _Bins, conversion: Conversion) -> Tensor:
        """Return the FFT's outputs, laid out as the received bins are."""
        bits = self._adc_bits(conversion)
        if conversion.fft_word:
            return self._through_fixed_fft(name, received, conversion)
        if bits == math.inf:
            return torch.add(received.signal, received.noise, alpha=conversion.noise_variance**0.5)
        if self._has_kernel(received):
            return through_adc(*received, self._settings(conversion), int(bits))
        samples = self._samples(name, received, conversion)
        return ofdm.to_subcarriers(samples, self._ofdm.fft_size, self._ofdm.subcarriers)

    def _through_fixed_fft(self, name: Hashable, received: _Bins, conversion: Conversion) -> Tensor:
        """All words share the ADCs' outputs, and the noise of the stages that the slice lacks."""
        word = conversion.fft_word
        bits = self._adc_bits(conversion)
        subcarriers = self._ofdm.subcarriers
        burst = "data" if name == "data" else "pilots"
        strongest_bins = np.maximum(conversion.peaks, self._blocker_on_a_bin) + conversion.noise_variance
        variance = self._link.impairments.setting(self._link.numbers(strongest_bins))
        key = (name, conversion.before_the_fft)
        if self._has_kernel(received) and takes_word(word) and bits != math.inf:
            tiles = self.once(("tiles", key), lambda: adc_samples(*received, self._settings(conversion), int(bits)))
            noise = self.once(("tiles of FFT noise", burst), lambda: self._fft_noise_in_tiles(burst))
            bins = through_fixed_fft(tiles, noise, input_gain(word, variance), word, subcarriers)
            return bins.view(received.signal.shape)
        samples = self.once(("samples", key), lambda: self._samples(name, received, conversion))
        noise = self.once(("FFT noise", burst), lambda: self._fft_noise(burst))
        symbols = samples.unflatten(-1, (-1, self._ofdm.fft_size))
        return ofdm.used_bins(fixed_point_bins(FixedPointFFT(word), symbols, variance, noise), subcarriers)

    def _fft_noise(self, burst: str) -> Tensor | None:
        """Return [R, B, T, N] for the data, and [R, P, B, N] for the pilots."""
        antennas, symbols = (self._frame.noise if burst == "data" else self._frame.pilot_noise).shape[-2:]
        shape = (antennas, symbols, self._ofdm.fft_size)
        noise = rounding_noise(self.batch.draw, burst, shape, carrier_size(self._link.scenario))
        if noise is None or burst == "data":
            return noise
        return noise.transpose(1, 2)

    def _fft_noise_in_tiles(self, burst: str) -> Tensor | None:
        noise = self._fft_noise(burst)
        return None if noise is None else in_tiles(noise)

    def _has_kernel(self, received: _Bins) -> bool:
        return self._kernels and can_convert(self._ofdm.fft_size, received.signal[0, 0].numel())

    def _adc_bits(self, conversion: Conversion) -> float:
        adc = self._link.builtin_adc(conversion.adc)
        assert adc
        return float(adc.bits)

    def _settings(self, conversion: Conversion) -> Tensor:
        """Return [R, 3]: the deviations of the noise on used and on unused bins, and the ADC's step, or zero."""
        link = self._link
        variance = conversion.noise_variance
        unit_step = 0.0 if self._adc_bits(conversion) == math.inf else link.unit_step(conversion.adc)
        steps = unit_step * np.sqrt(np.array(conversion.peaks) * self._ofdm.used + variance + self._blocker)
        white = link.impairments.noise_variance(variance, steps)
        return link.numbers(np.stack([np.sqrt(white), np.sqrt(white + self._blocker_on_a_bin), steps], 1))

    def _samples(self, name: Hashable, received: _Bins, conversion: Conversion) -> Tensor:
        """Return the ADCs' outputs in time."""
        signal, noise, unused = received

        def in_time() -> list[Tensor]:
            parts = [(signal, 0 * unused), (noise, unused)]
            if self._blocker:
                parts.append((0 * noise, unused))
            return [ofdm.to_time(*part) for part in parts]

        clean, all_noise, *blocker = self.once(("time", name), in_time)
        deviation, unused_deviation, step = self._settings(conversion)[:, :, None, None].unbind(1)
        samples = torch.addcmul(clean, all_noise, deviation)
        for part in blocker:
            samples.addcmul_(part, unused_deviation - deviation)
        bits = self._adc_bits(conversion)
        return samples if bits == math.inf else _quantized(samples, step, int(bits))


def _quantized(values: Tensor, step: Tensor, bits: Any) -> Tensor:
    levels = midrise_levels(torch.view_as_real(values) / step[..., None], 2 ** (bits - 1), in_place=True)
    return torch.view_as_complex(levels.mul_(step[..., None]))


@dataclass(frozen=True)
class GroupPilots(Pilots):
    """Its `pilot_channel` and `pilot_noise` are what least squares makes of pilots that bypass the ADCs."""

    demodulator: Demodulator


@dataclass(frozen=True)
class GroupLink(Link):
    """The flat link that one size of group is to the flat accelerators. Its cases have one SNR."""

    group: int
    noise_variance: float

    @cached_property
    def pilot_symbols(self) -> int:
        return self.group * (self.scenario.pilot_symbols or self.heard)

    def least_squares(self, pilots: Pilots, key: EstimateKey, noise_variance: Scalar) -> Tensor:
        if not key.pilot_adc:
            return super().least_squares(pilots, key, noise_variance)
        assert isinstance(pilots, GroupPilots)
        estimate = pilots.demodulator.least_squares(key, self.noise_variance)
        return estimate[None] if isinstance(noise_variance, Tensor) else estimate
