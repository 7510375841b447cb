"""Beliefs for a receiver whose loss a cheap estimate nearly knows."""

from collections.abc import Sequence

import numpy as np

from dse.receivers.design import Design
from dse.search.beliefs import Beliefs, Values

CAP_DB = 12.0  # stands for unreachable
_LARGEST_SCALE_DB = 4.0  # an estimate far past it is not taken for possibly small


class LossModel(Beliefs):
    """Beliefs about every design's loss, given a prior estimate and some measurements.

    The estimate's errors have structure. Its quantization part errs in proportion to the loss, alike for
    designs that share q or k. Its antenna part errs smoothly in B′, alike for all q and k. On top of both
    lies the sampling noise of the measurement itself, which a search has to predict too.
    """

    def __init__(self, designs: Sequence[Design], prior_db: Sequence[float], doubt: float = 1.0) -> None:
        """`doubt` scales the assumed errors, which at 1 are the analytic estimate's."""
        mean = np.minimum(np.array(prior_db), CAP_DB)
        self._q, self._k, antennas = np.array(designs, float).T
        self._fewer = np.log(antennas.max() / antennas)
        size = np.minimum(mean - min(0.0, mean.min()), _LARGEST_SCALE_DB)
        self._scale = doubt * (0.015 + 0.1 * size) * np.where(self._q == 1, 2, 1)
        self._antenna_scale = doubt * 0.15 * np.minimum(self._fewer / 0.1, 1)
        self._noise = 0.004 + 0.0105 * size  # as grids scatter around a smooth curve in B′
        super().__init__(mean)

    def _covariance(self, other: int | slice) -> Values:
        same_q, same_k = self._q == self._q[other], self._k == self._k[other]
        gap = np.abs(self._fewer - self._fewer[other])
        quantization = (0.35 + 0.2 * same_q + 0.2 * same_k + 0.25 * (same_q & same_k)) * np.exp(-((gap / 0.2) ** 2))
        antenna = self._antenna_scale * self._antenna_scale[other] * np.exp(-((gap / 0.15) ** 2))
        shared = (gap == 0) + np.exp(-((gap / 0.012) ** 2))  # neighbours in B′ have most of their samples in common
        sampling = (gap == 0) * 0.008**2 * (self._fewer > 0) + self._noise**2 * (same_q & same_k) * shared
        return self._scale * self._scale[other] * quantization + antenna + sampling

    def observe(self, index: int, loss_db: float, limit_db: float = _LARGEST_SCALE_DB) -> None:
        """An infinite loss only says that the design lies beyond `limit_db`."""
        loss_db = loss_db if loss_db < np.inf else max(limit_db + 1, self.mean[index])
        self.condition(index, loss_db, largest_surprise=4)  # an estimate that failed says little about its neighbours
