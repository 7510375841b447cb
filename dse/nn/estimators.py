"""Channel estimation: the least-squares estimate from pilots, and what refines it.

An estimator is any module that maps (LS estimate [..., B′, U], its error variance E0) to a channel
estimate of the same shape.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from dse.nn._arguments import Scalar, check_matrix, energy, per_matrix, share_batch, smallest_divisor
from dse.nn._transforms import derivatives_wanted, sorted_values
from dse.nn.adc import received_variance
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments, behind_gain_control, noise_at_converters
from dse.nn.operations import REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE, fft_macs
from dse.nn.pilots import despread_pilots, received_pilots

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
    thermal = per_matrix(noise_variance, channel, "noise_variance")
    if adc is None:
        length = max(users, noise.shape[-1])
        return channel + (thermal / length).sqrt() * noise[..., :users]
    variance = received_variance(channel, noise_variance)
    received = received_pilots(channel, noise_at_converters(adc, variance, thermal, impairments), noise)
    return despread_pilots(behind_gain_control(adc, received, variance, impairments), users)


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
    # The magnitudes bound N + 1 intervals. Along the last axis, interval i has N − i of them above it.
    above = torch.arange(count, -1, -1, device=ordered.device, dtype=ordered.dtype)
    edges = torch.cat([torch.zeros_like(ordered[..., :1]), ordered, ordered[..., -1:]], -1)
    lower = edges[..., :-1]
    upper = edges[..., 1:]
    # The parabola's linear term, E0·Σ_above 1/a. The sign leaves the last interval's sum empty.
    terms = error_variance * above.sign() / upper.clamp(min=smallest_divisor(ordered))
    linear = terms.flip(-1).cumsum(-1).flip(-1)
    vertex = linear * (0.5 / above.clamp(min=1))
    tau = vertex.clamp(lower, upper)
    # SURE but for a constant: Σ_below (a² − 2·E0) − τ·(linear − (N − i)·τ). `addcmul` saves passes.
    risk_below = torch.addcmul(-2 * error_variance, lower, lower).cumsum(-1)
    risk = risk_below.addcmul(linear.addcmul(-above, tau), tau, value=-1)
    return tau.gather(-1, risk.argmin(-1, keepdim=True))


class _Thresholded(NamedTuple):
    beams: Tensor  # [..., U, B′], before the soft threshold
    kept: Tensor  # the share of each beam that it keeps


def _threshold_beams(estimate: Tensor, error_variance: Scalar) -> _Thresholded:
    beams = torch.fft.fft(estimate.mT, norm="ortho")
    magnitudes = beams.abs() if derivatives_wanted() else energy(beams).sqrt()  # the root has no slope at zero
    tau = sure_threshold(magnitudes, per_matrix(error_variance, estimate, "error_variance"))
    kept = (magnitudes - tau).relu() / magnitudes.clamp(min=smallest_divisor(magnitudes))
    return _Thresholded(beams, kept)


def beaches_divergence(estimate: Tensor, error_variance: Scalar) -> Tensor:
    """Return the mean of ∂f/∂y over each UE's beams [..., 1, U] at a fixed τ: 1 − τ/(2·|y|) above it, 0 below."""
    kept = _threshold_beams(estimate, error_variance).kept
    slopes = torch.where(kept <= 0, 0, (1 + kept) / 2)
    return slopes.mean(-1).unsqueeze(-2)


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
        beams, kept = _threshold_beams(estimate, error_variance)
        return torch.fft.ifft(beams * kept, norm="ortho").mT

    def macs(self, antennas: int) -> int:
        """Return the real multiply-accumulates for one UE, by the rules of `dse.nn.operations`."""
        magnitude = SQUARED_MAGNITUDE + 1
        risk = 7
        shrinking = 1 + REAL_TIMES_COMPLEX
        return 2 * fft_macs(antennas) + (magnitude + risk + shrinking) * antennas
