"""The two waveforms: a flat link, and OFDM."""

import dataclasses
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dse.nn import ofdm
from dse.nn._arguments import Scalar, is_infinite, per_matrix, share_batch
from dse.nn.adc import received_variance
from dse.nn.combiners import Draw
from dse.nn.estimators import least_squares
from dse.nn.fft_stage import fixed_point_bins, rounding_noise, rounding_variance
from dse.nn.fixed_fft import FixedPointFFT
from dse.nn.impairments import ADCImpairments, behind_gain_control
from dse.nn.pilots import despread_pilots, received_pilots
from dse.nn.signals import Burst, Pilots, Signal, Stage, Waveform


class FlatWaveform(Waveform):
    """One subcarrier, whose symbols are the samples in time."""

    def data(self, channel: Tensor, signal: Tensor, noise_variance: Scalar, noise: Tensor) -> Burst:
        channel = _for_each_variance(channel, noise_variance, signal, noise)
        return Burst("data", channel, noise_variance, lambda white: signal + white.sqrt() * noise)

    def pilots(self, channel: Tensor, noise_variance: Scalar, noise: Tensor) -> Pilots:
        channel = _for_each_variance(channel, noise_variance, noise)
        burst = Burst("pilots", channel, noise_variance, lambda white: received_pilots(channel, white, noise))
        return Pilots(burst, partial(despread_pilots, users=channel.shape[-1]))

    def ideal_estimate(self, channel: Tensor, noise_variance: Scalar, noise: Tensor) -> Tensor:
        return least_squares(channel, noise_variance, noise)

    def true_estimate(self, channel: Tensor) -> Tensor:
        return channel

    def pilot_length(self, noise: Tensor) -> int:
        return noise.shape[-1]

    def in_time(self, channel: Tensor) -> Tensor:
        return channel

    def per_realization(self, noise_variance: Scalar) -> Scalar:
        return noise_variance

    def variance(self, channel: Tensor, noise_variance: Scalar) -> Tensor:
        return received_variance(channel, noise_variance)

    def combined(self, matrix: Tensor, values: Tensor) -> Tensor:
        return matrix @ values


def _for_each_variance(channel: Tensor, noise_variance: Scalar, *others: Tensor) -> Tensor:
    """Where each realization has its own N0, repeat a channel that several of them share."""
    if isinstance(noise_variance, Tensor) and noise_variance.dim():
        for other in others:
            channel = share_batch(channel, other.shape[:-2])
    return channel


class FixedFFT(NamedTuple):
    """A fixed-point FFT in one frame."""

    module: FixedPointFFT
    carrier_size: float  # M
    antennas: int  # of the whole array. Each has its own noise, whichever are active.
    first_active: int


