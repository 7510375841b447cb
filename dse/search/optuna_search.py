"""The multi-objective Optuna study of one load: power and the bit-true loss."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import optuna
from optuna.exceptions import ExperimentalWarning
from optuna.samplers import BaseSampler, GPSampler, NSGAIISampler, RandomSampler, TPESampler
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.search.guided import BATCH, GuidedSampler
from dse.search.problem import Problem

Report = Callable[[list[Result], float], object]
_REPEATS_BEFORE_RANDOM = 5  # a sampler that keeps proposing known designs is given a new one
_GUIDED_SHARE = 2 / 3  # of the trials, where the grid is coarse
_Batch = dict[Design, optuna.Trial]


class Search:
    """It sees the evaluator's answers to its own trials, and the analytic estimate. Nothing else."""

    def __init__(self, problem: Problem, storage: BaseStorage, name: str) -> None:
        self._scenario = problem.scenario
        self._users = problem.users
        self._evaluate = problem.evaluate
        self._designs = problem.designs
        self._storage = storage
        self._parameters = problem.parameters
        self._distributions = self._parameters.distributions
        self._is_coarse = problem.is_coarse
        self._guided = GuidedSampler(problem) if self._scenario.sampler == "guided" else None
        self._study = optuna.create_study(
            storage=storage, study_name=name, directions=["minimize", "minimize"], load_if_exists=True
        )
        self._rows: dict[Design, Result] = {}

    def run(self, first: Sequence[Design] = (), report: Report = lambda rows, share: None) -> list[Result]:
        """Go on until the scenario's number of distinct designs is reached, and return them in order.

        Args:
            first: Designs to try before the sampler is asked.
            report: Called at the start and after each batch, with all rows so far and the share that they add.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExperimentalWarning)
            self._study.set_metric_names(["power_w", "loss_db"])
            finished = [self._parameters.design(trial.params) for trial in self._trials(TrialState.COMPLETE)]
            self._rows = {row.design: row for row in self._evaluate(finished)}
            wanted = max(self._scenario.trials, len(first))
            if not self._is_coarse:
                wanted = min(wanted, len(self._designs))
            report(list(self._rows.values()), len(self._rows) / wanted)
            batch = self._adopt_stale_trials()
            while batch or len(self._rows) < wanted:
                to_next_batch = BATCH - len(self._rows) % BATCH
                self._fill(batch, min(to_next_batch, wanted - len(self._rows)), first)
                for row in self._evaluate(list(batch)):
                    self._tell(batch[row.design], row)
                report(list(self._rows.values()), len(batch) / wanted)
                batch = {}
        return list(self._rows.values())

    def _trials(self, state: TrialState) -> list[FrozenTrial]:
        return self._study.get_trials(deepcopy=False, states=(state,))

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
        for design in batch.keys() & self._rows.keys():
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
        position = (self._users, len(self._trials(TrialState.COMPLETE)), place_in_batch, repeats)
        return int(np.random.SeedSequence(self._scenario.seed, spawn_key=position).generate_state(1)[0])

    def _prescribed(self, batch: _Batch, first: Sequence[Design], repeats: int, seed: int) -> Design | None:
        """Return the design that the next trial must have, if it is not the sampler's to choose."""

        def unseen(designs: Sequence[Design]) -> list[Design]:
            return [design for design in designs if design not in self._rows and design not in batch]

        if repeats < _REPEATS_BEFORE_RANDOM:
            return next(iter(unseen(first)), None)
        choices = unseen(self._designs)
        return choices[seed % len(choices)] if choices else None

    def _sampler(self, seed: int, tried: int, repeats: int) -> BaseSampler:
        if self._guided and self._stays_on_the_grid(tried):
            return self._guided
        name = self._scenario.sampler
        if name == "random" or (self._is_coarse and repeats >= _REPEATS_BEFORE_RANDOM):
            return RandomSampler(seed)
        if name == "nsga2":
            return NSGAIISampler(seed=seed, population_size=2 * BATCH)
        if name == "gp":
            return GPSampler(seed=seed, deterministic_objective=True)
        return TPESampler(seed=seed, multivariate=True, constant_liar=True)

    def _stays_on_the_grid(self, tried: int) -> bool:
        """The guided sampler knows only the grid. After a coarse one's share of the trials, TPE looks in between."""
        return not self._is_coarse or tried < min(len(self._designs), _GUIDED_SHARE * self._scenario.trials)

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
        trial.set_user_attr("result", {"power_w": row.power_w, "loss_ci_db": interval, "status": row.status})
        self._study.tell(trial, [row.power_w, loss_db])
        self._rows[row.design] = row
