"""A Gaussian process for the gap between a cheap estimate of the loss and the bit-true one."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dse.receivers.design import Design

Values = NDArray[np.float64]
_CAP_DB = 12.0  # stands for unreachable
_LARGEST_SCALE_DB = 4.0  # an estimate far past it is not taken for possibly small
_MAX_ENTRIES = 2**25  # observations times designs; later observations count for their own design only


class LossModel:
    """Beliefs about every design's loss, given a prior estimate and some measurements.

    The estimate's errors have structure. Its quantization part errs in proportion to the loss, alike for
    designs that share q or k. Its antenna part errs smoothly in B′, alike for all q and k. On top of both
    lies the sampling noise of the measurement itself, which a search has to predict too.
    """

    def __init__(self, designs: Sequence[Design], prior_db: Sequence[float], doubt: float = 1.0) -> None:
        """`doubt` scales the assumed errors, which at 1 are the analytic estimate's."""
        self.mean = np.minimum(np.array(prior_db), _CAP_DB)
        self._q, self._k, antennas = np.array(designs, float).T
        self._fewer = np.log(antennas.max() / antennas)
        size = np.minimum(self.mean - min(0.0, self.mean.min()), _LARGEST_SCALE_DB)
        self._scale = doubt * (0.015 + 0.1 * size) * np.where(self._q == 1, 2, 1)
        self._antenna_scale = doubt * 0.15 * np.minimum(self._fewer / 0.1, 1)
        self._noise = np.minimum(0.004 + 0.06 * size, 0.01 + 0.012 * size)
        self.variance = self._covariance(slice(None))
        self._factors: list[Values] = []

    def _covariance(self, other: int | slice) -> Values:
        """Return every design's prior covariance with one of them, or with itself for a slice."""
        same_q, same_k = self._q == self._q[other], self._k == self._k[other]
        gap = np.abs(self._fewer - self._fewer[other])
        quantization = (0.35 + 0.2 * same_q + 0.2 * same_k + 0.25 * (same_q & same_k)) * np.exp(-((gap / 0.2) ** 2))
        antenna = self._antenna_scale * self._antenna_scale[other] * np.exp(-((gap / 0.15) ** 2))
        sampling = (gap == 0) * (0.012**2 * (self._fewer > 0) + self._noise**2 * (same_q & same_k))
        return self._scale * self._scale[other] * quantization + antenna + sampling

    def observe(self, index: int, loss_db: float, limit_db: float = _LARGEST_SCALE_DB) -> None:
        """An infinite loss only says that the design lies beyond `limit_db`."""
        loss_db = loss_db if loss_db < np.inf else max(limit_db + 1, self.mean[index])
        if len(self._factors) * len(self.mean) < _MAX_ENTRIES:
            covariance = self._covariance(index)
            for factor in self._factors:
                covariance -= factor * factor[index]
            deviation = np.sqrt(max(covariance[index], 1e-12))
            factor = covariance / deviation
            # An estimate that failed outright says little about its neighbours.
            self.mean = self.mean + factor * np.clip((loss_db - self.mean[index]) / deviation, -4, 4)
            self.variance = self.variance - factor**2
            self._factors = [*self._factors, factor]
        self.mean = np.where(np.arange(len(self.mean)) == index, loss_db, self.mean)

    def branch(self) -> "LossModel":
        """Return a copy for what-if observations. `observe` changes no array in place."""
        return copy.copy(self)

    def chance_within(self, budgets_db: Values, among: NDArray[np.intp] | slice = slice(None)) -> Values:
        """Return [design, budget]: the probability that the measured loss will meet the budget."""
        deviation = np.sqrt(np.maximum(self.variance[among], 1e-10))
        # Logistic, because the best of many noisy measurements lies further out than a Gaussian expects.
        return expit(1.3 * (budgets_db - self.mean[among, None]) / deviation[:, None])
