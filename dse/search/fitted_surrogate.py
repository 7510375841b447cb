"""Beliefs for a receiver that no estimate knows. How its loss follows each knob is learned from the trials."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from dse.search.beliefs import Beliefs, Values
from dse.search.problem import Problem
from dse.search.surrogate import CAP_DB

_OFFSET_DB = 0.5  # of the logarithmic scale, below the least loss
_FITTED_TRIALS = 300  # the latest so many set the hyperparameters
_STEP = np.sqrt(2)  # hyperparameters are powers of this, so that rounding cannot change the fit
_SWEEPS = 4
_PRIOR_STEPS = 4.0  # the deviation of the belief about each hyperparameter


def _coordinates(problem: Problem) -> Iterator[tuple[NDArray[np.intp], Values]]:
    """Yield for each knob that varies the designs' values as indices, and the distances between the values."""
    records = [design._asdict() for design in problem.designs]
    for name, values in problem.axes.items():
        if len(values) > 1:
            places = {value: place for place, value in enumerate(values)}
            yield np.array([places[record[name]] for record in records]), _distances(name, values)


def _distances(name: str, values: Sequence[Any]) -> Values:
    """Words are all equally far apart. A user spaces numbers as they matter, so those count by their rank."""
    if any(isinstance(value, str | bool) for value in values):
        return 1 - np.eye(len(values))
    # A bit halves the error's amplitude, so the first bits make nearly all the difference.
    position = 0.6 ** np.array(values) if name in ("q", "k") else np.argsort(np.argsort(values))
    return np.abs(position[:, None] - position) / np.ptp(position)


class FittedLosses(Beliefs):
    """The logarithm of the loss above the least one is that of a similar receiver, plus a function of the knobs.

    That function is a sum over all sets of knobs, the product of (1 + weight·correlation) over each. The weights, the
    correlations' lengths, the overall size and the noise are those that make the trials most likely.
    """

    def __init__(self, problem: Problem, similar_db: Sequence[float], losses_db: Mapping[int, float]) -> None:
        """`losses_db` are the trials' by design, with inf for one that is unreachable."""
        self._coordinates, limit_db = list(_coordinates(problem)), problem.scenario.unreachable_db
        similar = np.minimum(np.array(similar_db), min(CAP_DB, limit_db + 1))
        tried, losses = np.array(list(losses_db), np.intp), np.minimum(list(losses_db.values()), limit_db + 1)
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
                    steps, best = candidate, value
                    break
        self._hyperparameters = usual * _STEP**steps
