"""The whole chain for OFDM: a flat receiver for each group of subcarriers, behind ADCs in time and an FFT."""

import math
from typing import Any

import torch
from torch import Tensor

from dse.nn import ofdm
from dse.nn._arguments import Scalar, as_real, check_matrix, is_infinite, per_matrix
from dse.nn.adc import ADC
from dse.nn.frame import Frame
from dse.nn.impairments import digitize, input_noise
from dse.nn.uplink import Active, Uplink, checked_batch, noise_variance_at, receive


def blocker_power(blocker_db: float | None, users: int, subcarriers: int, fft_size: int) -> tuple[float, float]:
    """Return a blocker's variance in time, and on each unused bin."""
    if blocker_db is None:
        return 0.0, 0.0
    if subcarriers == fft_size:
        raise ValueError("a blocker sits on the unused bins, but the subcarriers fill the FFT")
    power = 10 ** (blocker_db / 10) * users * subcarriers / fft_size
    return power, power * fft_size / (fft_size - subcarriers)


class OFDMUplink(Uplink):
    """An `Uplink` on S of the N bins of an OFDM carrier, whose cyclic prefix is long enough.

    The ADCs convert the unitary inverse FFT of all bins. The FFT is exact, and its outputs are quantized to
    `fft_bits`. Each `group` of neighbouring subcarriers then shares one estimate and one matrix. The estimator and the
    equalizer or detector find the groups on axis −3, so flat ones work unchanged.

    Args:
        q, k, antennas, parts: As for `Uplink`. A module in place of the ADC gets the time samples [..., B′, T·N].
        fft_size: N.
        fft_bits: w. An `nn.Parameter` is learned.
        group: G, which divides S.
        blocker_db: Gaussian power on the unused bins, relative to all UEs together.

    Shapes:
        channel [..., S, B, U] at any scale, symbols [..., S, U, T], snr_db [...] or a number -> [..., S, U, T].
        `noise` [..., S, B, T] and `pilot_noise` [..., S, B, P] are CN(0, 1), drawn from `generator` if not given. The
        noise on unused bins and the turns of quantized pilots are drawn from it. P is `pilot_symbols`, by default U,
        and G·P must reach U.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> channel = torch.randn(1, 32, 2, dtype=torch.cfloat, generator=generator).expand(12, -1, -1)
        >>> uplink = OFDMUplink(q=5, k=4, fft_size=16, fft_bits=5, group=4)
        >>> uplink(channel, torch.ones(12, 2, 3, dtype=torch.cfloat), 20.0, generator=generator).real.round().unique()
        tensor([1.])
    """

    def __init__(
        self,
        q: Scalar = math.inf,
        k: Scalar = math.inf,
        antennas: Scalar | None = None,
        *,
        fft_size: int,
        fft_bits: Scalar = math.inf,
        group: int = 1,
        pilot_symbols: int | None = None,
        blocker_db: float | None = None,
        **parts: Any,
    ) -> None:
        super().__init__(q, k, antennas, **parts)
        for name, value in (("fft_size", fft_size), ("group", group), ("pilot_symbols", pilot_symbols)):
            if value is not None and not (isinstance(value, int) and value >= 1):
                raise ValueError(f"{name} must be a whole number from 1, got {value}")
        self.fft_size = fft_size
        self.group = group
        self.pilot_symbols = pilot_symbols
        self.blocker_db = blocker_db
        self.fft = ADC(fft_bits)  # the quantizer behind it, which has the ADC's rule for its step

    # In these stages a tensor N0 is [..., 1], so that it broadcasts over subcarriers and groups.

    def _select(self, frame: Frame, noise_variance: Scalar) -> Active:
        assert isinstance(frame, ofdm.OFDMFrame)
        window = self.selection.window(frame.channel.shape[-2])
        channel = self.selection(frame.channel)
        pilot_channel = channel if frame.pilot_channel is frame.channel else self.selection(frame.pilot_channel)
        noises = frame.noise, frame.pilot_noise, frame.unused_noise, frame.unused_pilot_noise
        noise, pilot_noise, *unused = (part[..., window, :] for part in noises)
        signal = channel @ frame.transmitted
        return Active(channel, pilot_channel, signal, noise, pilot_noise, (*unused, frame.pilot_turns))

    def _estimate(self, active: Active, noise_variance: Scalar) -> Tensor:
        channel = active.pilot_channel
        _, unused, turns = active.wideband
        if self.estimator is None:
            return ofdm.group_means(channel, self.group)
        pilots = ofdm.dft_pilots(channel, self.group, active.pilot_noise.shape[-1])
        signal = ofdm.pilot_signal(channel, pilots)
        noise = ofdm.spread(active.pilot_noise)
        if self.pilots == "quantized":
            converted = self._through_adc(channel, signal * turns, noise_variance, noise * turns, unused)
            received = self._quantized(channel, converted, noise_variance)
            weights = ofdm.despreading(pilots, turns)
        else:
            received = signal + per_matrix(noise_variance, signal, "noise_variance").sqrt() * noise
            weights = ofdm.despreading(pilots)
        return self.estimator(ofdm.despread(received, weights), noise_variance / (self.group * pilots.shape[-1]))

    def _convert(self, active: Active, noise_variance: Scalar) -> Tensor:
        return self._through_adc(active.channel, active.signal, noise_variance, active.noise, active.wideband[0])

    def _demodulate(self, active: Active, converted: Tensor, noise_variance: Scalar) -> Tensor:
        return ofdm.in_groups(self._quantized(active.channel, converted, noise_variance), self.group)

    def _through_adc(self, channel: Tensor, signal: Tensor, variance: Scalar, noise: Tensor, unused: Tensor) -> Tensor:
        """Return the FFT's exact outputs [..., S, B′, T]."""
        subcarriers, _, users = channel.shape[-3:]
        if is_infinite(getattr(self.adc, "bits", 0)):
            return signal + per_matrix(variance, signal, "noise_variance").sqrt() * noise
        flat = ofdm.as_one_matrix(channel, self.fft_size)
        variance = _without_subcarriers(variance)
        blocker, on_a_bin = blocker_power(self.blocker_db, users, subcarriers, self.fft_size)
        white = input_noise(self.adc, flat, variance, self.impairments, blocker).unsqueeze(-3)
        samples = ofdm.to_time(signal + white.sqrt() * noise, (white + on_a_bin).sqrt() * unused)
        samples = digitize(self.adc, samples, flat, variance + blocker, self.impairments)
        return ofdm.to_subcarriers(samples, self.fft_size, subcarriers)

    def _quantized(self, channel: Tensor, bins: Tensor, variance: Scalar) -> Tensor:
        if is_infinite(self.fft.bits):
            return bins
        bins = bins + (1 + 1j) * ofdm.tie_lift(per_matrix(variance, bins, "noise_variance")).detach()
        flat = ofdm.as_one_matrix(channel, channel.shape[-3])
        side_by_side = bins.transpose(-3, -2).flatten(-2)
        quantized = digitize(self.fft, side_by_side, flat, _without_subcarriers(variance), self.impairments)
        return quantized.unflatten(-1, (bins.shape[-3], -1)).transpose(-3, -2)

    def forward(
        self,
        channel: Tensor,
        symbols: Tensor,
        snr_db: Scalar,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        pilot_noise: Tensor | None = None,
        pilot_channel: Tensor | None = None,
    ) -> Tensor:
        self._check_shapes(channel, symbols)
        batch = checked_batch(channel, symbols, snr_db, pilot_channel, axes=3)
        subcarriers, antennas, users = channel.shape[-3:]
        vectors = symbols.shape[-1]
        length = self.pilot_symbols or (users if pilot_noise is None else pilot_noise.shape[-1])
        converted = length if self.pilots == "quantized" else 0  # pilot symbols that the ADCs notice

        def unit_noise(*shape: int, given: Tensor | None = None) -> Tensor:
            if 0 in shape:
                return channel.new_zeros(*batch, *shape)
            if given is None:
                return torch.randn(*batch, *shape, dtype=channel.dtype, device=channel.device, generator=generator)
            if given.shape[-3:] != shape:
                raise ValueError(f"a noise must have shape {['...', *shape]}, got {list(given.shape)}")
            return given

        def controlled(raw: Tensor) -> Tensor:
            stacked = self.power_control(raw.flatten(-3, -2))
            return stacked.unflatten(-2, (subcarriers, antennas)).expand(*batch, -1, -1, -1)

        frame = ofdm.OFDMFrame(
            during_data := controlled(channel),
            during_data if pilot_channel is None else controlled(pilot_channel),
            symbols.to(channel.dtype),
            unit_noise(subcarriers, antennas, vectors, given=noise),
            unit_noise(subcarriers, antennas, length, given=pilot_noise),
            unused_noise=unit_noise(self.fft_size - subcarriers, antennas, vectors),
            unused_pilot_noise=unit_noise(self.fft_size - subcarriers, antennas, converted),
            pilot_turns=ofdm.quarter_turns(unit_noise(subcarriers, 1, converted)),
        )
        variance = noise_variance_at(snr_db, users)
        variance = as_real(variance, channel).expand(batch)[..., None] if isinstance(variance, Tensor) else variance
        output = receive(self, frame, variance).output
        if output.is_complex():
            return ofdm.ungrouped(output, self.group)
        return ofdm.ungrouped(output.movedim(-1, 0), self.group).movedim(0, -1)  # a detector's LLRs

    def _check_shapes(self, channel: Tensor, symbols: Tensor) -> None:
        check_matrix("channel", channel, "subcarriers, antennas, users")
        check_matrix("symbols", symbols, "subcarriers, users, time")
        if min(channel.dim(), symbols.dim()) < 3 or symbols.shape[-3:-1] != (channel.shape[-3], channel.shape[-1]):
            raise ValueError(
                "channel must be [..., subcarriers, antennas, users] and symbols [..., subcarriers, users, time], got "
                f"{list(channel.shape)} and {list(symbols.shape)}"
            )
        if (subcarriers := channel.shape[-3]) > self.fft_size or subcarriers % self.group:
            raise ValueError(f"{subcarriers} subcarriers do not fit {self.fft_size} bins in groups of {self.group}")

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, fft_size={self.fft_size}, group={self.group}"


def _without_subcarriers(variance: Scalar) -> Scalar:
    return variance[..., 0] if isinstance(variance, Tensor) else variance
