"""The study and the grid: all loads of a scenario, from the settings to a folder of results."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from optuna.storages import BaseStorage

from dse.campaign.description import describe
from dse.campaign.folder import RunFolder, open_run, run_path
from dse.campaign.manifest import MANIFEST, Kind, Manifest, short_hash
from dse.campaign.outputs import Outputs
from dse.campaign.progress import Bar, load_weights, progress_bar
from dse.campaign.runs import Run, stored_run, write_tables
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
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
from dse.search.validation import Validation, validate
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment, warn_if_imprecise
from dse.statistics.meter import Meter

_log = logging.getLogger(__name__)
_Row = TypeVar("_Row", Result, Validation, CurvePoint)
FollowUp = Callable[[Evaluator, list[Result]], object]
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
    with (
        Experiment(load_scenario(scenario), receiver, compute, environment=environment) as experiment,
        optuna_session(storage),
    ):
        return explore(experiment, "study", out, with_grid=validate, storage_url=storage, progress=progress)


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
    with Experiment(load_scenario(scenario), receiver, compute, environment=environment) as experiment:
        return explore(experiment, "grid", out, progress=progress)


def explore(
    experiment: Experiment,
    command: Kind,
    out: str | Path | None,
    *,
    with_grid: bool = True,
    storage_url: str | None = None,
    progress: bool = True,
    follow_up: FollowUp | None = None,
) -> Run:
    """`follow_up` gets each load's evaluator and grid while its channels are at hand, and may extend the counts."""
    storage = open_database(storage_url) if storage_url else None
    wanted = describe(command, experiment)
    path = run_path(wanted, out)
    _check_loads(experiment, wanted, path)
    with open_run(wanted, path, experiment, borrow_counts=out is None) as folder:
        manifest, kept = folder.manifest, folder.manifest.scenario
        experiment = experiment.changed(users=kept.users, precision_db=kept.precision_db, trials=kept.trials)
        run = _results_so_far(folder, experiment)
        with_grid = with_grid or bool(run.grid)  # one that is there must follow a new precision
        manifest.complete &= not run.missing_loads and (bool(run.grid) or not with_grid)
        if folder.has_old_samples and (follow_up or not manifest.complete):
            folder.renew_samples()
            run = _results_so_far(folder, experiment)
        write_tables(run)
        manifest.storage = storage_url and without_passwords(storage_url)
        manifest.write(path)
        outputs = Outputs(run, manifest, partial(_max_power_w, experiment))
        if not manifest.complete:
            _log.info("Watch the Fronts tab fill with: %s", tensorboard_command(path))
        if not folder.has_old_samples:
            storage = (storage or open_journal(path / "optuna.journal")) if command == "study" else None
            weights = load_weights(kept.users)
            with progress_bar(kept.name, progress) as bar:
                for users in sorted(weights, key=weights.__getitem__):  # the quick ones first
                    load = _Load(experiment, folder, outputs, users, bar, weights[users])
                    run = load.explored(run, storage, with_grid, follow_up)
                    write_tables(run)
                    outputs.show_loads(run)
        outputs.finish()
        folder.finish()
    warn_if_imprecise(run.rows, kept)
    return run


def _max_power_w(experiment: Experiment, users: int) -> float:
    watts = (experiment.assembly.power(design, users).total_w for design in experiment.designs())
    return max(filter(math.isfinite, watts), default=math.inf)


def _check_loads(experiment: Experiment, wanted: Manifest, path: Path) -> None:
    """Before a folder is made, the workers must start, and the ideal receiver must cope with the loads."""
    if not (path / MANIFEST).exists() or (experiment.has_named_loads and Manifest.read(path).left_out_loads):
        wanted.left_out_loads = experiment.hopeless_loads()
    else:
        wanted.left_out_loads = Manifest.read(path).left_out_loads


