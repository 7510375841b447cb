"""95% intervals from independent replications."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

# On the last axis: a statistic of all replications, followed by its values without each replication.
Jackknife = NDArray[np.float64]


class Interval(NamedTuple):
    """A value in dB, and its 95% half-width."""

    value_db: float
    width_db: float

    def widened(self, extra_db: float) -> Self:
        return self._replace(width_db=self.width_db + extra_db)


def leave_one_out(values: NDArray[Any]) -> Jackknife:
    """Return the jackknife of the mean of values [..., replication]."""
    replications = values.shape[-1]
    total = values.sum(-1, keepdims=True)
    if replications == 1:
        return total / replications
    without_each = (total - values) / (replications - 1)
    return np.concatenate([total / replications, without_each], -1)


def _degrees_of_freedom(replications: int) -> float:
    """Errors come in bursts, so a variance is only as sure as that of a third as many Gaussian replications."""
    return max(min(replications - 1, 10), (replications - 1) / 3)


def half_width(estimates: Jackknife) -> NDArray[np.float64]:
    """Return the 95% half-widths [...], with Student's t. They are infinite where nothing bounds them."""
    replications = estimates.shape[-1] - 1
    if replications < 2:
        return np.full(estimates.shape[:-1], math.inf)
    with np.errstate(invalid="ignore"):
        deviation = np.sqrt((replications - 1) * estimates[..., 1:].var(-1))
    widths = stdtrit(_degrees_of_freedom(replications), 0.975) * deviation
    return np.where(np.isfinite(widths), widths, math.inf)
