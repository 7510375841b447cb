"""An Optuna sampler that knows each design's power and an estimate of its loss."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from dse.search.problem import Problem
from dse.search.surrogate import Beliefs, FittedLosses, LossModel, Values
from dse.search.validation import budget_range_db

BATCH = 10  # trials that are evaluated together, sharing their work
# Gains this small are hardly worth a trial while larger ones remain.
_LARGE_SAVING = 0.1  # more counts no higher, or long shots would take all the trials
_MINOR_LOSS_DB = 0.02
_MINOR_POWER = 0.005
_FIRST_CANDIDATES = 16
_MOST_CANDIDATES = 4000


class GuidedSampler(BaseSampler):
    """Proposes the design with the largest expected power saving, summed over all loss budgets.

    That is the expected hypervolume improvement. Designs of the current batch count as measured at their
    expected loss. There is no randomness, so a resumed or extended search goes on as an unbroken one would.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._designs = problem.designs
        self._parameters = problem.parameters
        self._index = {design: i for i, design in enumerate(problem.designs)}
        self._log_power = np.log(problem.power_w)
        self._estimates_db = problem.estimate(problem.designs)
        self._learned_from = -1  # trials

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return self._parameters.distributions

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        tried = [
            (index, earlier)
            for earlier in study.get_trials(deepcopy=False, states=(TrialState.COMPLETE, TrialState.RUNNING))
            if earlier.number != trial.number
            and (index := self._index.get(self._parameters.design(earlier.params))) is not None
        ]
        measured = len(tried) // BATCH * BATCH
        if measured != self._learned_from:
            self._learn({index: _loss_db(earlier) for index, earlier in tried[:measured]})
            self._learned_from = measured
        for index, _ in tried[measured + self._assumed :]:
            self._beliefs.condition(index, self._beliefs.mean[index])
            self._assumed += 1
        return self._parameters.of(self._designs[self._best(self._beliefs, [index for index, _ in tried])])

    def _learn(self, losses_db: Mapping[int, float]) -> None:
        limit_db = self._problem.scenario.unreachable_db
        self._assumed = 0
        self._beliefs: Beliefs
        if self._problem.estimate_fits:
            self._beliefs = model = LossModel(self._designs, self._estimates_db)
            for index, loss_db in losses_db.items():
                model.observe(index, loss_db, limit_db)
            least_db = model.mean.min()
        else:
            self._beliefs = fitted = FittedLosses(self._problem, self._estimates_db, losses_db)
            least_db = fitted.least_db
        # Budgets lie closest together at small losses, and those that validation looks at count most.
        origin = least_db - 0.5
        low, high = budget_range_db(least_db)
        top_db = max(limit_db, high + 1) if limit_db >= high or least_db >= limit_db else limit_db
        self._budgets = origin + np.geomspace(0.3, top_db - origin, 400)
        self._weights = np.where((self._budgets >= low - 0.01) & (self._budgets <= high + 0.05), 1.0, 0.002)

    def _best(self, beliefs: Beliefs, tried: list[int]) -> int:
        order = np.argsort(beliefs.mean[tried], kind="stable")
        powers = np.minimum.accumulate([self._log_power.max() + 0.7, *self._log_power[tried][order]])

        def cheapest(scaled_budgets: Any) -> Any:
            return powers[np.searchsorted(beliefs.mean[tried][order], scaled_budgets, "right")]

        untried = np.setdiff1d(np.arange(len(self._designs)), tried)
        # Designs that are dominated even at their least plausible loss need no closer look.
        most_hopeful = beliefs.mean[untried] - 8 * np.sqrt(np.maximum(beliefs.variance[untried], 0))
        lead = cheapest(most_hopeful) - self._log_power[untried]
        if lead.max() <= 0:
            return int(untried[lead.argmax()])
        hopeful = untried[lead > 0]
        if len(hopeful) > _MOST_CANDIDATES:
            likely = beliefs.mean[hopeful] - 2 * np.sqrt(np.maximum(beliefs.variance[hopeful], 0))
            hopeful = hopeful[np.argsort(self._log_power[hopeful] - cheapest(likely), kind="stable")[:_MOST_CANDIDATES]]
        ceiling, clear_ceiling = (cheapest(beliefs.scaled(self._budgets + slack)) for slack in (0, _MINOR_LOSS_DB))

        def worth(some: NDArray[np.intp]) -> Values:
            log_power = self._log_power[some, None]
            saving = np.maximum(ceiling - log_power, 0)
            major = clear_ceiling - log_power - _MINOR_POWER
            gain = 0.01 * saving + np.where(major > 0, np.minimum(major, _LARGE_SAVING) + _MINOR_POWER, 0)
            return (gain * beliefs.chance_within(self._budgets, some)) @ self._weights

        # A design gains nothing past its last budget, and has its best chance there. That rules most of them out.
        last = np.maximum(np.searchsorted(-ceiling, -self._log_power[hopeful]) - 1, 0)
        most_gain = 0.01 * (ceiling[0] - self._log_power[hopeful]) + _LARGE_SAVING + _MINOR_POWER
        chance = beliefs.chance_within(self._budgets[last, None], hopeful)[:, 0]
        bound = most_gain * chance * self._weights.cumsum()[last]
        hopeful = hopeful[bound >= min(worth(hopeful[np.argsort(-bound)[:_FIRST_CANDIDATES]]).max(), bound.max())]
        return int(hopeful[worth(hopeful).argmax()])

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        raise ValueError(f"'{param_name}' is no part of a design")


def _loss_db(trial: FrozenTrial) -> float:
    return np.inf if any(trial.constraints.values()) else trial.values[1]