def _results_so_far(folder: RunFolder, experiment: Experiment) -> Run:
    """Return the folder's rows at today's prices. They stand until their load is done again."""
    try:
        run = stored_run(folder.path, folder.manifest)
    except InputError:  # the counts will restore them
        manifest = folder.manifest
        return Run(folder.path, manifest.scenario, receiver=manifest.receiver.name, environment=manifest.environment)

    def with_todays_power(rows: Sequence[Result]) -> list[Result]:
        return [with_power(row, experiment.assembly.power(row.design, row.users)) for row in rows]

    run = replace(run, trials=with_todays_power(run.trials), grid=with_todays_power(run.grid))
    return replace(run, validation=[v for load in run.scenario.users for v in _validation(run, load, folder.manifest)])


def _validation(run: Run, users: int, manifest: Manifest) -> list[Validation]:
    trials, grid = at_load(run.trials, users), at_load(run.grid, users)
    seconds = [manifest.seconds.get(f"{users}/{part}", 0.0) for part in ("search", "grid", "shared")]
    return [validate(trials, grid, *seconds)] if trials and grid else []


@dataclass(frozen=True)
class _Load:
    """The work on one load."""

    experiment: Experiment
    folder: RunFolder
    outputs: Outputs
    users: int
    bar: Bar
    weight: float

    def explored(self, run: Run, storage: BaseStorage | None, with_grid: bool, follow_up: FollowUp | None) -> Run:
        """Return the run with this load's results in place of any earlier ones."""
        search_share = 0.0 if storage is None else _SEARCH_SHARE if with_grid else 1.0
        with self.experiment.evaluator(self.users, self.folder.counts) as evaluator:
            if storage:
                trials = self._search(evaluator, storage, at_load(run.trials, self.users), search_share)
                run = replace(run, trials=self._replacing(run.trials, trials))
            if with_grid:
                run = replace(run, grid=self._replacing(run.grid, self._grid(evaluator, 1 - search_share)))
            if not (self.folder.manifest.repriced and any(point.users == self.users for point in run.curves)):
                run = replace(run, curves=self._replacing(run.curves, self._curves(evaluator, run)))
            if follow_up:
                follow_up(evaluator, at_load(run.grid, self.users))
        return replace(
            run, validation=self._replacing(run.validation, _validation(run, self.users, self.folder.manifest))
        )

    def _replacing(self, rows: Sequence[_Row], new: Sequence[_Row]) -> list[_Row]:
        lower = [row for row in rows if row.users < self.users]
        return lower + list(new) + [row for row in rows if row.users > self.users]

    def _stage(self, evaluator: Evaluator, name: str, text: str) -> AbstractContextManager[None]:
        self.bar.text = f"U = {self.users}, {text}"
        return self.folder.timed(f"{self.users}/{name}", lambda: evaluator.counter.simulated)

    def _progress(self, share: float) -> Callable[[float], None]:
        return lambda part: self.bar.advance(self.weight * share * part)

    def _grid(self, evaluator: Evaluator, share: float) -> list[Result]:
        designs = self.experiment.designs()
        with self._stage(evaluator, "grid", f"grid of {len(designs):,} designs"):
            return evaluator.evaluate(designs, progress=self._progress(share))

    def _search(
        self, evaluator: Evaluator, storage: BaseStorage, earlier: Sequence[Result], share: float
    ) -> list[Result]:
        scenario, manifest = evaluator.scenario, self.folder.manifest
        meter = Meter([self.users], evaluator.counter, self._progress(0.1 * share))
        with self._stage(evaluator, "shared", "ideal receiver"), meter.step([self.users], 1.0):
            evaluator.measure_ideal()
        # Trials hold objective values, so another precision or power model needs another Optuna study.
        name = f"{scenario.name}-U{self.users}-{short_hash([scenario.precision_db, manifest.power_identity, manifest.run_id])}"
        carried = [row.design for row in earlier] if manifest.repriced else []
        advance = self._progress(0.9 * share)

        def report(trials: list[Result], added: float) -> None:
            advance(added)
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
