"""An Optuna sampler that knows each design's power and an estimate of its loss."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from dse.search.problem import Problem
from dse.search.surrogate import Beliefs, FittedLosses, Indices, LossModel, Values
from dse.search.validation import budget_range_db

BATCH = 10  # trials that are evaluated together, sharing their work
_PRUNED_BATCH = 25  # each batch passes over all the blocks that its contenders' control variates need
RESULT = "result"  # a trial's attribute. A pruned trial has its loss only there.
_LARGE_SAVING = 0.1  # in log power. More counts no higher, or long shots would take all the trials.
# Gains this small are hardly worth a trial while larger ones remain.
_MINOR_LOSS_DB = 0.02
_MINOR_POWER = 0.005
_MINOR_WEIGHT = 0.01
_UNSERVED_POWER = 0.7  # in log power, above the dearest design: stands for a budget that no trial meets yet
_FEW_VALUES = 4  # of a knob, so that trying each costs little
_BUDGETS = 400
_UNVALIDATED_WEIGHT = 0.002
_FIRST_CANDIDATES = 16
_MOST_CANDIDATES = 4000


def batch_size(problem: Problem) -> int:
    return _PRUNED_BATCH if problem.prune else BATCH


class _Budgets(NamedTuple):
    """Rising loss budgets, and how much a saving at each counts."""

    losses_db: Values
    weights: Values


class _Tried(NamedTuple):
    design_index: int
    trial: FrozenTrial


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
        self._log_power = np.log([problem.watts(design) for design in problem.designs])
        self._estimates_db = problem.estimate(problem.designs)
        self._short_knobs = _short_own_knobs(problem)
        self._learned_from: int | None = None  # so many trials
        self._assumed = 0  # further trials that the beliefs take as measured
        self._beliefs: Beliefs
        self._budgets: _Budgets

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return self._parameters.distributions

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        tried = self._tried_before(study, trial)
        measured = len(tried) - len(tried) % batch_size(self._problem)
        if measured != self._learned_from:
            self._learn({index: _loss_db(earlier) for index, earlier in tried[:measured]})
            self._learned_from = measured
            self._assumed = 0
        for index, _ in tried[measured + self._assumed :]:
            self._beliefs.condition(index, self._beliefs.mean[index])
            self._assumed += 1
        indices = [one.design_index for one in tried]
        choice = _Choice(self._beliefs, self._budgets, self._log_power, indices)
        return self._parameters.of(self._designs[choice.best(self._candidates(indices))])

    def _candidates(self, tried: list[int]) -> Indices:
        """Return the designs to choose from. After the first batch, each value of a short own knob gets a trial.

        Without a sketch, nothing is known of how a receiver's own knob acts, so its neighbours cannot rule a value out.
        """
        if len(tried) >= BATCH and self._problem.estimate_kind != "sketch":
            for values in self._short_knobs:
                unseen = ~np.isin(values, values[tried])
                if unseen.any():
                    return np.flatnonzero(unseen)
        return np.setdiff1d(np.arange(len(self._designs)), tried)

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        raise ValueError(f"'{param_name}' is no part of a design")

    def _tried_before(self, study: Study, trial: FrozenTrial) -> list[_Tried]:
        """Return the other trials that are on the grid."""
        tried = []
        states = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.RUNNING)
        for other in study.get_trials(deepcopy=False, states=states):
            if other.number == trial.number:
                continue
            index = self._index.get(self._parameters.design(other.params))
            if index is not None:
                tried.append(_Tried(index, other))
        return tried

    def _learn(self, losses_db: Mapping[int, float]) -> None:
        """Form the beliefs anew from the measured losses, which are by the designs' indices."""
        limit_db = self._problem.scenario.unreachable_db
        if self._problem.estimate_kind == "analytic":
            model = LossModel(self._designs, self._estimates_db)
            for index, loss_db in losses_db.items():
                model.observe(index, loss_db, limit_db)
            self._beliefs = model
        else:
            self._beliefs = FittedLosses(self._problem, self._estimates_db, losses_db)
        self._budgets = _budgets(self._beliefs.least_db, limit_db)


def _short_own_knobs(problem: Problem) -> list[NDArray[np.str_]]:
    """Return each design's value, for each of the receiver's own knobs that has only a few."""
    names = problem.designs[0].knobs.keys() - problem.scenario.knobs.keys()
    columns = [np.array([str(design.value_of(name)) for design in problem.designs]) for name in sorted(names)]
    return [values for values in columns if len(set(values)) <= _FEW_VALUES]


