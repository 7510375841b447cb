"""A Gaussian process over the designs' losses, which learns one measurement at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

Values = NDArray[np.float64]
_MAX_ENTRIES = 2**25  # observations times designs; later observations count for their own design only


class Beliefs:
    """`mean` and `variance` are of what a measurement would give, on the scale of `scaled`."""

    def __init__(self, mean: Values) -> None:
        self.mean, self.variance = mean, self._covariance(slice(None))
        self._factors = np.empty((0, len(mean)))

    def _covariance(self, other: int | slice) -> Values:
        """Return every design's prior covariance with one of them, or with itself for a slice."""
        raise NotImplementedError

    def scaled(self, loss_db: Any) -> Any:
        """Return losses on a rising scale on which they are about Gaussian."""
        return loss_db

    def condition(self, index: int, value: float, *, largest_surprise: float = np.inf) -> None:
        """Take in a scaled value. It moves other designs as if it lay at most so many deviations from the mean."""
        if self._factors.size < _MAX_ENTRIES:
            covariance = self._covariance(index) - self._factors[:, index] @ self._factors
            deviation = np.sqrt(max(covariance[index], 1e-12))
            factor, surprise = covariance / deviation, (value - self.mean[index]) / deviation
            self.mean = self.mean + factor * np.clip(surprise, -largest_surprise, largest_surprise)
            self.variance = self.variance - factor**2
            self._factors = np.vstack([self._factors, factor])
        self.mean = np.where(np.arange(len(self.mean)) == index, value, self.mean)

    def chance_within(self, budgets_db: Values, among: NDArray[np.intp] | slice = slice(None)) -> Values:
        """Return [design, budget]: the probability that the measured loss will meet the budget."""
        deviation = np.sqrt(np.maximum(self.variance[among], 1e-10))
        # Logistic, because the best of many noisy measurements lies further out than a Gaussian expects.
        return expit(1.3 * (self.scaled(budgets_db) - self.mean[among, None]) / deviation[:, None])
