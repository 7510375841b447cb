"""Gaussian processes over the designs' losses, which learn one measurement at a time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.special import expit

from dse.receivers.design import Design
from dse.receivers.resolutions import is_width
from dse.search.parameters import knob_of
from dse.search.problem import HOPELESS_DB, Problem

Values = NDArray[np.float64]
Indices = NDArray[np.intp]
_MAX_ENTRIES = 2**25  # observations times designs; later observations count for their own design only
_CAP_DB = 12.0  # stands for unreachable
_LARGEST_SCALE_DB = 4.0  # an estimate far past it is not taken for possibly small
_OFFSET_DB = 0.5  # of the logarithmic scale, below the least loss
_FITTED_TRIALS = 300  # the latest so many set the hyperparameters
_STEP = np.sqrt(2)  # hyperparameters are powers of this, so that rounding cannot change the fit
_SWEEPS = 4
_USUAL_SIZE = 0.5
_USUAL_NOISE = 0.015
_USUAL_WEIGHT = 1.0
_USUAL_LENGTH = 1.5
_TREND_VARIANCE = 0.3  # of an offset and of a factor on the similar receiver's losses
_SKETCH_ERROR = 0.125  # as a share of a similar receiver's
_PRIOR_STEPS = 4.0  # the deviation of the belief about each hyperparameter


class Beliefs(ABC):
    """`mean` and `variance` are of what a measurement would give, on the scale of `scaled`."""

    def __init__(self, mean: Values) -> None:
        self.mean = mean
        self.variance = self._covariance(slice(None))
        self._factors = np.empty((0, len(mean)))  # [observation, design]: rows of the covariance's Cholesky factor

    @abstractmethod
    def _covariance(self, other: int | slice) -> Values:
        """Return every design's prior covariance with one of them, or with itself for a slice."""

    @property
    def least_db(self) -> float:
        """About the least loss of any design."""
        return float(self.mean.min())

    def scaled(self, loss_db: Values) -> Values:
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
        self.mean = self.mean.copy()
        self.mean[index] = value

    def chance_within(self, budgets_db: Values, among: Indices | slice = slice(None)) -> Values:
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
        self._antenna_cut = np.log(antennas.max() / antennas)  # zero with all antennas
        size_db = np.minimum(mean - min(0.0, mean.min()), _LARGEST_SCALE_DB)
        self._quantization_error = (0.015 + 0.1 * size_db) * np.where(self._q == 1, 2, 1)
        self._antenna_error = 0.15 * np.minimum(self._antenna_cut / 0.1, 1)
        self._noise = 0.004 + 0.0105 * size_db  # as grids scatter around a smooth curve in B′
        super().__init__(mean)

    def _covariance(self, other: int | slice) -> Values:
        same_q = self._q == self._q[other]
        same_k = self._k == self._k[other]
        gap = np.abs(self._antenna_cut - self._antenna_cut[other])
        correlation = 0.35 + _where(same_q, 0.2) + _where(same_k, 0.2) + _where(same_q & same_k, 0.25)
        correlation = correlation * _bell(gap, 0.2)
        quantization = self._quantization_error * self._quantization_error[other] * correlation
        antenna = self._antenna_error * self._antenna_error[other] * _bell(gap, 0.15)
        return quantization + antenna + self._sampling_covariance(gap, same_q & same_k)

    def _sampling_covariance(self, gap: Values, same_bits: NDArray[np.bool_]) -> Values:
        same_antennas = gap == 0
        of_window = _where(same_antennas & (self._antenna_cut > 0), 0.008**2)
        overlap = _where(same_antennas, 1.0) + _bell(gap, 0.012)  # neighbours in B′ share most of their samples
        return of_window + _where(same_bits, self._noise**2) * overlap

    def observe(self, index: int, loss_db: float, limit_db: float = _LARGEST_SCALE_DB) -> None:
        """An infinite loss only says that the design lies beyond `limit_db`."""
        if loss_db == np.inf:
            loss_db = max(limit_db + 1, self.mean[index])
        self.condition(index, loss_db, largest_surprise=4)  # an estimate that failed says little about its neighbours


def _where(condition: NDArray[np.bool_], value: float | Values) -> Values:
    return np.where(condition, value, 0.0)


def _bell(distance: Values, length: float) -> Values:
    return np.exp(-((distance / length) ** 2))


def _matern(distance: Values, length: float) -> Values:
    """The Matérn correlation of order 5/2."""
    reach = np.sqrt(5) * distance / length
    return np.asarray((1 + reach + reach**2 / 3) * np.exp(-reach))


class _Coordinate(NamedTuple):
    """A knob that varies over the grid."""

    places: Indices  # [design]: which of its values each has
    distances: Values  # [value, value], from 0 to 1


def _coordinates(problem: Problem) -> list[_Coordinate]:
    records = [problem.parameters.of(design) for design in problem.designs]
    coordinates: list[_Coordinate] = []
    for key in problem.parameters.distributions:
        place_of: dict[Any, int] = {}
        places = np.array([place_of.setdefault(record[key], len(place_of)) for record in records])
        # In a coarse grid, a vector's elements vary as one.
        is_new = not any(np.array_equal(places, known.places) for known in coordinates)
        if len(place_of) > 1 and is_new:
            coordinates.append(_Coordinate(places, _distances(knob_of(key), list(place_of))))
    return coordinates


