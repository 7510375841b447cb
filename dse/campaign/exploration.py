"""The study and the grid: all loads of a scenario, from the settings to a folder of results."""

import logging
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from optuna.storages import BaseStorage

from dse.campaign.folder import RunFolder, open_run
from dse.campaign.manifest import short_hash
from dse.campaign.outputs import Outputs
from dse.campaign.progress import Bar, load_weights, progress_bar
from dse.campaign.runs import Run, repriced, stored_run, write_tables
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import grid_fault, is_too_slow_for_a_grid
from dse.receivers.receiver import Receiver
from dse.receivers.results import CurvePoint, Result
from dse.redaction import without_passwords
from dse.report.tables import CLOSING_BUDGETS_DB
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
_IDEAL_SHARE = 0.1  # of a search's time goes to the ideal receiver
_Row = TypeVar("_Row", Result, CurvePoint, Validation)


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
        fault = grid_fault(experiment.scenario, experiment.receiver.knobs)
        if validate and fault:
            _log.warning(
                "No grid can hold every design, since %s. The search is validated against %s.", fault, COARSE_GRID
            )
        if validate and is_too_slow_for_a_grid(experiment.scenario, experiment.receiver.knobs):
            _log.warning(
                "The grid has over 100,000 OFDM designs, so the search is not validated. Narrow the space for that."
            )
            validate = False
        database = open_database(storage) if storage else None
        with open_run("study", experiment, out) as folder:
            folder.manifest.storage = without_passwords(storage) if storage else None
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
    if run.missing_loads or (with_grid and not run.grid):
        manifest.complete = False
    if folder.has_old_samples and not manifest.complete:
        folder.renew_samples()
        run = _results_so_far(folder)
    write_tables(run)
    manifest.write(folder.path)

    with closing(Outputs(run, manifest, partial(_max_power_w, folder.experiment))) as outputs:
        if not folder.has_old_samples:
            if manifest.command == "study" and storage is None:
                storage = open_journal(folder.path / "optuna.journal")
            with progress_bar(run.scenario.name, progress) as bar:
                run = _explore_loads(run, folder, outputs, bar, storage, with_grid)
        with folder.finishing():
            outputs.finish()
    warn_if_imprecise(run.rows, run.scenario)
    return run


def _explore_loads(
    run: Run, folder: RunFolder, outputs: Outputs, bar: Bar, storage: BaseStorage | None, with_grid: bool
) -> Run:
    """Explore the quick loads first, and write and show the results after each."""
    weights = load_weights(run.scenario.users)
    for users in sorted(weights, key=lambda users: weights[users]):
        load = _Load(folder, outputs, users, bar, weights[users])
        run = load.explored(run, storage, with_grid)
        write_tables(run)
        outputs.show_loads(run)
    return run


def _max_power_w(experiment: Experiment, users: int) -> float:
    powers_w = (experiment.assembly.power(design, users).total_w for design in experiment.designs(users))
    return max((watts for watts in powers_w if math.isfinite(watts)), default=math.inf)


def _results_so_far(folder: RunFolder) -> Run:
    """Return the folder's rows under today's power model. They stand until their load is done again."""
    manifest = folder.manifest
    try:
        run = stored_run(folder.path, manifest)
    except InputError:  # the counts will restore them
        return Run(folder.path, manifest.scenario, receiver=manifest.receiver.name, environment=manifest.environment)

    power_of = folder.experiment.assembly.power
    run = replace(run, trials=repriced(run.trials, power_of), grid=repriced(run.grid, power_of))
    validations = []
    for users in run.scenario.users:
        validations += _validation(run, users, folder)
    return replace(run, validation=validations)


def _validation(run: Run, users: int, folder: RunFolder) -> list[Validation]:
    """Return a load's validation, or none unless it has both a search and a grid."""
    trials = at_load(run.trials, users)
    grid = at_load(run.grid, users)
    if not (trials and grid):
        return []
    seconds = [folder.manifest.seconds.get(f"{users}/{stage}", 0.0) for stage in ("search", "grid", "shared")]
    is_coarse = bool(grid_fault(folder.experiment.scenario, folder.experiment.receiver.knobs))
    return [validate(trials, grid, *seconds, coarse=is_coarse)]


