"""The multi-objective Optuna study of one load: power and the bit-true loss."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import optuna
from optuna.exceptions import ExperimentalWarning
from optuna.samplers import BaseSampler, GPSampler, NSGAIISampler, RandomSampler, TPESampler
from optuna.storages import BaseStorage
from optuna.trial import TrialState

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.search.guided import BATCH, GuidedSampler
from dse.search.problem import Problem

Report = Callable[[list[Result], float], object]
_REPEATS_BEFORE_RANDOM = 5  # a sampler that keeps proposing known designs is given a new one
_GUIDED_SHARE = 2 / 3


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
            storage=storage, study_name=name, directions=["minimize"] * 2, load_if_exists=True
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
            finished = self._study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
            designs = [self._parameters.design(trial.params) for trial in finished]
            self._rows = {row.design: row for row in self._evaluate(designs)}
            wanted = max(self._scenario.trials, len(first))
            wanted = wanted if self._is_coarse else min(wanted, len(self._designs))
            report(list(self._rows.values()), len(self._rows) / wanted)
            batch = self._adopt_stale_trials()
            while batch or len(self._rows) < wanted:
                size = min(BATCH - len(self._rows) % BATCH, wanted - len(self._rows))
                self._fill(batch, size, first)
                for row in self._evaluate(list(batch)):
                    self._tell(batch[row.design], row)
                report(list(self._rows.values()), len(batch) / wanted)
                batch = {}
        return list(self._rows.values())

    def _adopt_stale_trials(self) -> dict[Design, optuna.Trial]:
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

    def _fill(self, batch: dict[Design, optuna.Trial], size: int, first: Sequence[Design]) -> None:
        repeats = 0
        while len(batch) < size:
            # Seeded by its position, so that a resumed search does not replay its first points.
            finished = len(self._study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,)))
            position = (self._users, finished, len(batch), repeats)
            seed = int(np.random.SeedSequence(self._scenario.seed, spawn_key=position).generate_state(1)[0])
            choices = first if repeats < _REPEATS_BEFORE_RANDOM else self._designs
            unseen = [design for design in choices if design not in self._rows and design not in batch]
            if unseen and not self._study.get_trials(deepcopy=False, states=(TrialState.WAITING,)):
                self._study.enqueue_trial(self._parameters.of(unseen[0 if choices is first else seed % len(unseen)]))
            self._study.sampler = self._sampler(seed, len(self._rows) + len(batch), repeats)
            trial = self._study.ask(self._distributions)
            design = self._parameters.design(trial.params)
            repeats = repeats + 1 if design in self._rows or design in batch else 0
            if design in self._rows:
                self._tell(trial, self._rows[design])
            elif design in batch:
                self._study.tell(trial, state=TrialState.FAIL)
            else:
                batch[design] = trial

    def _sampler(self, seed: int, tried: int, repeats: int) -> BaseSampler:
        """The guided sampler knows only the grid. After a coarse one's share of the trials, TPE looks in between."""
        grid_trials = min(len(self._designs), _GUIDED_SHARE * self._scenario.trials) if self._is_coarse else math.inf
        if self._guided and tried < grid_trials:
            return self._guided
        makers: dict[str, Callable[[], BaseSampler]] = {
            "tpe": lambda: TPESampler(seed=seed, multivariate=True, constant_liar=True),
            "nsga2": lambda: NSGAIISampler(seed=seed, population_size=2 * BATCH),
            "gp": lambda: GPSampler(seed=seed, deterministic_objective=True),
            "random": lambda: RandomSampler(seed),
        }
        name = "random" if self._is_coarse and repeats >= _REPEATS_BEFORE_RANDOM else self._scenario.sampler
        return makers["tpe" if name == "guided" else name]()

    def _tell(self, trial: optuna.Trial, row: Result) -> None:
        reachable = math.isfinite(row.loss_db)
        if not trial.constraints:
            trial.set_constraint("unreachable", float(not reachable))
        # optuna-dashboard reads only this older form of a constraint.
        self._storage.set_trial_system_attr(trial._trial_id, "constraints", [float(not reachable)])
        interval = row.loss_ci_db if math.isfinite(row.loss_ci_db) else None
        trial.set_user_attr("result", {"power_w": row.power_w, "loss_ci_db": interval, "status": row.status})
        # An infinite objective could sit on Optuna's front, so it is capped and marked infeasible.
        self._study.tell(trial, [row.power_w, row.loss_db if reachable else self._scenario.unreachable_db])
        self._rows[row.design] = row
