"""Channel estimation: the least-squares estimate from pilots, and what refines it.

An estimator is any module that maps (LS estimate [..., B′, U], its error variance E0) to a channel
estimate of the same shape.
"""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dse.nn._arguments import Scalar, check_matrix, energy, per_matrix, share_batch, smallest_divisor
from dse.nn._transforms import derivatives_wanted, sorted_values
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments, digitize, input_noise
from dse.nn.operations import REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE, fft_macs

PilotMode = Literal["ideal", "quantized"]


def least_squares(
    channel: Tensor,
    noise_variance: Scalar,
    noise: Tensor,
    adc: nn.Module | None = None,
    impairments: ADCImpairments = NO_IMPAIRMENTS,
) -> Tensor:
    """Return the LS estimate from DFT pilots of length P: H + CN(0, N0/P) unless they pass through `adc`.

    Args:
        channel: H, [..., B′, U].
        noise_variance: N0.
        noise: CN(0, 1) samples [..., B′, P], where P is at least U.
        adc: The converters (samples, variance) that the pilots pass through, or None if they bypass them.
        impairments: Of those converters.
    """
    if isinstance(noise_variance, Tensor) and noise_variance.dim():
        channel = share_batch(channel, noise.shape[:-2])
    users = channel.shape[-1]
    length = max(channel.shape[-1], noise.shape[-1])
    if adc is None:
        return channel + (per_matrix(noise_variance, channel, "noise_variance") / length).sqrt() * noise[..., :users]
    deviation = (input_noise(adc, channel, noise_variance, impairments) / length).sqrt()
    # Spreading the noisy estimate gives the UEs' pilots plus white noise of variance N0: what is received.
    received = torch.fft.fft((pad(channel, (0, length - users)) if length > users else channel) + deviation * noise)
    return torch.fft.ifft(digitize(adc, received, channel, noise_variance, impairments))[..., :users]


class LSEstimator(nn.Module):
    """Take the least-squares estimate as it is."""

    def forward(self, estimate: Tensor, error_variance: Scalar) -> Tensor:
        check_matrix("estimate", estimate, "antennas, users")
        return estimate

    def macs(self, antennas: int) -> int:
        return 0


def sure_threshold(magnitudes: Tensor, error_variance: Tensor) -> Tensor:
    """Return the soft threshold [..., 1] that minimizes Stein's unbiased risk estimate.

    With i of the N magnitudes a below τ,
    SURE(τ) = Σ_below a² + (N − i)·τ² + N·E0 − 2·E0·i − τ·E0·Σ_above 1/a, a parabola on each interval.
    """
    ordered = sorted_values(magnitudes)
    count = ordered.shape[-1]
    above = torch.arange(count, -1, -1, device=ordered.device, dtype=ordered.dtype)
    edges = torch.cat([torch.zeros_like(ordered[..., :1]), ordered, ordered[..., -1:]], -1)
    lower = edges[..., :-1]
    upper = edges[..., 1:]
    pulls = error_variance * above.sign() / upper.clamp(min=smallest_divisor(ordered))
    pull = pulls.flip(-1).cumsum(-1).flip(-1)
    tau = (pull * (0.5 / above.clamp(min=1))).clamp(lower, upper)
    risk = torch.addcmul(-2 * error_variance, lower, lower).cumsum(-1).addcmul(pull.addcmul(-above, tau), tau, value=-1)
    return tau.gather(-1, risk.argmin(-1, keepdim=True))


def _beams(estimate: Tensor, error_variance: Scalar) -> tuple[Tensor, Tensor]:
    """Return each UE's beams [..., U, B′], and the share of each that the soft threshold keeps."""
    beams = torch.fft.fft(estimate.mT, norm="ortho")
    magnitudes = beams.abs() if derivatives_wanted() else energy(beams).sqrt()  # the root has no slope at zero
    tau = sure_threshold(magnitudes, per_matrix(error_variance, estimate, "error_variance"))
    return beams, (magnitudes - tau).relu() / magnitudes.clamp(min=smallest_divisor(magnitudes))


def beaches_divergence(estimate: Tensor, error_variance: Scalar) -> Tensor:
    """Return the mean of ∂f/∂y over each UE's beams [..., 1, U] at a fixed τ: 1 − τ/(2·|y|) above it, 0 below."""
    _, kept = _beams(estimate, error_variance)
    return ((kept > 0) * (1 + kept) / 2).mean(-1).unsqueeze(-2)


class BEACHES(nn.Module):
    """Beamspace denoising for a uniform array, linear or planar (Mirfarshbafan et al., 2020).

    For each UE: unitary DFT over the antennas, soft threshold on the magnitudes, inverse DFT. The
    threshold minimizes SURE. At low SNR the result can be all zero.

    Shapes:
        estimate [..., B′, U] complex, error variance E0 [...] or a number -> [..., B′, U].

    Example:
        >>> noise = torch.randn(256, 1, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
        >>> bool((BEACHES()(1 + noise, 1.0) - 1).norm() < noise.norm() / 3)
        True
    """

    def forward(self, estimate: Tensor, error_variance: Scalar) -> Tensor:
        check_matrix("estimate", estimate, "antennas, users")
        beams, kept = _beams(estimate, error_variance)
        return torch.fft.ifft(beams * kept, norm="ortho").mT

    def macs(self, antennas: int) -> int:
        """Return the real multiply-accumulates for one UE, by the rules of `dse.nn.operations`."""
        magnitude = SQUARED_MAGNITUDE + 1
        risk = 7
        shrinking = 1 + REAL_TIMES_COMPLEX
        return 2 * fft_macs(antennas) + (magnitude + risk + shrinking) * antennas
