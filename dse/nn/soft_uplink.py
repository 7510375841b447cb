"""The whole chain with soft outputs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dse.nn import ofdm
from dse.nn._arguments import Scalar, energy, per_matrix, real_dtype, smallest_divisor
from dse.nn.estimators import BEACHES, beaches_divergence
from dse.nn.front_end import FrontEnd, is_combiner
from dse.nn.impairments import ADCImpairments
from dse.nn.linearization import linear_response, linearize
from dse.nn.ofdm_uplink import OFDMUplink
from dse.nn.qam import QAM
from dse.nn.uplink import Reception, Uplink, overrides, receive
from dse.nn.waveforms import OFDMWaveform

_PROBE_STEP = 0.1  # in deviations of the pilot noise


class _Linearized(NamedTuple):
    """The front end as a gain and added noise on each port, both [..., ports, 1]."""

    gain: Tensor
    noise: Tensor


def _chirps(length: int, count: int, like: Tensor) -> Tensor:
    """Return Zadoff–Chu sequences [length, count]. Each has magnitude one in every entry, and in its DFT's too."""
    index = torch.arange(length, device=like.device)[:, None]
    sequence = torch.arange(count, device=like.device)
    half_turns = index * (index + length % 2 + 2 * sequence) % (2 * length)
    phase = half_turns.to(real_dtype(like)) * (math.pi / length)
    return torch.complex(phase.cos(), phase.sin())


def _divergence(estimator: nn.Module, raw: Tensor, error_variance: Scalar, *, grouped: bool) -> Tensor:
    """Return the mean of ∂f_b/∂y_b over each UE's antennas [..., 1, U], for the estimator f at y = `raw`."""
    if type(estimator) is BEACHES:  # its threshold jumps with the input, which would swamp a difference
        return beaches_divergence(raw, error_variance)
    antennas, users = raw.shape[-2:]
    deviation = per_matrix(error_variance, raw).clamp(min=smallest_divisor(raw)).sqrt()
    probe = _PROBE_STEP * deviation * _chirps(antennas, users, raw)
    if grouped:  # white across the groups too, as the noise is
        probe = probe * _chirps(raw.shape[-3], 1, raw)[..., None]
    change = estimator(raw + probe, error_variance) - estimator(raw - probe, error_variance)
    return (change / (2 * probe)).real.mean(-2, keepdim=True)


def _linearized(front_end: FrontEnd, channel: Tensor, noise_variance: Scalar) -> _Linearized:
    """Return the front end by Bussgang's model. Of the channel, only the variance on each port plays a part."""
    waveform = front_end.waveform
    hardware = front_end.hardware
    thermal = waveform.per_realization(noise_variance)
    blocker = waveform.blocker.in_time if isinstance(waveform, OFDMWaveform) else 0.0
    for placed in front_end.analog:
        assert placed.matrix is not None
        channel = waveform.combined(placed.matrix, channel)
    converters = linearize(hardware.adc, waveform.in_time(channel), thermal + blocker, hardware.impairments)
    gain = converters[0]
    noise = converters[1] - blocker * gain.square()  # only its distortion reaches the used bins
    for placed in front_end.digital:
        assert placed.matrix is not None
        channel = waveform.combined(placed.matrix, channel)
        gain = energy(placed.matrix) @ gain
        noise = energy(placed.matrix) @ noise
    if not isinstance(waveform, OFDMWaveform):
        return _Linearized(gain, noise)
    mean_subcarrier = ofdm.as_one_matrix(channel, channel.shape[-3])
    gain_control = ADCImpairments(gain_error_db=hardware.impairments.gain_error_db)
    quantizer = linearize(waveform.quantizer, mean_subcarrier, thermal, gain_control)
    excess = noise - per_matrix(thermal, mean_subcarrier) + waveform.fft_noise(channel, noise_variance)
    noise = quantizer[1] + quantizer[0].square() * excess
    return _Linearized((quantizer[0] * gain).unsqueeze(-3), noise.unsqueeze(-3))


