"""The multi-objective Optuna study of one load: power and the bit-true loss."""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np
import optuna
from optuna.exceptions import ExperimentalWarning
from optuna.samplers import BaseSampler, GPSampler, NSGAIISampler, RandomSampler, TPESampler
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState

from dse.receivers.design import Design, listed_values
from dse.receivers.results import Result
from dse.search.guided import BATCH, RESULT, GuidedSampler, batch_size
from dse.search.pareto import pareto_front
from dse.search.problem import Problem

Report = Callable[[list[Result], float], object]
_REPEATS_BEFORE_RANDOM = 5  # a sampler that keeps proposing known designs is given a new one
_GUIDED_SHARE = 2 / 3  # of the trials, where the grid is coarse
_Batch = dict[Design, optuna.Trial]


class Search:
    """It sees the evaluator's answers to its own trials, and the problem's estimate. Nothing else."""

    def __init__(self, problem: Problem, storage: BaseStorage, name: str) -> None:
        self._problem = problem
        self._scenario = problem.scenario
        self._users = problem.users
        self._storage = storage
        self._parameters = problem.parameters
        self._distributions = self._parameters.distributions
        self._batch_size = batch_size(problem)
        self._study = optuna.create_study(
            storage=storage, study_name=name, directions=["minimize", "minimize"], load_if_exists=True
        )
        self._rows: dict[Design, Result] = {}

    @cached_property
    def _guided(self) -> GuidedSampler:
        return GuidedSampler(self._problem)

    def run(
        self, first: Sequence[Design] = (), report: Report = lambda rows, share: None, kept: Collection[Design] = ()
    ) -> list[Result]:
        """Go on until the scenario's number of distinct designs is reached, and return them in order.

        Args:
            first: Designs to try before the sampler is asked.
            report: Called at the start and after each batch, with all rows so far and the share that they add.
            kept: Designs that are not to be pruned.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExperimentalWarning)
            self._study.set_metric_names(["power_w", "loss_db"])
            kept = {*kept, *self._designs_of(TrialState.COMPLETE)}
            self._measure_again(kept)
            wanted = self._wanted(max(self._scenario.trials, len(first)))
            report(list(self._rows.values()), len(self._rows) / wanted)
            batch = self._adopt_stale_trials()
            while batch or len(self._rows) < wanted:
                to_next_batch = self._batch_size - len(self._rows) % self._batch_size
                self._fill(batch, min(to_next_batch, wanted - len(self._rows)), first)
                for row in self._measure(list(batch), kept):
                    self._tell(batch[row.design], row)
                report(list(self._rows.values()), len(batch) / wanted)
                batch = {}
        return list(self._rows.values())

    def _trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self._study.get_trials(deepcopy=False, states=states)

    def _designs_of(self, *states: TrialState) -> list[Design]:
        trials = [trial for trial in self._trials(*states) if trial.distributions == self._distributions]
        return list(dict.fromkeys(self._parameters.design(trial.params) for trial in trials))

    def _wanted(self, trials: int) -> int:
        """Return the number of designs to try, which the space may limit."""
        problem = self._problem
        if problem.extent == "whole":
            return min(trials, len(problem.designs))
        if problem.extent == "near the front":
            return min(trials, math.prod(len(listed_values(domain)) for domain in problem.axes.values()))
        return trials

    def _measure(self, designs: Sequence[Design], kept: Collection[Design]) -> list[Result]:
        """Return the rows of new designs. They compete with the rest of their batch, and with the front before it."""
        prune = self._problem.prune
        if prune is None:
            return self._problem.evaluate(designs)
        known = list(self._rows.values())
        start = len(known) - len(known) % self._batch_size
        front = [row.design for row in pareto_front(known[:start])]
        begun = [row.design for row in known[start:]]  # by a run with fewer trials
        rows = prune([*front, *begun, *designs], {*front, *kept})[len(front) :]
        self._rows |= zip(begun, rows, strict=False)
        return rows[len(begun) :]

    def _measure_again(self, kept: Collection[Design]) -> None:
        """Restore the rows of the finished trials from the stored counts.

        Pruning depends on a trial's company, so it takes the same batches, with any trials that were left running.
        """
        finished = self._designs_of(TrialState.COMPLETE, TrialState.PRUNED)
        designs = self._designs_of(TrialState.COMPLETE, TrialState.PRUNED, TrialState.RUNNING)
        size = self._batch_size if self._problem.prune else max(1, len(designs))
        for start in range(0, len(designs), size):
            batch = designs[start : start + size]
            if not set(batch).isdisjoint(finished):
                self._rows |= {row.design: row for row in self._measure(batch, kept)}

    def _adopt_stale_trials(self) -> _Batch:
        """Take over the trials that a killed process left running. Those without a new design have failed."""
        study_id = self._storage.get_study_id_from_name(self._study.study_name)
        batch = {}
        for stale in self._study.get_trials(states=(TrialState.RUNNING,)):
            design = self._parameters.design(stale.params) if stale.distributions == self._distributions else None
            if design and design not in batch:
                trial_id = self._storage.get_trial_id_from_study_id_trial_number(study_id, stale.number)
                batch[design] = optuna.Trial(self._study, trial_id)
            else:
                self._study.tell(stale.number, state=TrialState.FAIL)
        for design in [design for design in batch if design in self._rows]:
            self._tell(batch.pop(design), self._rows[design])
        return batch

    def _fill(self, batch: _Batch, size: int, first: Sequence[Design]) -> None:
        """Ask for trials until the batch has so many new designs."""
        repeats = 0
        while len(batch) < size:
            seed = self._seed(len(batch), repeats)
            prescribed = self._prescribed(batch, first, repeats, seed)
            if prescribed and not self._trials(TrialState.WAITING):
                self._study.enqueue_trial(self._parameters.of(prescribed))
            self._study.sampler = self._sampler(seed, len(self._rows) + len(batch), repeats)
            trial = self._study.ask(self._distributions)
            design = self._parameters.design(trial.params)
            if design in self._rows:
                self._tell(trial, self._rows[design])
                repeats += 1
            elif design in batch:
                self._study.tell(trial, state=TrialState.FAIL)
                repeats += 1
            else:
                batch[design] = trial
                repeats = 0

    def _seed(self, place_in_batch: int, repeats: int) -> int:
        """A trial is seeded by its position, so that a resumed search does not replay its first points."""
        finished = self._trials(TrialState.COMPLETE, TrialState.PRUNED)
        position = (self._users, len(finished), place_in_batch, repeats)
        return int(np.random.SeedSequence(self._scenario.seed, spawn_key=position).generate_state(1)[0])

    def _prescribed(self, batch: _Batch, first: Sequence[Design], repeats: int, seed: int) -> Design | None:
        """Return the design that the next trial must have, if it is not the sampler's to choose."""

        def unseen(designs: Sequence[Design]) -> list[Design]:
            return [design for design in designs if design not in self._rows and design not in batch]

        if repeats < _REPEATS_BEFORE_RANDOM:
            return next(iter(unseen(first)), None)
        choices = [] if self._problem.extent == "near the front" else unseen(self._problem.designs)
        return choices[seed % len(choices)] if choices else None

    def _sampler(self, seed: int, tried: int, repeats: int) -> BaseSampler:
        name = self._scenario.sampler
        if name == "guided" and self._stays_with_the_candidates(tried):
            return self._guided
        if name == "random" or (self._problem.extent != "whole" and repeats >= _REPEATS_BEFORE_RANDOM):
            return RandomSampler(seed)
        if name == "nsga2":
            return NSGAIISampler(seed=seed, population_size=2 * BATCH)
        if name == "gp":
            return GPSampler(seed=seed, deterministic_objective=True)
        return TPESampler(seed=seed, multivariate=True, constant_liar=True)

    def _stays_with_the_candidates(self, tried: int) -> bool:
        """The guided sampler knows only those. After a coarse grid's share of the trials, TPE looks in between."""
        share = _GUIDED_SHARE if self._problem.extent == "coarse" else math.inf
        return tried < min(len(self._problem.designs), share * self._scenario.trials)

    def _tell(self, trial: optuna.Trial, row: Result) -> None:
        # An infinite objective could sit on Optuna's front, so it is capped and marked infeasible.
        is_reachable = math.isfinite(row.loss_db)
        loss_db = row.loss_db if is_reachable else self._scenario.unreachable_db
        violation = 0.0 if is_reachable else 1.0
        if not trial.constraints:
            trial.set_constraint("unreachable", violation)
        # optuna-dashboard reads only this older form of a constraint.
        self._storage.set_trial_system_attr(trial._trial_id, "constraints", [violation])
        interval = row.loss_ci_db if math.isfinite(row.loss_ci_db) else None
        result = {"power_w": row.power_w, "loss_db": loss_db, "loss_ci_db": interval, "status": row.status}
        trial.set_user_attr(RESULT, result)
        if row.is_pruned:
            self._study.tell(trial, state=TrialState.PRUNED)
        else:
            self._study.tell(trial, [row.power_w, loss_db])
        self._rows[row.design] = row
