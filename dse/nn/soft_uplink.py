"""The whole chain with soft outputs."""

import math

import torch
from torch import Tensor, nn

from dse.nn._arguments import Scalar, energy, per_matrix, real_dtype, smallest_divisor
from dse.nn.estimators import BEACHES, beaches_divergence
from dse.nn.linearization import linear_response, linearize
from dse.nn.qam import QAM
from dse.nn.uplink import Reception, Uplink, receive

_PROBE_STEP = 0.1  # in deviations of the pilot noise


def _chirps(like: Tensor) -> Tensor:
    """Return a Zadoff–Chu sequence for each UE [B′, U]. It has magnitude one on every antenna and in every beam."""
    antennas, users = like.shape[-2:]
    antenna = torch.arange(antennas, device=like.device)[:, None]
    user = torch.arange(users, device=like.device)
    half_turns = antenna * (antenna + antennas % 2 + 2 * user) % (2 * antennas)
    phase = half_turns.to(real_dtype(like)) * (math.pi / antennas)
    return torch.complex(phase.cos(), phase.sin())


def _divergence(estimator: nn.Module, raw: Tensor, error_variance: Scalar) -> Tensor:
    """Return the mean of ∂f_b/∂y_b over each UE's antennas [..., 1, U], for the estimator f at y = `raw`."""
    if type(estimator) is BEACHES:  # its threshold jumps with the input, which would swamp a difference
        return beaches_divergence(raw, error_variance)
    probe = _PROBE_STEP * per_matrix(error_variance, raw).clamp(min=smallest_divisor(raw)).sqrt() * _chirps(raw)
    change = estimator(raw + probe, error_variance) - estimator(raw - probe, error_variance)
    return (change / (2 * probe)).real.mean(-2, keepdim=True)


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
    N0, and the variance on each antenna, which the gain control measures. The estimator's shrinkage and error come
    from the pilots by Stein's lemma, for which any estimator but BEACHES is called twice more.
    Hooks on the parts of `uplink` run, but not those on `uplink` itself.

    Args:
        uplink: With any estimator, equalizer and power control, and an `ADC`.
        qam: The constellation of the symbols.
        max_log: As in `QAM.llrs`.

    Shapes:
        The arguments of `Uplink` -> [..., U, T, log2(order)].

    Example:
        >>> generator, qam = torch.Generator().manual_seed(0), QAM(16)
        >>> channel = torch.randn(64, 1, dtype=torch.cfloat, generator=generator)
        >>> symbols = qam(torch.tensor([[[1, 0, 0, 1]]]))
        >>> SoftUplink(Uplink(q=4, k=3), qam)(channel, symbols, 10.0, generator=generator) > 0
        tensor([[[ True, False, False,  True]]])
    """

    def __init__(self, uplink: Uplink, qam: QAM, *, max_log: bool = False) -> None:
        super().__init__()
        for name in ("forward", "estimate", "convert"):
            if getattr(type(uplink), name, None) is not getattr(Uplink, name):
                raise ValueError(
                    f"{type(uplink).__name__} has its own {name}, so its gain and variance are unknown: "
                    "use fitted_response and QAM.llrs"
                )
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
        frame, n0 = self.uplink._frame(channel, symbols, snr_db, generator, noise, pilot_noise, pilot_channel)
        reception = receive(self.uplink, frame, n0)
        gain, variance = self._response(reception, n0)
        return self.qam.llrs(reception.output, variance[..., None], gain=gain[..., None], max_log=self.max_log)

    def _response(self, reception: Reception, noise_variance: Scalar) -> tuple[Tensor, Tensor]:
        uplink = self.uplink
        channel = reception.active.channel
        if reception.matrix is None:
            raise ValueError("an Uplink with a detector returns LLRs by itself, and needs no SoftUplink")
        converters = linearize(uplink.adc, channel, noise_variance, uplink.impairments)
        gain = converters[0]
        noise = converters[1]
        if uplink.estimator is None:
            return linear_response(reception.estimate, reception.matrix, gain, noise)

        pilot_channel = reception.active.pilot_channel
        pilot_noise = reception.active.pilot_noise
        raw = uplink._least_squares(pilot_channel, noise_variance, pilot_noise)
        length = pilot_noise.shape[-1]
        if uplink.pilots == "quantized":  # they have passed the converters, so the estimate holds their gain
            gain = torch.ones_like(gain)
            raw_variance = noise.mean(-2, keepdim=True) / length
        else:
            raw_variance = per_matrix(noise_variance, channel) / length
        divergence = _divergence(uplink.estimator, raw, noise_variance / length)
        estimate, error = _calibrate(reception.estimate, raw, raw_variance, divergence)
        noise = noise + gain.square() * error.sum(-1, keepdim=True)
        own, variance = linear_response(estimate, reception.matrix, gain, noise)
        # A UE's own gain is known only as well as the pilots show it, however small the estimate's error is.
        doubt = (raw_variance - error).relu().mT * (energy(reception.matrix) * gain.square().mT).sum(-1, keepdim=True)
        return own, variance + doubt[..., 0]

    def extra_repr(self) -> str:
        return f"max_log={self.max_log}"
