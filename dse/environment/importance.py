"""Importance sampling of what is likely to err, with weights that keep every mean unbiased."""

import torch
from torch import Tensor

WEIGHT_UNIT = 2**14  # the weight of a sample under uniform sampling
_FLOOR = 0.3  # of the mean importance is added to each, since another receiver may err where the ideal one does not


def pick(importance: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Choose `count` of the last axis without repeats, and return their indices and weights.

    For any values, the mean of weight·value over the chosen has the mean of all as its expectation.
    """
    size = importance / importance.mean(-1, keepdim=True).clamp(min=1e-30) + _FLOOR
    # Chances follow the sizes, except that the largest are certain. The right count of those gives the largest scale.
    rest = size.sort(-1).values.cumsum(-1).flip(-1)[..., :count]
    scale = ((count - torch.arange(count, device=importance.device)) / rest).amax(-1, keepdim=True)
    chance = (size * scale).clamp(max=1)
    # One random start and equal steps along the chances pick each with just its chance.
    start = torch.rand(scale.shape, dtype=importance.dtype, device="cpu", generator=generator)
    points = start.to(importance.device, non_blocking=True) + torch.arange(count, device=importance.device)
    chosen = torch.searchsorted(chance.cumsum(-1), points).clamp(max=importance.shape[-1] - 1)
    return chosen, count / (importance.shape[-1] * chance.gather(-1, chosen))
