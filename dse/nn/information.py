"""Log-likelihood ratios on one axis of a QAM, and the information in them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from dse.nn._arguments import interpolate
from dse.nn._transforms import constant
from dse.nn._values import check_binary, widened

_TABLE_POINTS = 2048


def gray_labels(levels: int, device: torch.device | None = None) -> Tensor:
    """Return the bits [level from the lowest, bit] of one axis, as in 3GPP TS 38.211."""
    from_top = torch.arange(levels, device=device).flip(0)
    reflected = from_top ^ (from_top >> 1)
    words = reflected ^ (levels // 2 - 1)  # the standard inverts all bits but the first
    shifts = torch.arange(levels.bit_length() - 1, device=device).flip(0)
    return (words[:, None] >> shifts) & 1


def level_spacing(levels: int) -> float:
    """Return the distance between neighbouring levels of a square QAM of unit energy."""
    return math.sqrt(6 / (levels**2 - 1))


def level_amplitude(level: Tensor, levels: int) -> Tensor:
    """Return the amplitude on one axis of each level index, which counts from the lowest."""
    return (level - (levels - 1) / 2) * level_spacing(levels)


def axis_llrs(matched: Tensor, sinr: Tensor, labels: Tensor, max_log: bool = False) -> Tensor:
    """Return ln P(1)/P(0) [..., bit] from one part of a*·ŝ/σ² and from |a|²/σ², both [...].

    In this form nothing is divided by the gain a, which is zero for a UE without an estimate.
    """
    levels = labels.shape[0]
    zeros_then_ones = labels.argsort(dim=0, stable=True).mT
    candidates = zeros_then_ones.unflatten(-1, (2, levels // 2))  # [bit, its value, the levels that have it]
    amplitude = level_amplitude(candidates.to(matched.dtype), levels)
    metric = amplitude * (2 * matched[..., None, None, None] - sinr[..., None, None, None] * amplitude)
    likelihood = metric.amax(-1) if max_log else metric.logsumexp(-1)
    return likelihood[..., 1] - likelihood[..., 0]


def bit_information(llrs: Tensor, bits: Tensor) -> Tensor:
    """Return the information per coded bit, 1 − log2(1 + exp(−(2b − 1)·LLR)), averaged over the last axis.

    Its mean is a rate that a bit-wise decoder can reach with these LLRs: at most 1, and negative if they are far
    too sure. One minus it is the binary cross-entropy in bits, a training loss.

    Shapes:
        llrs, ln P(1)/P(0), and the sent bits, both [..., N] -> [...].
        Bits other than 0 and 1 are refused, except on a GPU or under a transform.

    Example:
        >>> bit_information(torch.tensor([[0.0, 0.0], [-30.0, 30.0]]), torch.tensor([0, 1]))
        tensor([0., 1.])
    """
    if bits.shape != llrs.shape[llrs.dim() - bits.dim() :] or not bits.dim():
        raise ValueError(f"bits must have the shape of the LLRs, {list(llrs.shape)}, got {list(bits.shape)}")
    check_binary(bits)
    toward_wrong_bit = widened(torch.where(bits != 0, -llrs, llrs))
    return 1 - softplus(toward_wrong_bit).mean(-1) / math.log(2)


def _table_step(levels: int) -> float:
    """Return the step in ln(1 + SINR). The table ends where a threshold is seven deviations from a level."""
    return math.log1p(100 / level_spacing(levels) ** 2) / (_TABLE_POINTS - 1)


@constant
def _information_table(levels: int) -> tuple[Tensor]:
    """Return the information at equal steps of ln(1 + SINR), in a tuple as `constant` asks."""
    with torch.device("cpu"):
        labels = gray_labels(levels)
        sinrs = (torch.arange(_TABLE_POINTS, dtype=torch.float64) * _table_step(levels)).expm1()
        # Equal steps integrate these smooth functions better than Gauss–Hermite nodes do.
        noise = 0.3 * torch.arange(-18, 19, dtype=torch.float64)
        weights = torch.softmax(-noise.square() / 2, 0)
        sent = level_amplitude(torch.arange(levels // 2, dtype=torch.float64), levels)  # the other half mirrors it
    bits = labels[: levels // 2, None].expand(-1, len(noise), -1)

    def information(sinr: Tensor) -> Tensor:
        matched = sinr * sent[:, None] + (sinr / 2).sqrt() * noise
        llrs = axis_llrs(matched, sinr, labels)
        return (bit_information(llrs, bits) @ weights).mean(-1)

    table = torch.cat([information(part[:, None, None]) for part in sinrs.split(32)])
    table[0] = 0
    table[-1] = 1
    return (table,)


def awgn_information(sinr: Tensor, levels: int) -> Tensor:
    """Return the mean of `bit_information` in AWGN, from a table: the integral is too slow for each UE."""
    sinr = sinr.to(torch.promote_types(sinr.dtype, torch.float32))
    position = torch.where(sinr < 0, 0, sinr).log1p() / _table_step(levels)
    (information,) = interpolate(_information_table(levels), position)
    return information