@dataclasses.dataclass(frozen=True, eq=False)
class OFDMWaveform(Waveform):
    """S of N bins, in groups that share an estimate. A tensor N0 is [..., 1], to broadcast over the subcarriers."""

    fft_size: int
    group: int
    blocker: ofdm.BlockerPower
    quantizer: nn.Module  # behind the FFT
    impairments: ADCImpairments
    unused_noise: Tensor  # these as in an `OFDMFrame`, on the active antennas
    unused_pilot_noise: Tensor
    pilot_turns: Tensor
    carrier_covariance: Tensor | None
    fixed_fft: FixedFFT | None = None

    @property
    def key(self) -> Hashable:
        return self.group

    @property
    def stage_keys(self) -> tuple[Hashable, ...]:
        return (self._fft_key, self.quantizer)

    @property
    def has_exact_fft(self) -> bool:
        return self.fixed_fft is None

    @property
    def _fft_key(self) -> Hashable:
        if self.fixed_fft is None:
            return "fft"
        module = self.fixed_fft.module
        return ("fft", module if isinstance(module.bits, Tensor) else module.bits)

    def data(self, channel: Tensor, signal: Tensor, noise_variance: Scalar, noise: Tensor) -> Burst:
        return self._burst("data", channel, signal, noise_variance, noise, self.unused_noise)

    def pilots(self, channel: Tensor, noise_variance: Scalar, noise: Tensor) -> Pilots:
        sequences = ofdm.dft_pilots(channel, self.group, noise.shape[-1])
        signal = ofdm.pilot_signal(channel, sequences) * self.pilot_turns
        noise = ofdm.spread(noise) * self.pilot_turns
        burst = self._burst(("pilots", self.group), channel, signal, noise_variance, noise, self.unused_pilot_noise)
        return Pilots(burst, partial(ofdm.despread, weights=ofdm.despreading(sequences, self.pilot_turns)))

    def _burst(
        self, key: Hashable, channel: Tensor, signal: Tensor, noise_variance: Scalar, noise: Tensor, unused: Tensor
    ) -> Burst:
        def in_time(white: Tensor) -> Tensor:
            white = white.unsqueeze(-3)
            return ofdm.to_time(signal + white.sqrt() * noise, (white + self.blocker.on_a_bin).sqrt() * unused)

        return Burst(key, channel, noise_variance, in_time, partial(_noisy, signal, noise_variance, noise))

    def ideal_estimate(self, channel: Tensor, noise_variance: Scalar, noise: Tensor) -> Tensor:
        sequences = ofdm.dft_pilots(channel, self.group, noise.shape[-1])
        received = _noisy(ofdm.pilot_signal(channel, sequences), noise_variance, ofdm.spread(noise))
        return ofdm.despread(received, ofdm.despreading(sequences))

    def true_estimate(self, channel: Tensor) -> Tensor:
        return ofdm.group_means(channel, self.group)

    def pilot_length(self, noise: Tensor) -> int:
        return self.group * noise.shape[-1]

    def in_time(self, channel: Tensor) -> Tensor:
        return ofdm.as_one_matrix(channel, self.fft_size)

    def covariance(self, channel: Tensor) -> Tensor:
        if self.carrier_covariance is None:
            return super().covariance(channel)
        return self.carrier_covariance.to(torch.complex128)

    def per_realization(self, noise_variance: Scalar) -> Scalar:
        if isinstance(noise_variance, Tensor) and noise_variance.dim():
            return noise_variance[..., 0]
        return noise_variance

    def variance(self, channel: Tensor, noise_variance: Scalar) -> Tensor:
        return received_variance(self.in_time(channel), self.per_realization(noise_variance) + self.blocker.in_time)

    def variance_on_a_subcarrier(self, channel: Tensor, noise_variance: Scalar) -> Tensor:
        """Return the mean variance [..., ports] of the used bins."""
        mean_subcarrier = ofdm.as_one_matrix(channel, channel.shape[-3])
        return received_variance(mean_subcarrier, self.per_realization(noise_variance))

    def combined(self, matrix: Tensor, values: Tensor) -> Tensor:
        side_by_side = values.transpose(-3, -2).flatten(-2)  # one product is far quicker than one for each subcarrier
        return (matrix @ side_by_side).unflatten(-1, (values.shape[-3], -1)).transpose(-3, -2)

    def fft(self, burst: Burst, draw: Draw) -> list[Stage]:
        if self.fixed_fft is None:
            return [Stage(self._fft_key, self._transform)]
        return [Stage(self._fft_key, partial(self._transform_words, self.fixed_fft, burst, draw))]

    def behind_the_fft(self, burst: Burst) -> list[Stage]:
        return [Stage(self.quantizer, partial(self._quantize, burst.noise_variance))]

    def _transform(self, signal: Signal) -> Signal:
        bins = ofdm.to_subcarriers(signal.samples, self.fft_size, signal.channel.shape[-3])
        return signal._replace(samples=bins)

    def _transform_words(self, fft: FixedFFT, burst: Burst, draw: Draw, signal: Signal) -> Signal:
        symbols = signal.samples.unflatten(-1, (-1, self.fft_size))
        rows = slice(fft.first_active, fft.first_active + symbols.shape[-3])
        shape = (max(fft.antennas, rows.stop), symbols.shape[-2], self.fft_size)
        noise = rounding_noise(draw, "data" if burst.key == "data" else "pilots", shape, fft.carrier_size)
        if noise is not None:
            noise = noise[..., rows, :, :]
        variance = self.fft_setting(signal.channel, burst.noise_variance)
        bins = fixed_point_bins(fft.module, symbols, variance, noise)
        return signal._replace(samples=ofdm.used_bins(bins, signal.channel.shape[-3]))

    def fft_setting(self, channel: Tensor, noise_variance: Scalar) -> Tensor:
        """Return the variance [...] that the FFT's gain is set for: of the strongest port's bins, or a blocker's."""
        strongest = self.variance_on_a_subcarrier(channel, noise_variance).amax(-1)
        if self.blocker.on_a_bin:
            blocked = torch.full_like(strongest, self.blocker.on_a_bin) + self.per_realization(noise_variance)
            strongest = torch.maximum(strongest, blocked)
        return self.impairments.setting(strongest)

    def fft_noise(self, channel: Tensor, noise_variance: Scalar) -> Scalar:
        """Return about the variance [..., 1, 1] that the FFT adds to each bin."""
        fft = self.fixed_fft
        if fft is None:
            return 0.0
        setting = self.fft_setting(channel, noise_variance)
        return rounding_variance(fft.module, self.fft_size, fft.carrier_size, setting)[..., None, None]

    def _quantize(self, noise_variance: Scalar, signal: Signal) -> Signal:
        if is_infinite(getattr(self.quantizer, "bits", 0)):
            return signal
        bins = signal.samples
        if self.has_exact_fft:  # a word that is zero is exactly so
            lift = ofdm.tie_lift(per_matrix(noise_variance, bins, "noise_variance")).detach()
            bins = bins + (1 + 1j) * lift
        side_by_side = bins.transpose(-3, -2).flatten(-2)  # [..., ports, S·T]
        variance = self.variance_on_a_subcarrier(signal.channel, noise_variance)
        quantized = behind_gain_control(self.quantizer, side_by_side, variance, self.impairments)
        return Signal(quantized.unflatten(-1, (bins.shape[-3], -1)).transpose(-3, -2), signal.channel, variance)

    def in_groups(self, values: Tensor) -> Tensor:
        return ofdm.in_groups(values, self.group)


def _noisy(signal: Tensor, noise_variance: Scalar, noise: Tensor) -> Tensor:
    return signal + per_matrix(noise_variance, signal, "noise_variance").sqrt() * noise
