"""95% intervals from independent groups."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

# On the last axis: a statistic of all groups, followed by its values without each group.
Jackknife = NDArray[np.float64]


def leave_one_out(values: NDArray[Any]) -> Jackknife:
    """Return the jackknife of the mean of values [..., group]."""
    groups, total = values.shape[-1], values.sum(-1, keepdims=True)
    return total / 1 if groups == 1 else np.concatenate([total / groups, (total - values) / (groups - 1)], -1)


def _degrees_of_freedom(groups: int) -> float:
    """Errors come in bursts, so a variance is only as sure as that of a third as many Gaussian groups."""
    return max(min(groups - 1, 10), (groups - 1) / 3)


def half_width(estimates: Jackknife) -> NDArray[np.float64]:
    """Return the 95% half-widths [...], with Student's t. They are infinite where nothing bounds them."""
    groups = estimates.shape[-1] - 1
    if groups < 2:
        return np.full(estimates.shape[:-1], math.inf)
    with np.errstate(invalid="ignore"):
        widths = stdtrit(_degrees_of_freedom(groups), 0.975) * np.sqrt((groups - 1) * estimates[..., 1:].var(-1))
    return np.where(np.isfinite(widths), widths, math.inf)