def _variation_in_groups(matrix: Tensor, raw: Tensor, raw_variance: Tensor, group: int, pilot_symbols: int) -> Tensor:
    """Return the error power [..., 1, U, G] on each subcarrier of a group, from the channel's change across it.

    The neighbouring groups' LS estimates `raw` give the channel's slope, less what their noise adds to it. At the
    offset δ from a group's centre, the channel differs from its estimate by slope·(δ·I − L), where L is what a slope
    lets the pilots leak between the UEs. Perfect knowledge has no `pilot_symbols`.
    """
    offsets = torch.arange(group, device=raw.device, dtype=real_dtype(raw)) - (group - 1) / 2
    errors = offsets[:, None, None] * torch.eye(raw.shape[-1], device=raw.device, dtype=raw.dtype)
    if pilot_symbols:
        pilots = ofdm.dft_pilots(raw, group, pilot_symbols)
        errors = errors - (offsets[:, None, None] * pilots @ pilots.mH).sum(0) / (group * pilot_symbols)
    slope = (raw[..., 2:, :, :] - raw[..., :-2, :, :]) / (2 * group)
    rows = matrix[..., 1:-1, :, :]
    measured = energy((rows @ slope).unsqueeze(-3) @ errors).sum(-1).mT
    slope_noise = raw_variance / (2 * group**2) * energy(rows).sum(-1, keepdim=True)
    from_noise = slope_noise * energy(errors).sum((-2, -1))
    return (measured - from_noise).mean(-3, keepdim=True).relu()


def _calibrate(estimate: Tensor, raw: Tensor, raw_variance: Tensor, divergence: Tensor) -> tuple[Tensor, Tensor]:
    """Scale each UE's estimate f(y) to be uncorrelated with its error. Return it and that error's variance [..., 1, U].

    For y = h + CN(0, E0), Stein's lemma gives E[f*·h] = E[f*·y] − E0·E[∂f/∂y] without knowing h.
    """
    overlap = ((estimate.conj() * raw).real.mean(-2, keepdim=True) - raw_variance * divergence).relu()
    scale = overlap / energy(estimate).mean(-2, keepdim=True).clamp(min=smallest_divisor(estimate))
    # The channel's energy ‖y‖² − E0, less the part that the estimate explains, rearranged so that nothing cancels.
    residual = energy(raw - scale * estimate).mean(-2, keepdim=True)
    error = residual + raw_variance * (2 * scale * divergence - 1)
    return scale * estimate, error.relu()


