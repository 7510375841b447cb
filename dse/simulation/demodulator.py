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
from dse.nn import ofdm
from dse.nn._arguments import Scalar
from dse.nn.quantizers import midrise_levels
from dse.simulation.kernels.carrier import can_convert, through_adc
from dse.simulation.link import EstimateKey, Link

_KEPT_BYTES = 2**27


class Conversion(NamedTuple):
    """All that the FFT's outputs depend on. Windows with the same strongest antenna share them."""

    noise_variance: float
    adc: str
    peaks: tuple[float, ...]  # of each realization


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

    def conversion(self, noise_variance: float, adc: str, antennas: int, *, of_pilots: bool = False) -> Conversion:
        return Conversion(noise_variance, adc, self._peaks[of_pilots][antennas])

    @cached_property
    def _peaks(self) -> dict[bool, list[tuple[float, ...]]]:
        peaks = self.batch.peaks, self.batch.pilot_peaks
        return {of_pilots: list(map(tuple, peaks[of_pilots].T.tolist())) for of_pilots in (False, True)}

    @cached_property
    def _data(self) -> _Bins:
        return _Bins(self._frame.channel @ self._frame.transmitted, self._frame.noise, self._frame.unused_noise)

    def data(self, conversion: Conversion) -> Tensor:
        """Return the FFT's exact outputs [R, S, B, T]."""
        return self.once(("data", conversion), lambda: self._through_adc("data", self._data, conversion))

    def fft_steps(self, conversion: Conversion, fft: str) -> NDArray[np.float32]:
        return self._link.unit_step(fft) * np.sqrt(np.array(conversion.peaks, np.float32) + conversion.noise_variance)

    def quantized(self, bins: Tensor, conversion: Conversion, fft: str) -> Tensor:
        module = self._link.builtin_adc(fft)
        assert module
        if module.bits == math.inf:
            return bins
        lifted = bins + (1 + 1j) * ofdm.tie_lift(conversion.noise_variance)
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
        conversion = self.conversion(noise_variance, key.pilot_adc, key.antennas, of_pilots=True)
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
        link = self._link
        variance, key, peaks = conversion
        signal, noise, unused = received
        adc = link.builtin_adc(key)
        assert adc
        if adc.bits == math.inf:
            return torch.add(signal, noise, alpha=variance**0.5)
        steps = link.unit_step(key) * np.sqrt(np.array(peaks) * self._ofdm.used + variance + self._blocker)
        white = link.impairments.noise_variance(variance, steps)
        settings = link.numbers(np.stack([np.sqrt(white), np.sqrt(white + self._blocker_on_a_bin), steps], 1))
        if self._kernels and can_convert(self._ofdm.fft_size, signal[0, 0].numel()):
            return through_adc(*received, settings, int(adc.bits))

        def in_time() -> list[Tensor]:
            parts = [(signal, 0 * unused), (noise, unused), *[(0 * noise, unused)] * bool(self._blocker)]
            return [ofdm.to_time(*part) for part in parts]

        clean, all_noise, *blocker = self.once(("time", name), in_time)
        deviation, unused_deviation, step = settings[:, :, None, None].unbind(1)
        samples = torch.addcmul(clean, all_noise, deviation)
        for part in blocker:
            samples.addcmul_(part, unused_deviation - deviation)
        return ofdm.to_subcarriers(_quantized(samples, step, adc.bits), self._ofdm.fft_size, self._ofdm.subcarriers)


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