@dataclass(frozen=True)
class _Load:
    """The work on one load."""

    folder: RunFolder
    outputs: Outputs
    users: int
    bar: Bar
    weight: float  # its share of the bar

    def explored(self, run: Run, storage: BaseStorage | None, with_grid: bool) -> Run:
        """Return the run with this load's results in place of any earlier ones. Without `storage` it has no search."""
        search_share = 0.0
        with self.folder.evaluator(self.users) as evaluator:
            if storage:
                search_share = _SEARCH_SHARE if with_grid else 1.0
                earlier = at_load(run.trials, self.users)
                trials = self._search(evaluator, storage, earlier, self.weight * search_share)
                run = replace(run, trials=self._merged(run.trials, trials))
            if with_grid:
                grid = self._grid(evaluator, self.weight * (1 - search_share))
                run = replace(run, grid=self._merged(run.grid, grid))
            # Another power model picks other designs, whose curves would have to be simulated.
            has_curves = any(point.users == self.users for point in run.curves)
            if not (self.folder.manifest.repriced and has_curves):
                run = replace(run, curves=self._merged(run.curves, self._curves(evaluator, run)))
        validation = _validation(run, self.users, self.folder)
        return replace(run, validation=self._merged(run.validation, validation))

    def _merged(self, table: Sequence[_Row], rows: list[_Row]) -> list[_Row]:
        """Return the table with `rows` in place of this load's."""
        others = [row for row in table if row.users != self.users]
        return sorted(others + rows, key=lambda row: row.users)

    def _stage(self, evaluator: Evaluator, name: str, text: str) -> AbstractContextManager[None]:
        """Show `text` on the bar, and add the time of the `with` block to the manifest."""
        self.bar.text = f"U = {self.users}, {text}"
        return self.folder.timed(f"{self.users}/{name}", lambda: evaluator.counter.simulated)

    def _grid(self, evaluator: Evaluator, share: float) -> list[Result]:
        designs = self.folder.experiment.designs(self.users)
        with self._stage(evaluator, "grid", f"grid of {len(designs):,} designs"):
            return evaluator.evaluate(designs, progress=self.bar.part(share))

    def _search(
        self, evaluator: Evaluator, storage: BaseStorage, earlier: Sequence[Result], share: float
    ) -> list[Result]:
        meter = Meter([self.users], evaluator.counter, self.bar.part(_IDEAL_SHARE * share))
        with self._stage(evaluator, "shared", "ideal receiver"), meter.step([self.users], 1.0):
            evaluator.measure_ideal()

        def report(trials: list[Result], added: float) -> None:
            self.bar.advance((1 - _IDEAL_SHARE) * share * added)
            self.outputs.show_trials(trials)

        # A re-priced search keeps its designs.
        carried = [row.design for row in earlier] if self.folder.manifest.repriced else []
        with self._stage(evaluator, "search", f"search with up to {evaluator.scenario.trials} designs"):
            search = Search(Problem.of(evaluator), storage, self._study_name(evaluator.scenario))
            trials = search.run(carried, report)
        self.outputs.show_trials(trials, last=True)
        return trials

    def _study_name(self, scenario: Scenario) -> str:
        """Trials hold objective values, so another precision or power model needs another Optuna study."""
        manifest = self.folder.manifest
        identity = short_hash([scenario.precision_db, manifest.power_identity, manifest.run_id])
        return f"{scenario.name}-U{self.users}-{identity}"

    def _curves(self, evaluator: Evaluator, run: Run) -> list[CurvePoint]:
        """Return the curves of the ideal receiver, and of the cheapest designs within the usual budgets."""
        if evaluator.scenario.evaluator == "analytic":
            return []
        rows = at_load(run.rows, self.users)
        cheapest = [cheapest_within(rows, budget_db) for budget_db in CLOSING_BUDGETS_DB]
        points = list(evaluator.curve(None))
        for design in dict.fromkeys(row.design for row in cheapest if row):
            points += evaluator.curve(design)
        return points
