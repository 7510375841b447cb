"""Gaussian processes over the designs' losses, which learn one measurement at a time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.special import expit

from dse.receivers.design import Design
from dse.receivers.resolutions import is_width
from dse.search.problem import HOPELESS_DB, Problem

Values = NDArray[np.float64]
_MAX_ENTRIES = 2**25  # observations times designs; later observations count for their own design only
_CAP_DB = 12.0  # stands for unreachable
_LARGEST_SCALE_DB = 4.0  # an estimate far past it is not taken for possibly small
_OFFSET_DB = 0.5  # of the logarithmic scale, below the least loss
_FITTED_TRIALS = 300  # the latest so many set the hyperparameters
_STEP = np.sqrt(2)  # hyperparameters are powers of this, so that rounding cannot change the fit
_SWEEPS = 4
_PRIOR_STEPS = 4.0  # the deviation of the belief about each hyperparameter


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
            factor = covariance / deviation
            surprise = (value - self.mean[index]) / deviation
            self.mean = self.mean + factor * np.clip(surprise, -largest_surprise, largest_surprise)
            self.variance = self.variance - factor**2
            self._factors = np.vstack([self._factors, factor])
        self.mean = np.where(np.arange(len(self.mean)) == index, value, self.mean)

    def chance_within(self, budgets_db: Values, among: NDArray[np.intp] | slice = slice(None)) -> Values:
        """Return [design, budget]: the probability that the measured loss will meet the budget."""
        deviation = np.sqrt(np.maximum(self.variance[among], 1e-10))
        # Logistic, because the best of many noisy measurements lies further out than a Gaussian expects.
        return expit(1.3 * (self.scaled(budgets_db) - self.mean[among, None]) / deviation[:, None])


class LossModel(Beliefs):
    """For a receiver whose loss a cheap estimate nearly knows.

    The estimate's errors have structure. Its quantization part errs in proportion to the loss, alike for
    designs that share q or k. Its antenna part errs smoothly in B′, alike for all q and k. On top of both
    lies the sampling noise of the measurement itself, which a search has to predict too.
    """

    def __init__(self, designs: Sequence[Design], prior_db: Sequence[float]) -> None:
        mean = np.minimum(np.array(prior_db), _CAP_DB)
        self._q, self._k, antennas = np.array(designs, float).T
        self._fewer = np.log(antennas.max() / antennas)
        size = np.minimum(mean - min(0.0, mean.min()), _LARGEST_SCALE_DB)
        self._scale = (0.015 + 0.1 * size) * np.where(self._q == 1, 2, 1)
        self._antenna_scale = 0.15 * np.minimum(self._fewer / 0.1, 1)
        self._noise = 0.004 + 0.0105 * size  # as grids scatter around a smooth curve in B′
        super().__init__(mean)

    def _covariance(self, other: int | slice) -> Values:
        same_q = self._q == self._q[other]
        same_k = self._k == self._k[other]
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


def _coordinates(problem: Problem) -> Iterator[tuple[NDArray[np.intp], Values]]:
    """Yield for each knob that varies the designs' values as indices, and the distances between the values."""
    records = list(map(problem.parameters.of, problem.designs))
    seen = set()
    for name in problem.parameters.distributions:
        places: dict[Any, int] = {}
        indices = np.array([places.setdefault(record[name], len(places)) for record in records])
        if len(places) > 1 and indices.tobytes() not in seen:  # in a coarse grid, a vector's elements vary as one
            seen.add(indices.tobytes())
            yield indices, _distances(name.partition("[")[0], list(places))


def _distances(name: str, values: Sequence[Any]) -> Values:
    """Words are all equally far apart. A user spaces numbers as they matter, so those count by their rank."""
    if any(isinstance(value, str | bool) for value in values):
        return 1 - np.eye(len(values))
    # A bit halves the error's amplitude, so the first bits make nearly all the difference.
    position = 0.6 ** np.array(values) if is_width(name) else np.argsort(np.argsort(values))
    return np.abs(position[:, None] - position) / np.ptp(position)


class FittedLosses(Beliefs):
    """For a receiver that no estimate knows. How its loss follows each knob is learned from the trials.

    The logarithm of the loss above the least one is that of a similar receiver, plus a function of the knobs.
    That function is a sum over all sets of knobs, the product of (1 + weight·correlation) over each. The weights, the
    correlations' lengths, the overall size and the noise are those that make the trials most likely.
    """

    def __init__(self, problem: Problem, similar_db: Sequence[float], losses_db: Mapping[int, float]) -> None:
        """`losses_db` are the trials' by design, with inf for one that is unreachable."""
        self._coordinates = list(_coordinates(problem))
        limit_db = problem.scenario.unreachable_db
        similar = np.minimum(np.array(similar_db), HOPELESS_DB)
        tried = np.array(list(losses_db), np.intp)
        losses = np.array(list(losses_db.values()))
        losses = np.where(np.isfinite(losses), losses, np.maximum(similar[tried], limit_db + 1))
        self.least_db = float(losses.min() if len(losses) else similar.min())
        self._trend = np.log(similar - similar.min() + _OFFSET_DB)
        values = self.scaled(losses)
        self._fit(tried[-_FITTED_TRIALS:], (values - self._trend[tried])[-_FITTED_TRIALS:])
        super().__init__(self._trend)
        for index, value in zip(tried.tolist(), values, strict=True):
            self.condition(index, value)

    def scaled(self, loss_db: Any) -> Any:
        # Straight below the least loss, where the logarithm would soon end.
        above = np.asarray(loss_db) - self.least_db
        return np.log(np.maximum(above, 0) + _OFFSET_DB) + np.minimum(above, 0) / _OFFSET_DB

    def _covariance(self, other: int | slice) -> Values:
        everyone = np.arange(len(self._trend))
        return self._between(everyone, everyone[other], self._hyperparameters)

    def _between(self, left: NDArray[np.intp], right: NDArray[np.intp], hyperparameters: Values) -> Values:
        size, noise, *by_knob = hyperparameters
        knobs: Any = size**2
        for (index, distance), weight, length in zip(self._coordinates, by_knob[::2], by_knob[1::2], strict=True):
            reach = np.sqrt(5) * distance / length
            matern = (1 + reach + reach**2 / 3) * np.exp(-reach)
            knobs = knobs * ((1 + weight * matern) / (1 + weight))[index[left], index[right]]
        return knobs + 0.3 * (1 + self._trend[left] * self._trend[right]) + noise**2 * (left == right)

    def _fit(self, tried: NDArray[np.intp], residuals: Values) -> None:
        usual = np.array([0.5, 0.015, *[1.0, 1.5] * len(self._coordinates)])

        def misfit(steps: Values) -> float:
            factor = cholesky(self._between(tried[:, None], tried, usual * _STEP**steps), True, check_finite=False)
            white = solve_triangular(factor, residuals, lower=True, check_finite=False)
            return float(white @ white / 2 + np.log(factor.diagonal()).sum() + steps @ steps / (2 * _PRIOR_STEPS**2))

        steps = np.zeros(len(usual))
        best = misfit(steps) if len(tried) else 0.0
        for _, move in product(range(_SWEEPS if len(tried) else 0), np.eye(len(usual))):
            for candidate in (steps + move, steps - move):
                if (value := misfit(candidate)) < best - 1e-6:
                    steps = candidate
                    best = value
                    break
        self._hyperparameters = usual * _STEP**steps
