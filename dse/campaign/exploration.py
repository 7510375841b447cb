"""The study and the grid: all loads of a scenario, from the settings to a folder of results."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from optuna.storages import BaseStorage

from dse.campaign.folder import RunFolder, open_run
from dse.campaign.manifest import Kind, Manifest, short_hash
from dse.campaign.outputs import Outputs
from dse.campaign.progress import Bar, load_weights, progress_bar
from dse.campaign.runs import Run, repriced, stored_run, write_tables
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import Design, grid_fault
from dse.receivers.lattice import large_space
from dse.receivers.receiver import Receiver
from dse.receivers.results import CurvePoint, Result
from dse.redaction import without_passwords
from dse.report.tables import CLOSING_BUDGETS_DB
from dse.scenario import Scenario, load_scenario
from dse.scenario.stored_run import MANIFEST
from dse.search.checking_grid import around_and_coarse
from dse.search.optuna_search import Search
from dse.search.pareto import at_load, cheapest_within
from dse.search.problem import Problem
from dse.search.pruning import measure_contenders
from dse.search.storage import open_database, open_journal, optuna_session
from dse.search.validation import COARSE_GRID, Validation, validate
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment, warn_if_imprecise
from dse.statistics.meter import Meter

_log = logging.getLogger(__name__)
_SEARCH_SHARE = 0.4  # of a load's time, where the grid follows
_IDEAL_SHARE = 0.1  # of a search's time goes to the ideal receiver
_Row = TypeVar("_Row", Result, CurvePoint, Validation)


class Scope(NamedTuple):
    """What `explore` measures beside any search, and how."""

    with_grid: bool = True
    whole_grid: bool = False  # even where a study's space is large
    prune: bool = False


def run_study(
    scenario: str | Path | Scenario,
    *,
    receiver: Receiver | None = None,
    environment: Environment | None = None,
    out: str | Path | None = None,
    validate: bool = True,
    prune: bool | None = None,
    storage: str | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> Run:
    """Search each load with Optuna, and check the search against the grid. The same call resumes.

    Args:
        receiver: Your own, with its knobs. Parts that it does not give are the scenario's.
        environment: A module or a function `Frame` -> `Frame`, which every design and the ideal receiver are behind.
        out: The run's folder, by default `runs/<scenario>-<hash of its settings>`.
        validate: Whether to evaluate the exhaustive grid too. In a large space, it is only a part of the grid.
        prune: Whether to stop measuring designs that are plainly behind the front. By default that is done with OFDM.
        storage: A database URL for the Optuna studies, in place of a journal file in the folder.
        progress: Whether to show progress bars.
    """
    experiment = Experiment(load_scenario(scenario), receiver, compute, environment=environment)
    with experiment, optuna_session(storage):
        fault = grid_fault(experiment.scenario, experiment.receiver.knobs)
        if validate and fault and not large_space(experiment.scenario, experiment.receiver.knobs):
            _log.warning(
                "No grid can hold every design, since %s. The search is validated against %s.", fault, COARSE_GRID
            )
        database = open_database(storage) if storage else None
        with open_run("study", experiment, out) as folder:
            folder.manifest.storage = without_passwords(storage) if storage else None
            if prune is None:
                prune = experiment.scenario.ofdm is not None
            return explore(folder, Scope(with_grid=validate, prune=prune), storage=database, progress=progress)


def run_grid(
    scenario: str | Path | Scenario,
    *,
    receiver: Receiver | None = None,
    environment: Environment | None = None,
    out: str | Path | None = None,
    prune: bool = False,
    compute: Compute | None = None,
    progress: bool = True,
) -> Run:
    """Evaluate every design of the space at each load. The same call resumes. The arguments are `run_study`'s.

    In the folder of a study, it completes that study's grid.
    """
    experiment = Experiment(load_scenario(scenario), receiver, compute, environment=environment)
    if fault := grid_fault(experiment.scenario, experiment.receiver.knobs):
        raise InputError(
            f"no grid can hold every design, since {fault}. List fewer values, or use a study or `dse tune`."
        )
    with experiment, optuna_session(None):
        command: Kind = "grid"
        if study := _study_with_a_journal(out):
            command = "study"
            experiment = experiment.changed(sampler=study.sampler, trials=study.trials)
        with open_run(command, experiment, out) as folder:
            return explore(folder, Scope(whole_grid=True, prune=prune), progress=progress)


def _study_with_a_journal(out: str | Path | None) -> Scenario | None:
    """Return the settings of the study in that folder, unless there is none or it needs a database."""
    if out is None or not (Path(out).expanduser() / MANIFEST).exists():
        return None
    stored = Manifest.read(Path(out).expanduser())
    return stored.scenario if stored.command == "study" and not stored.storage else None


def explore(folder: RunFolder, scope: Scope, *, storage: BaseStorage | None = None, progress: bool = True) -> Run:
    """Finish a study or a grid. A study without `storage` has a journal in its folder."""
    manifest = folder.manifest
    run = _results_so_far(folder)
    if run.grid:  # one that is there must follow a new precision
        scope = scope._replace(with_grid=True)
    if manifest.command == "grid":
        scope = scope._replace(whole_grid=True)
    may_measure_pruned = manifest.repriced or not scope.prune
    has_pruned = any(row.is_pruned for row in run.grid + run.trials)
    if run.missing_loads or (scope.with_grid and not run.grid) or (has_pruned and may_measure_pruned):
        manifest.complete = False
    if folder.has_old_samples and not manifest.complete:
        folder.renew_samples()
        run = _results_so_far(folder)
    write_tables(run)
    manifest.write(folder.path)

    with closing(Outputs(run, manifest, folder.experiment.most_power_w)) as outputs:
        if not folder.has_old_samples:
            if manifest.command == "study" and storage is None:
                storage = open_journal(folder.path / "optuna.journal")
            with progress_bar(run.scenario.name, progress) as bar:
                run = _explore_loads(run, folder, outputs, bar, storage, scope)
        with folder.finishing():
            outputs.finish()
    warn_if_imprecise(run.rows, run.scenario)
    return run


def _explore_loads(
    run: Run, folder: RunFolder, outputs: Outputs, bar: Bar, storage: BaseStorage | None, scope: Scope
) -> Run:
    """Explore the quick loads first, and write and show the results after each."""
    weights = load_weights(run.scenario.users)
    for users in sorted(weights, key=lambda users: weights[users]):
        load = _Load(folder, outputs, users, bar, weights[users], scope)
        run = load.explored(run, storage)
        write_tables(run)
        outputs.show_loads(run)
    return run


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
    scenario = folder.experiment.scenario
    knobs = folder.experiment.receiver.knobs
    lattice = large_space(scenario, knobs)
    if lattice is None:
        return [validate(trials, grid, *seconds, coarse=bool(grid_fault(scenario, knobs)))]
    is_partial = len(grid) < lattice.size
    around_front = is_partial and folder.manifest.receiver.is_sampled
    return [validate(trials, grid, *seconds, coarse=is_partial, around_front=around_front)]


def _measured(rows: Iterable[Result]) -> set[Design]:
    return {row.design for row in rows if not row.is_pruned}


@dataclass(frozen=True)
class _Load:
    """The work on one load."""

    folder: RunFolder
    outputs: Outputs
    users: int
    bar: Bar
    weight: float  # its share of the bar
    scope: Scope

    def explored(self, run: Run, storage: BaseStorage | None) -> Run:
        """Return the run with this load's results in place of any earlier ones. Without `storage` it has no search."""
        search_share = 0.0
        with_grid = self.scope.with_grid
        with self.folder.evaluator(self.users) as evaluator:
            if storage:
                search_share = _SEARCH_SHARE if with_grid else 1.0
                earlier = at_load(run.trials, self.users)
                trials = self._search(evaluator, storage, earlier, self.weight * search_share)
                run = replace(run, trials=self._merged(run.trials, trials))
            if with_grid:
                grid = self._grid(evaluator, run, self.weight * (1 - search_share))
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

    def _grid(self, evaluator: Evaluator, run: Run, share: float) -> list[Result]:
        """What the run has measured fully is never pruned."""
        trials = at_load(run.trials, self.users)
        earlier = at_load(run.grid, self.users)
        designs = self._grid_designs(trials, earlier)
        progress = self.bar.part(share)
        with self._stage(evaluator, "grid", f"grid of {len(designs):,} designs"):
            if self.scope.prune:
                return measure_contenders(evaluator, designs, _measured([*trials, *earlier]), progress)
            return evaluator.evaluate(designs, progress=progress)

    def _grid_designs(self, trials: Sequence[Result], earlier: Sequence[Result]) -> list[Design]:
        experiment = self.folder.experiment
        lattice = large_space(experiment.scenario, experiment.receiver.knobs)
        if lattice is None or self.scope.whole_grid or not self.folder.manifest.receiver.is_sampled:
            return experiment.designs(self.users)
        around = around_and_coarse(lattice, trials, experiment.assembly)
        return list(dict.fromkeys([*(row.design for row in earlier), *around]))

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
        carried = earlier if self.folder.manifest.repriced else []
        with self._stage(evaluator, "search", f"search with up to {evaluator.scenario.trials} designs"):
            problem = Problem.of(evaluator, prune=self.scope.prune)
            search = Search(problem, storage, self._study_name(evaluator.scenario))
            trials = search.run([row.design for row in carried], report, kept=_measured(carried))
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