class SoftUplink(nn.Module):
    """An `Uplink` that returns log-likelihood ratios, ln P(1)/P(0), for a decoder or for `bit_information`.

    Gain and variance are those of `equalized_response`, from what the receiver knows: its estimate, its matrix,
    N0, and the variance on each port, which the gain control measures. The estimator's shrinkage and error come
    from the pilots by Stein's lemma, for which any estimator but BEACHES is called twice more. With OFDM, the
    neighbouring groups' pilots also tell how much the channel changes within a group.
    Hooks on the parts of `uplink` run, but not those on `uplink` itself.

    Args:
        uplink: An `Uplink` or an `OFDMUplink`, with any estimator, equalizer, power control and
            combiners, and an `ADC`.
        qam: The constellation of the symbols.
        max_log: As in `QAM.llrs`.

    Shapes:
        The arguments of `uplink` -> [..., U, T, log2(order)], or with OFDM [..., S, U, T, log2(order)].

    Example:
        >>> generator, qam = torch.Generator().manual_seed(0), QAM(16)
        >>> channel = torch.randn(64, 1, dtype=torch.cfloat, generator=generator)
        >>> symbols = qam(torch.tensor([[[1, 0, 0, 1]]]))
        >>> SoftUplink(Uplink(q=4, k=3), qam)(channel, symbols, 10.0, generator=generator) > 0
        tensor([[[ True, False, False,  True]]])
    """

    def __init__(self, uplink: Uplink, qam: QAM, *, max_log: bool = False) -> None:
        super().__init__()
        _check_known(uplink)
        self.uplink = uplink
        self.qam = qam
        self.max_log = max_log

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
        uplink = self.uplink
        transmission = uplink._transmission(channel, symbols, snr_db, generator, noise, pilot_noise, pilot_channel)
        reception = receive(uplink, transmission)
        gain, variance = self._response(reception, transmission.noise_variance)
        llrs = self.qam.llrs(reception.output, variance, gain=gain, max_log=self.max_log)
        return ofdm.output_by_subcarrier(llrs, uplink.group) if isinstance(uplink, OFDMUplink) else llrs

    def _response(self, reception: Reception, noise_variance: Scalar) -> tuple[Tensor, Tensor]:
        """Return the gain [..., U, 1] and the variance [..., U, 1 or T] of the output."""
        uplink = self.uplink
        active, front_end, estimate, matrix, output = reception
        if matrix is None or estimate is None:
            raise ValueError("an Uplink with a detector returns LLRs by itself, and needs no SoftUplink")
        gain, noise = _linearized(front_end, active.channel, noise_variance)
        if uplink.estimator is None:
            raw = gain * estimate
            raw_variance = noise.new_zeros(())
            own, variance = linear_response(estimate, matrix, gain, noise)
        else:
            quantized = uplink.pilots == "quantized"
            raw = front_end.least_squares(active.pilot_channel, noise_variance, active.pilot_noise, quantized=quantized)
            length = front_end.waveform.pilot_length(active.pilot_noise)
            raw_variance = per_matrix(noise_variance, estimate) / length
            if quantized:  # they have passed the converters, so the estimate holds their gain
                gain = torch.ones_like(gain)
                raw_variance = noise.mean(-2, keepdim=True) / length
            grouped = isinstance(uplink, OFDMUplink)
            divergence = _divergence(uplink.estimator, raw, noise_variance / length, grouped=grouped)
            calibrated, error = _calibrate(estimate, raw, raw_variance, divergence)
            noise = noise + gain.square() * error.sum(-1, keepdim=True)
            own, variance = linear_response(calibrated, matrix, gain, noise)
            # A UE's own gain is known only as well as the pilots show it, however small the estimate's error is.
            row_energy = (energy(matrix) * gain.square().mT).sum(-1, keepdim=True)
            variance = variance + ((raw_variance - error).relu().mT * row_energy)[..., 0]
        variance = variance[..., None]
        if isinstance(uplink, OFDMUplink) and uplink.group > 1 and matrix.shape[-3] > 2:
            pilot_symbols = 0 if uplink.estimator is None else active.pilot_noise.shape[-1]
            variation = _variation_in_groups(matrix, raw, raw_variance, uplink.group, pilot_symbols)
            variance = variance + variation.repeat_interleave(output.shape[-1] // uplink.group, -1)
        return own[..., None], variance

    def extra_repr(self) -> str:
        return f"max_log={self.max_log}"


def _check_known(uplink: Uplink) -> None:
    """Refuse a chain with a step whose gain and distortion no formula gives."""
    advice = "so its gain and variance are unknown: use fitted_response and QAM.llrs"
    name = type(uplink).__name__
    if getattr(type(uplink), "forward", None) not in (Uplink.forward, OFDMUplink.forward):
        raise ValueError(f"{name} has its own forward, {advice}")
    for method in ("estimate", "convert"):
        if overrides(uplink, method):
            raise ValueError(f"{name} has its own {method}, {advice}")
    for stage in [*uplink.analog_stages, *uplink.digital_stages]:
        if not is_combiner(stage):
            raise ValueError(f"{name} has the plain stage {type(stage).__name__}, {advice}")
