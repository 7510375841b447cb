"""An Optuna sampler that knows each design's power and an estimate of its loss."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from dse.receivers.design import Design
from dse.search.problem import Problem
from dse.search.surrogate import LossModel

BATCH = 10  # trials that are evaluated together, sharing their work
_USEFUL_DB = (0.04, 3.05)  # other budgets get a small weight
# Gains this small are hardly worth a trial while larger ones remain.
_LARGE_SAVING = 0.1  # more counts no higher, or long shots would take all the trials
_MINOR_LOSS_DB, _MINOR_POWER = 0.02, 0.018


class GuidedSampler(BaseSampler):
    """Proposes the design with the largest expected power saving, summed over all loss budgets.

    That is the expected hypervolume improvement. Designs of the current batch count as measured at their
    expected loss. There is no randomness, so a resumed or extended search goes on as an unbroken one would.
    """

    def __init__(self, problem: Problem, distributions: Mapping[str, BaseDistribution]) -> None:
        self._designs, self._distributions = problem.designs, dict(distributions)
        self._index = {design: i for i, design in enumerate(problem.designs)}
        self._log_power = np.log(problem.power_w)
        self._model, self._observed = LossModel(problem.designs, problem.estimate(problem.designs)), 0
        origin = min(0.0, self._model.mean.min()) - 0.5
        self._budgets = origin + np.geomspace(0.3, 10 - origin, 400)
        self._weights = np.where((self._budgets >= _USEFUL_DB[0]) & (self._budgets <= _USEFUL_DB[1]), 1.0, 0.002)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return self._distributions

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        tried = [
            (self._index[Design(**earlier.params)], earlier)
            for earlier in study.get_trials(deepcopy=False, states=(TrialState.COMPLETE, TrialState.RUNNING))
            if earlier.number != trial.number
        ]
        measured = len(tried) // BATCH * BATCH
        for index, earlier in tried[self._observed : measured]:
            loss_db = earlier.values[1]  # the limit, if the design is unreachable
            self._model.observe(index, np.inf if any(earlier.constraints.values()) else loss_db, loss_db)
        self._observed = measured
        model = self._model.branch()
        for index, _ in tried[measured:]:
            model.observe(index, model.mean[index])
        return self._designs[self._best(model, [index for index, _ in tried])]._asdict()

    def _best(self, model: LossModel, tried: list[int]) -> int:
        def cheapest(budgets: Any) -> Any:
            powers = np.where(model.mean[tried, None] <= budgets, self._log_power[tried, None], np.inf)
            return powers.min(0, initial=self._log_power.max() + 0.7)

        untried = np.setdiff1d(np.arange(len(self._designs)), tried)
        # Designs that are dominated even at their luckiest need no closer look.
        luckiest = model.mean[untried] - 8 * np.sqrt(np.maximum(model.variance[untried], 0))
        lead = cheapest(luckiest) - self._log_power[untried]
        if lead.max() <= 0:
            return int(untried[lead.argmax()])
        hopeful = untried[lead > 0]
        log_power = self._log_power[hopeful, None]
        saving = np.maximum(cheapest(self._budgets) - log_power, 0)
        major = np.maximum(cheapest(self._budgets + _MINOR_LOSS_DB) - log_power - _MINOR_POWER, 0)
        gain = (
            0.01 * saving + np.where(major > 0, np.minimum(major, _LARGE_SAVING) + _MINOR_POWER, 0)
        ) * model.chance_within(self._budgets, hopeful)
        return int(hopeful[(gain @ self._weights).argmax()])

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        raise ValueError(f"'{param_name}' is no part of a design")