def _distances(knob: str, values: Sequence[Any]) -> Values:
    """Words are all equally far apart. A user spaces numbers as they matter, so those count by their rank."""
    if any(isinstance(value, str | bool) for value in values):
        return 1 - np.eye(len(values))
    ranks = np.argsort(np.argsort(values))
    # A bit halves the error's amplitude, so the first bits make nearly all the difference.
    position = 0.6 ** np.array(values) if is_width(knob) else ranks
    return np.abs(position[:, None] - position) / np.ptp(position)


class _Hyperparameters(NamedTuple):
    size: float
    noise: float
    weights: Values  # [knob]
    lengths: Values  # [knob]

    @classmethod
    def after(cls, steps: Values) -> "_Hyperparameters":
        """Return the usual ones, each scaled by its `steps`: size, noise, and each knob's weight and length."""
        factors = _STEP**steps
        return cls(
            size=_USUAL_SIZE * factors[0],
            noise=_USUAL_NOISE * factors[1],
            weights=_USUAL_WEIGHT * factors[2::2],
            lengths=_USUAL_LENGTH * factors[3::2],
        )


class FittedLosses(Beliefs):
    """For a receiver that no estimate knows. How its loss follows each knob is learned from the trials.

    The logarithm of the loss above the least one is that of a similar receiver, plus a function of the knobs.
    That function is a sum over all sets of knobs, the product of (1 + weight·correlation) over each. The weights, the
    correlations' lengths, the overall size and the noise are those that make the trials most likely.
    """

    def __init__(self, problem: Problem, similar_db: Sequence[float], losses_db: Mapping[int, float]) -> None:
        """`losses_db` are the trials' by design, with inf for one that is unreachable."""
        self._coordinates = _coordinates(problem)
        self._error = _SKETCH_ERROR if problem.estimate_kind == "sketch" else 1.0
        similar = np.minimum(np.array(similar_db), HOPELESS_DB)
        tried = np.array(list(losses_db), np.intp)
        losses = np.array(list(losses_db.values()))
        beyond_limit = np.maximum(similar[tried], problem.scenario.unreachable_db + 1)
        losses = np.where(np.isfinite(losses), losses, beyond_limit)
        self._least_db = float(losses.min() if len(losses) else similar.min())
        self._trend = np.log(similar - similar.min() + _OFFSET_DB)
        values = self.scaled(losses)
        residuals = values - self._trend[tried]
        self._hyperparameters = self._fit(tried[-_FITTED_TRIALS:], residuals[-_FITTED_TRIALS:])
        super().__init__(self._trend)
        for index, value in zip(tried.tolist(), values, strict=True):
            self.condition(index, value)

    @property
    def least_db(self) -> float:
        return self._least_db

    def scaled(self, loss_db: Values) -> Values:
        # Straight below the least loss, where the logarithm would soon end.
        above = loss_db - self._least_db
        return np.log(np.maximum(above, 0) + _OFFSET_DB) + np.minimum(above, 0) / _OFFSET_DB

    def _covariance(self, other: int | slice) -> Values:
        everyone = np.arange(len(self._trend))
        return self._between(everyone, everyone[other], self._hyperparameters)

    def _between(self, left: Indices, right: Indices, hyperparameters: _Hyperparameters) -> Values:
        """Return the covariances of two arrays of designs, which broadcast."""
        size, noise, weights, lengths = hyperparameters
        of_knobs = np.array(size**2)
        for (places, distances), weight, length in zip(self._coordinates, weights, lengths, strict=True):
            by_values = (1 + weight * _matern(distances, length)) / (1 + weight)
            of_knobs = of_knobs * by_values[places[left], places[right]]
        of_trend = _TREND_VARIANCE * (1 + self._trend[left] * self._trend[right])
        return self._error**2 * (of_knobs + of_trend) + _where(left == right, noise**2)

    def _fit(self, tried: Indices, residuals: Values) -> _Hyperparameters:
        """Move one hyperparameter at a time by one step, for as long as the sweeps last."""
        steps = np.zeros(2 + 2 * len(self._coordinates))
        if not len(tried):
            return _Hyperparameters.after(steps)
        least_misfit = self._misfit(steps, tried, residuals)
        for _ in range(_SWEEPS):
            for move in np.eye(len(steps)):
                for candidate in (steps + move, steps - move):
                    misfit = self._misfit(candidate, tried, residuals)
                    if misfit < least_misfit - 1e-6:
                        steps = candidate
                        least_misfit = misfit
                        break
        return _Hyperparameters.after(steps)

    def _misfit(self, steps: Values, tried: Indices, residuals: Values) -> float:
        """Return the negative logarithm of the hyperparameters' posterior, up to a constant."""
        covariance = self._between(tried[:, None], tried, _Hyperparameters.after(steps))
        factor = cholesky(covariance, lower=True, check_finite=False)
        whitened = solve_triangular(factor, residuals, lower=True, check_finite=False)
        of_trials = whitened @ whitened / 2 + np.log(factor.diagonal()).sum()
        of_prior = steps @ steps / (2 * _PRIOR_STEPS**2)
        return float(of_trials + of_prior)
