"""Channel estimation across subcarriers, in the cells of beams and delays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, check_matrix, energy, per_matrix, real_dtype, smallest_divisor
from dse.nn._transforms import RealModule, without_autocast
from dse.nn.combiners import whole_number
from dse.nn.operations import REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE, fft_macs

# These were chosen by the estimation error on the built-in channels. It is flat around each of them.
_PROFILE_MARGIN = 1.5  # standard deviations of the noise, by which a beam's or a delay's mean power must stand out
_PROFILE_WEIGHT = 4  # what the profile counts for, beside a cell's own power
_CELL_THRESHOLD = 2  # times E0, which a cell's own power must exceed where the profile is empty
_RISK_SCALE = 16  # times E0: a difference of the risks at which the better basis gets 73% of the weight

_CELL_AXES = (-2, -1)  # delays and beams


class DelayDenoiser(RealModule):
    """An estimator across subcarriers that knows only the least-squares estimate and its variance.

    For each UE and each sub-band of `width` groups:

    1. A DCT over the groups gives delays. Unlike a DFT, it leaks little at the sub-band's edges.
    2. A DFT over the ports gives beams.
    3. Each cell gets a Wiener gain. Its power is judged from the product of the delays' and the beams' profiles, and
       from its own and its neighbours' power.
    4. Step 3 is also taken without step 2, since some ports are beams already. The two results are blended by their
       estimated errors.

    Sub-bands share nothing, so a slice of whole sub-bands gives the carrier's result. Where groups are left over,
    the last sub-band overlaps the one before it.

    Args:
        width: The number of groups in a sub-band. Wider ones remove more noise.

    Shapes:
        estimate [..., groups, ports, U] complex, error variance E0 [..., groups or 1] or a number -> the estimate's.

    Example:
        >>> noise = torch.randn(48, 64, 1, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
        >>> bool((DelayDenoiser()(1 + noise, 1.0) - 1).norm() < noise.norm() / 10)
        True
    """

    across_subcarriers = True

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = whole_number("width", width)

    def forward(self, estimate: Tensor, error_variance: Scalar) -> Tensor:
        check_matrix("estimate", estimate, "groups, ports, users")
        if estimate.dim() < 3:
            raise ValueError(f"estimate must have the shape [..., groups, ports, users], got {list(estimate.shape)}")
        groups = estimate.shape[-3]
        width = min(self.width, groups)
        variance = per_matrix(error_variance, estimate, "error_variance")
        variance = variance.expand(*variance.shape[:-3], groups, 1, 1)
        noise = _in_subbands(variance, width).mean(-2, keepdim=True)

        dct = _dct_matrix(width, estimate)
        delays = _real_product(dct, _in_subbands(estimate, width))
        denoised = _real_product(dct.mT, _denoised(delays, noise))
        return _joined(denoised, groups)

    def macs(self, antennas: int, groups: int = 1) -> int:
        """Return the real multiply-accumulates for one UE on all its groups, by the rules of `dse.nn.operations`."""
        width = min(self.width, groups)
        # Lee's DCT has the butterflies of an FFT, with real factors.
        transforms = antennas * fft_macs(width) // 2 + width * fft_macs(antennas)
        profiles = 2 * (antennas + width)
        gain = 3  # the profiles' product, the weighted powers, and a division
        risk = 2
        shrinking = 1 + REAL_TIMES_COMPLEX
        one_basis = profiles + (SQUARED_MAGNITUDE + gain + risk + shrinking) * antennas * width
        return math.ceil(groups / width) * 2 * (transforms + one_basis)


def _in_subbands(values: Tensor, width: int) -> Tensor:
    """Return [..., sub-bands, U, width, ports] of values [..., groups, ports, U]."""
    left_over = values.shape[-3] % width
    if left_over:
        values = torch.cat([values[..., :-left_over, :, :], values[..., -width:, :, :]], -3)
    return values.unflatten(-3, (-1, width)).movedim(-1, -3)


def _joined(subbands: Tensor, groups: int) -> Tensor:
    """Undo `_in_subbands`."""
    width = subbands.shape[-2]
    values = subbands.movedim(-3, -1).flatten(-4, -3)
    left_over = groups % width
    if left_over:
        return torch.cat([values[..., :-width, :, :], values[..., -left_over:, :, :]], -3)
    return values


def _dct_matrix(length: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II [delays, groups]."""
    index = torch.arange(length, device=like.device)
    steps = torch.outer(index, 2 * index + 1) % (4 * length)  # small angles keep their precision
    cosines = torch.cos(steps.to(real_dtype(like)) * (math.pi / (2 * length)))
    return cosines / cosines.square().sum(-1, keepdim=True).sqrt()


def _real_product(matrix: Tensor, values: Tensor) -> Tensor:
    """Return a real matrix times complex values, with half the operations of a complex product."""
    parts = torch.view_as_real(values.resolve_conj()).flatten(-2)
    with without_autocast(values):
        product = matrix @ parts
    return torch.view_as_complex(product.unflatten(-1, (-1, 2)).contiguous())


class _Shrinkage(NamedTuple):
    gains: Tensor  # [..., delays, beams]
    risk: Tensor  # [..., 1, 1]: Stein's estimate of the squared error at fixed gains, but for a constant


def _denoised(delays: Tensor, noise: Tensor) -> Tensor:
    """Shrink cells [..., delays, ports] both as they are and as beams, and return the blend of the two."""
    beams = torch.fft.fft(delays, norm="ortho")
    on_ports = _shrinkage(energy(delays), noise)
    on_beams = _shrinkage(energy(beams), noise)
    scale = (_RISK_SCALE * noise).clamp(min=smallest_divisor(noise))
    share_of_ports = torch.sigmoid((on_beams.risk - on_ports.risk) / scale)
    from_ports = delays * (share_of_ports * on_ports.gains)
    from_beams = beams * ((1 - share_of_ports) * on_beams.gains)
    return from_ports + torch.fft.ifft(from_beams, norm="ortho")


def _shrinkage(powers: Tensor, noise: Tensor) -> _Shrinkage:
    """Return the Wiener gains 1 − E0/(the power with noise), where that power is a weighted mean of two estimates."""
    smoothed = (2 * powers + powers.roll(1, -1) + powers.roll(-1, -1)) / 4
    weighted = smoothed + _PROFILE_WEIGHT * (_separable_profile(powers, noise) + noise)
    threshold = (_PROFILE_WEIGHT + _CELL_THRESHOLD) * noise
    removed = (threshold / weighted.clamp(min=smallest_divisor(powers))).clamp(max=1)
    risk = removed * (removed * powers - 2 * noise)
    return _Shrinkage(1 - removed, risk.sum(_CELL_AXES, keepdim=True))


def _separable_profile(powers: Tensor, noise: Tensor) -> Tensor:
    """Return each cell's power without noise, were it the product of its delay's and its beam's."""
    of_delays = _mean_above_noise(powers, noise, axis=-1)
    of_beams = _mean_above_noise(powers, noise, axis=-2)
    overall = (of_delays.mean(-2, keepdim=True) + of_beams.mean(-1, keepdim=True)) / 2
    return of_delays / overall.clamp(min=smallest_divisor(powers)) * of_beams


def _mean_above_noise(powers: Tensor, noise: Tensor, axis: int) -> Tensor:
    margin = _PROFILE_MARGIN / math.sqrt(powers.shape[axis])
    return (powers.mean(axis, keepdim=True) - (1 + margin) * noise).relu()
