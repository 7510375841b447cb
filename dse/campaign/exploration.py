"""The study and the grid: all loads of a scenario, from the settings to a folder of results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from optuna.storages import BaseStorage
from tqdm.auto import tqdm

from dse.campaign.folder import RunFolder, open_run
from dse.campaign.manifest import Kind, Manifest, short_hash
from dse.campaign.outputs import BerCurves, write_outputs
from dse.campaign.progress import progress_bar
from dse.measurement.evaluator import Evaluator
from dse.measurement.results import Result
from dse.measurement.system import Compute, System, warn_if_imprecise
from dse.redaction import without_passwords
from dse.report.files import read_results
from dse.report.tables import CLOSING_BUDGETS_DB
from dse.scenario import Scenario, load_scenario
from dse.search.optuna_search import Search
from dse.search.pareto import at_load, cheapest_within, pareto_front
from dse.search.space import design_space
from dse.search.storage import open_database, open_journal, optuna_session
from dse.search.validation import Validation, validate

# With more values of B′ than this, a search meets too few of them to prepare them all.
_PREPARED_WIDTHS = 32


@dataclass(frozen=True)
class Run:
    """A finished study or grid. `front` is the search's, or the grid's where there was no search."""

    path: Path
    scenario: Scenario
    trials: list[Result] = field(default_factory=list, repr=False)
    grid: list[Result] = field(default_factory=list, repr=False)
    validation: list[Validation] = field(default_factory=list, repr=False)

    @property
    def front(self) -> list[Result]:
        return pareto_front(self.trials or self.grid)


def run_study(
    scenario: str | Path | Scenario,
    *,
    out: str | Path | None = None,
    validate: bool = True,
    storage: str | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> Run:
    """Search each load with Optuna, and check the search against the grid. The same call resumes.

    Args:
        out: The run's folder, by default `runs/<scenario>-<hash of its settings>`.
        validate: Whether to evaluate the exhaustive grid too.
        storage: A database URL for the Optuna studies, in place of a journal file in the folder.
        progress: Whether to show progress bars.
    """
    with System(load_scenario(scenario), compute) as system, optuna_session(storage):
        return explore(system, "study", out, with_grid=validate, storage_url=storage, progress=progress)


def run_grid(
    scenario: str | Path | Scenario,
    *,
    out: str | Path | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> Run:
    """Evaluate every design of the scenario's space at each load. The same call resumes."""
    with System(load_scenario(scenario), compute) as system:
        return explore(system, "grid", out, progress=progress)


def explore(
    system: System,
    command: Kind,
    out: str | Path | None,
    *,
    with_grid: bool = True,
    storage_url: str | None = None,
    progress: bool = True,
) -> Run:
    storage = open_database(storage_url) if storage_url else None
    # Before a folder is made: the engine must start, and the ideal receiver must cope with the highest load.
    hardest = system.reference(system.scenario.users[-1])
    if hardest.guess.ideal_snr_db == math.inf:
        hardest.ideal_on(hardest.rules.first_stage)
    with open_run(Manifest.describe(command, system), out) as folder:
        system.scenario = scenario = folder.manifest.scenario
        folder.manifest.storage = storage_url and without_passwords(storage_url)
        # A grid that is already there must follow a new precision or power model.
        with_grid = with_grid or (folder.path / "grid.csv").exists()
        if command == "study":
            storage = storage or open_journal(folder.path / "optuna.journal")
        run, curves = Run(folder.path, scenario), {}
        search_share = 0.0 if storage is None else 0.6 if with_grid else 1.0
        with progress_bar(scenario.name, len(scenario.users), progress) as bar:
            for users in scenario.users:
                reference = system.reference(users, folder.counts)
                if storage:
                    evaluator = system.evaluator(reference, "search")
                    run.trials.extend(_search(evaluator, folder, storage, bar, search_share))
                if with_grid:
                    evaluator = system.evaluator(reference, "grid")
                    run.grid.extend(_grid(evaluator, folder, bar, 1 - search_share))
                if storage and with_grid:
                    seconds = [
                        folder.manifest.seconds.get(f"{users}/{part}", 0.0) for part in ("search", "grid", "shared")
                    ]
                    run.validation.append(validate(at_load(run.trials, users), at_load(run.grid, users), *seconds))
                curves[users] = _ber_curves(
                    evaluator, at_load(run.grid or run.trials, users), simulate=not folder.manifest.repriced
                )
        write_outputs(folder.path, scenario, run.trials, run.grid, run.validation, curves)
        folder.finish()
    warn_if_imprecise(run.grid or run.trials, scenario)
    return run


def _grid(evaluator: Evaluator, folder: RunFolder, bar: tqdm, weight: float) -> list[Result]:
    designs = design_space(evaluator.scenario)
    bar.set_postfix_str(f"U = {evaluator.users}, grid of {len(designs):,} designs")
    with folder.timed(f"{evaluator.users}/grid", lambda: evaluator.counter.simulated):
        return evaluator.evaluate(designs, progress=lambda done: bar.update(done * weight / len(designs)))


def _search(evaluator: Evaluator, folder: RunFolder, storage: BaseStorage, bar: tqdm, weight: float) -> list[Result]:
    scenario, users, reference = evaluator.scenario, evaluator.users, evaluator.reference
    trials = min(scenario.trials, len(design_space(scenario)))
    bar.set_postfix_str(f"U = {users}, controls")
    with folder.timed(f"{users}/shared", lambda: reference.counter.simulated):
        widths = scenario.active_antennas
        worthwhile = len(widths) <= min(_PREPARED_WIDTHS, trials / 2) and not folder.manifest.repriced
        evaluator.prepare(widths if worthwhile else (), lambda done: bar.update(done * weight / 2 / len(widths)))
    weight /= 2 if worthwhile else 1
    earlier = folder.path / "trials.csv"
    carried = at_load(read_results(earlier), users) if folder.manifest.repriced and earlier.exists() else []
    # Trials hold objective values, so another precision or power model needs another Optuna study.
    pricing = short_hash([scenario.precision_db, scenario.power.model_dump(), folder.manifest.run_id])
    bar.set_postfix_str(f"U = {users}, search with {trials} designs")
    with folder.timed(f"{users}/search", lambda: evaluator.counter.simulated):
        search = Search(
            scenario, users, evaluator.evaluate, evaluator.guess, storage, f"{scenario.name}-U{users}-{pricing}"
        )
        return search.run([row.design for row in carried], lambda done: bar.update(done * weight / trials))


def _ber_curves(evaluator: Evaluator, rows: Sequence[Result], *, simulate: bool) -> BerCurves:
    if evaluator.scenario.evaluator == "analytic":
        return {}
    picks = [row.design for budget in CLOSING_BUDGETS_DB if (row := cheapest_within(rows, budget))]
    curves = {str(design or "ideal"): evaluator.ber_curve(design, simulate=simulate) for design in (None, *picks)}
    return {name: curve for name, curve in curves.items() if curve[0]}