def _loss_db(trial: FrozenTrial) -> float:
    if any(trial.constraints.values()):
        return np.inf
    return float(trial.user_attrs[RESULT]["loss_db"]) if trial.state == TrialState.PRUNED else trial.values[1]


def _budgets(least_db: float, limit_db: float) -> _Budgets:
    """Budgets lie closest together at small losses, and those that validation looks at count most."""
    low_db, high_db = budget_range_db(least_db)
    limit_cuts_the_range = least_db < limit_db < high_db
    top_db = limit_db if limit_cuts_the_range else max(limit_db, high_db + 1)
    origin_db = least_db - 0.5
    losses_db = origin_db + np.geomspace(0.3, top_db - origin_db, _BUDGETS)
    is_validated = (losses_db >= low_db - 0.01) & (losses_db <= high_db + 0.05)
    return _Budgets(losses_db, np.where(is_validated, 1.0, _UNVALIDATED_WEIGHT))


class _Choice:
    """The choice of one trial. Designs are indices into the grid, and powers are logarithms."""

    def __init__(self, beliefs: Beliefs, budgets: _Budgets, log_power: Values, tried: list[int]) -> None:
        self._beliefs = beliefs
        self._budgets = budgets
        self._log_power = log_power
        by_loss = np.argsort(beliefs.mean[tried], kind="stable")
        self._tried_losses = beliefs.mean[tried][by_loss]
        self._front_powers = np.minimum.accumulate([log_power.max() + _UNSERVED_POWER, *log_power[tried][by_loss]])
        self._front = self._front_at(beliefs.scaled(budgets.losses_db))
        self._lenient_front = self._front_at(beliefs.scaled(budgets.losses_db + _MINOR_LOSS_DB))

    def best(self, candidates: Indices) -> int:
        # Designs that are dominated even at their least plausible loss need no closer look.
        lead = self._lead(candidates, deviations=8)
        if lead.max() <= 0:
            return int(candidates[lead.argmax()])
        hopeful = candidates[lead > 0]
        if len(hopeful) > _MOST_CANDIDATES:
            by_likely_lead = np.argsort(-self._lead(hopeful, deviations=2), kind="stable")
            hopeful = hopeful[by_likely_lead[:_MOST_CANDIDATES]]
        # A cheap bound rules out most of them: those that cannot reach what one of the first few is worth.
        bound = self._most_worth(hopeful)
        first_few = hopeful[np.argsort(-bound)[:_FIRST_CANDIDATES]]
        hopeful = hopeful[bound >= min(self._worth(first_few).max(), bound.max())]
        return int(hopeful[self._worth(hopeful).argmax()])

    def _front_at(self, scaled_losses: Values) -> Values:
        """Return the least power of the trials within each of these losses."""
        return self._front_powers[np.searchsorted(self._tried_losses, scaled_losses, "right")]

    def _lead(self, designs: Indices, deviations: float) -> Values:
        """Return the power that each would save, if its loss were so many deviations below the expected one."""
        beliefs = self._beliefs
        losses = beliefs.mean[designs] - deviations * np.sqrt(np.maximum(beliefs.variance[designs], 0))
        return self._front_at(losses) - self._log_power[designs]

    def _worth(self, designs: Indices) -> Values:
        """Return each one's expected saving, summed over the budgets."""
        log_power = self._log_power[designs, None]
        saving = np.maximum(self._front - log_power, 0)
        major_saving = self._lenient_front - log_power - _MINOR_POWER
        major_gain = np.where(major_saving > 0, np.minimum(major_saving, _LARGE_SAVING) + _MINOR_POWER, 0)
        gain = _MINOR_WEIGHT * saving + major_gain
        return (gain * self._beliefs.chance_within(self._budgets.losses_db, designs)) @ self._budgets.weights

    def _most_worth(self, designs: Indices) -> Values:
        """A design gains nothing past the last budget at which it is cheaper, and has its best chance there."""
        log_power = self._log_power[designs]
        last = np.maximum(np.searchsorted(-self._front, -log_power) - 1, 0)
        most_gain = _MINOR_WEIGHT * (self._front[0] - log_power) + _LARGE_SAVING + _MINOR_POWER
        chance = self._beliefs.chance_within(self._budgets.losses_db[last, None], designs)[:, 0]
        return most_gain * chance * self._budgets.weights.cumsum()[last]
