"""The study and the grid: all loads of a scenario, from the settings to a folder of results."""

import logging
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from optuna.storages import BaseStorage

from dse.campaign.folder import RunFolder, open_run
from dse.campaign.manifest import short_hash
from dse.campaign.outputs import Outputs
from dse.campaign.progress import Bar, load_weights, progress_bar
from dse.campaign.runs import Run, stored_run, write_tables
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import grid_fault
from dse.receivers.power import with_power
from dse.receivers.receiver import Receiver
from dse.receivers.results import CurvePoint, Result
from dse.redaction import without_passwords
from dse.report.tables import CLOSING_BUDGETS_DB
from dse.report.wording import tensorboard_command
from dse.scenario import Scenario, load_scenario
from dse.search.optuna_search import Search
from dse.search.pareto import at_load, cheapest_within
from dse.search.problem import Problem
from dse.search.storage import open_database, open_journal, optuna_session
from dse.search.validation import COARSE_GRID, Validation, validate
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment, warn_if_imprecise
from dse.statistics.meter import Meter

_log = logging.getLogger(__name__)
_SEARCH_SHARE = 0.4  # of a load's time, where the grid follows


def run_study(
    scenario: str | Path | Scenario,
    *,
    receiver: Receiver | None = None,
    environment: Environment | None = None,
    out: str | Path | None = None,
    validate: bool = True,
    storage: str | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> Run:
    """Search each load with Optuna, and check the search against the grid. The same call resumes.

    Args:
        receiver: Your own, with its knobs. Parts that it does not give are the scenario's.
        environment: A module or a function `Frame` -> `Frame`, which every design and the ideal receiver are behind.
        out: The run's folder, by default `runs/<scenario>-<hash of its settings>`.
        validate: Whether to evaluate the exhaustive grid too.
        storage: A database URL for the Optuna studies, in place of a journal file in the folder.
        progress: Whether to show progress bars.
    """
    experiment = Experiment(load_scenario(scenario), receiver, compute, environment=environment)
    with experiment, optuna_session(storage):
        if validate and (fault := grid_fault(experiment.scenario, experiment.receiver.knobs)):
            _log.warning(
                "No grid can hold every design, since %s. The search is validated against %s.", fault, COARSE_GRID
            )
        database = open_database(storage) if storage else None
        with open_run("study", experiment, out) as folder:
            folder.manifest.storage = storage and without_passwords(storage)
            return explore(folder, with_grid=validate, storage=database, progress=progress)


def run_grid(
    scenario: str | Path | Scenario,
    *,
    receiver: Receiver | None = None,
    environment: Environment | None = None,
    out: str | Path | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> Run:
    """Evaluate every design of the space at each load. The same call resumes. The arguments are `run_study`'s."""
    experiment = Experiment(load_scenario(scenario), receiver, compute, environment=environment)
    if fault := grid_fault(experiment.scenario, experiment.receiver.knobs):
        raise InputError(
            f"no grid can hold every design, since {fault}. List fewer values, or use a study or `dse tune`."
        )
    with experiment, open_run("grid", experiment, out) as folder:
        return explore(folder, progress=progress)


def explore(
    folder: RunFolder, *, with_grid: bool = True, storage: BaseStorage | None = None, progress: bool = True
) -> Run:
    """Finish a study or a grid. A study without `storage` has a journal in its folder."""
    manifest = folder.manifest
    run = _results_so_far(folder)
    with_grid = with_grid or bool(run.grid)  # one that is there must follow a new precision
    manifest.complete &= not run.missing_loads and (bool(run.grid) or not with_grid)
    if folder.has_old_samples and not manifest.complete:
        folder.renew_samples()
        run = _results_so_far(folder)
    write_tables(run)
    manifest.write(folder.path)
    with closing(Outputs(run, manifest, partial(_max_power_w, folder.experiment))) as outputs:
        if not manifest.complete:
            _log.info("Watch the Fronts tab fill with: %s", tensorboard_command(folder.path))
        if not folder.has_old_samples:
            if manifest.command == "study":
                storage = storage or open_journal(folder.path / "optuna.journal")
            weights = load_weights(run.scenario.users)
            with progress_bar(run.scenario.name, progress) as bar:
                for users in sorted(weights, key=weights.__getitem__):  # the quick ones first
                    run = _Load(folder, outputs, users, bar, weights[users]).explored(run, storage, with_grid)
                    write_tables(run)
                    outputs.show_loads(run)
        with folder.finishing():
            outputs.finish()
    warn_if_imprecise(run.rows, run.scenario)
    return run


def _max_power_w(experiment: Experiment, users: int) -> float:
    watts = (experiment.assembly.power(design, users).total_w for design in experiment.designs(users))
    return max(filter(math.isfinite, watts), default=math.inf)


def _results_so_far(folder: RunFolder) -> Run:
    """Return the folder's rows under today's power model. They stand until their load is done again."""
    manifest = folder.manifest
    power = folder.experiment.assembly.power
    try:
        run = stored_run(folder.path, manifest)
    except InputError:  # the counts will restore them
        return Run(folder.path, manifest.scenario, receiver=manifest.receiver.name, environment=manifest.environment)
    trials, grid = ([with_power(row, power(row.design, row.users)) for row in rows] for rows in (run.trials, run.grid))
    run = replace(run, trials=trials, grid=grid)
    return replace(run, validation=[v for load in run.scenario.users for v in _validation(run, load, folder)])


def _validation(run: Run, users: int, folder: RunFolder) -> list[Validation]:
    trials = at_load(run.trials, users)
    grid = at_load(run.grid, users)
    seconds = [folder.manifest.seconds.get(f"{users}/{part}", 0.0) for part in ("search", "grid", "shared")]
    coarse = bool(grid_fault(folder.experiment.scenario, folder.experiment.receiver.knobs))
    return [validate(trials, grid, *seconds, coarse=coarse)] if trials and grid else []


@dataclass(frozen=True)
class _Load:
    """The work on one load."""

    folder: RunFolder
    outputs: Outputs
    users: int
    bar: Bar
    weight: float

    def explored(self, run: Run, storage: BaseStorage | None, with_grid: bool) -> Run:
        """Return the run with this load's results in place of any earlier ones."""
        search_share = 0.0 if storage is None else _SEARCH_SHARE if with_grid else 1.0
        with self.folder.evaluator(self.users) as evaluator:
            if storage:
                earlier = at_load(run.trials, self.users)
                run = self._with(run, "trials", self._search(evaluator, storage, earlier, self.weight * search_share))
            if with_grid:
                run = self._with(run, "grid", self._grid(evaluator, self.weight * (1 - search_share)))
            if not (self.folder.manifest.repriced and any(point.users == self.users for point in run.curves)):
                run = self._with(run, "curves", self._curves(evaluator, run))
        return self._with(run, "validation", _validation(run, self.users, self.folder))

    def _with(self, run: Run, table: str, rows: list[Any]) -> Run:
        others = [row for row in getattr(run, table) if row.users != self.users]
        changes: dict[str, Any] = {table: sorted(others + rows, key=lambda row: row.users)}
        return replace(run, **changes)

    def _stage(self, evaluator: Evaluator, name: str, text: str) -> AbstractContextManager[None]:
        self.bar.text = f"U = {self.users}, {text}"
        return self.folder.timed(f"{self.users}/{name}", lambda: evaluator.counter.simulated)

    def _grid(self, evaluator: Evaluator, share: float) -> list[Result]:
        designs = self.folder.experiment.designs(self.users)
        with self._stage(evaluator, "grid", f"grid of {len(designs):,} designs"):
            return evaluator.evaluate(designs, progress=self.bar.part(share))

    def _search(
        self, evaluator: Evaluator, storage: BaseStorage, earlier: Sequence[Result], share: float
    ) -> list[Result]:
        scenario = evaluator.scenario
        manifest = self.folder.manifest
        meter = Meter([self.users], evaluator.counter, self.bar.part(0.1 * share))
        with self._stage(evaluator, "shared", "ideal receiver"), meter.step([self.users], 1.0):
            evaluator.measure_ideal()
        # Trials hold objective values, so another precision or power model needs another Optuna study.
        identity = short_hash([scenario.precision_db, manifest.power_identity, manifest.run_id])
        name = f"{scenario.name}-U{self.users}-{identity}"
        carried = [row.design for row in earlier] if manifest.repriced else []

        def report(trials: list[Result], added: float) -> None:
            self.bar.advance(0.9 * share * added)
            self.outputs.show_trials(trials)

        with self._stage(evaluator, "search", f"search with up to {scenario.trials} designs"):
            trials = Search(Problem.of(evaluator), storage, name).run(carried, report)
        self.outputs.show_trials(trials, last=True)
        return trials

    def _curves(self, evaluator: Evaluator, run: Run) -> list[CurvePoint]:
        if evaluator.scenario.evaluator == "analytic":
            return []
        rows = at_load(run.rows, self.users)
        picks = dict.fromkeys(row.design for budget in CLOSING_BUDGETS_DB if (row := cheapest_within(rows, budget)))
        return [point for design in (None, *picks) for point in evaluator.curve(design)]
