"""Simulating and deciding for all four scenarios."""

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from dse.campaign.controller import BUDGETS_DB
from dse.campaign.description import describe
from dse.campaign.exploration import Scope, explore
from dse.campaign.folder import RunFolder, open_run
from dse.campaign.manifest import SAMPLES_VERSION, Kind, Manifest
from dse.campaign.naming import run_path
from dse.campaign.progress import progress_bar
from dse.campaign.reproduction.claims import SHORT_NAMES, Claim, compare_claims
from dse.campaign.reproduction.decisions import Case, Pick, Table, Tables, derive_baseline, pick_designs, sharpen
from dse.campaign.reproduction.outputs import write_paper_outputs
from dse.compute.settings import Compute
from dse.environment.block_layout import Stream
from dse.receivers.design import Design
from dse.scenario import load_scenario
from dse.scenario.ofdm import require_flat
from dse.scenario.stored_run import MANIFEST
from dse.search.cheapest import BASELINE_BUDGET_DB
from dse.search.pareto import at_load
from dse.statistics.experiment import Experiment

_log = logging.getLogger(__name__)
# The paper's figures end well before this loss, and designs near an error floor take the most samples.
UNREACHABLE_DB = 3.5
_COMMANDS_WITH_A_GRID: tuple[Kind, ...] = ("grid", "study")


class _Decisions(NamedTuple):
    baseline: Design | None
    undecided: list[Design]  # candidates up to the baseline whose intervals straddle its budget
    picks: list[Pick]  # the adaptive designs


def reproduce_paper(changes: Mapping[str, Any], out: str | Path | None, compute: Compute) -> tuple[Path, list[Claim]]:
    """Run the four built-in scenarios with `changes`, reusing what is finished, and write the paper's results."""
    first, *others = (load_scenario(name, **changes) for name in SHORT_NAMES)
    require_flat(first, "the paper", "`dse adaptivity` has its system with OFDM.")
    with Experiment(first, compute=compute) as leader, ExitStack() as locks:
        experiments = [leader, *(Experiment(scenario, None, compute, leader.workers) for scenario in others)]
        # The baseline is derived over all scenarios, so they keep the same loads.
        hopeless = {users for experiment in experiments for users in experiment.hopeless_loads()}
        loads = [users for users in leader.scenario.users if users not in hopeless]

        folder = locks.enter_context(open_run("paper", leader.changed(users=loads), out))
        folder.renew_samples()
        folder.manifest.complete = False
        folder.manifest.write(folder.path)

        grid_folders: dict[str, RunFolder] = {}
        tables: dict[Case, Table] = {}
        for name, experiment in zip(SHORT_NAMES, experiments, strict=True):
            kept = experiment.changed(users=loads, precision_db=folder.manifest.scenario.precision_db)
            grid_folders[name] = locks.enter_context(_open_grid_folder(kept, folder.path / name))
            grid_folders[name].renew_samples()
            grid = explore(grid_folders[name], Scope()).grid
            for users in loads:
                tables[Case(name, users)] = {row.design: row for row in at_load(grid, users)}

        baseline, undecided, picks = _decide(tables, grid_folders)
        claims = compare_claims(tables, picks, baseline, undecided, leader.assembly.power)
        folder.manifest.baseline = (int(baseline.q), int(baseline.k), baseline.antennas) if baseline else None
        with folder.finishing():
            write_paper_outputs(folder, tables, picks, claims, baseline)
    return folder.path, claims


def _open_grid_folder(experiment: Experiment, inner: Path) -> AbstractContextManager[RunFolder]:
    """Open the run for a scenario's grid and counts: a finished one under `runs/` that fits, or else `inner`."""
    if not (inner / MANIFEST).exists():
        for command in _COMMANDS_WITH_A_GRID:
            path = run_path(describe(command, experiment), None)
            if not (path / "grid.csv").exists():
                continue
            stored = Manifest.read(path)
            if _is_reusable(stored, experiment.scenario.precision_db):
                _log.info("Reusing %s.", path)
                return open_run(command, experiment.changed(trials=stored.scenario.trials), path)
    return open_run("grid", experiment.changed(unreachable_db=UNREACHABLE_DB), inner)


def _is_reusable(stored: Manifest, precision_db: float) -> bool:
    return (
        stored.complete
        and stored.samples_version == SAMPLES_VERSION
        and not stored.left_out_loads
        and stored.scenario.precision_db == precision_db
    )


def _decide(tables: Tables, grid_folders: Mapping[str, RunFolder]) -> _Decisions:
    def refine(case: Case, design: Design) -> None:
        with grid_folders[case.scenario].evaluator(case.users) as main:
            sharpen(tables[case], main, [design], BASELINE_BUDGET_DB)

    with progress_bar("deciding on budgets") as bar:
        baseline, undecided = derive_baseline(tables, refine)
        picks: list[Pick] = []
        for case, table in tables.items():
            folder = grid_folders[case.scenario]
            with folder.evaluator(case.users) as main, folder.evaluator(case.users, Stream.CONFIRM) as fresh:
                picks += pick_designs(case.scenario, table, main, fresh, BUDGETS_DB)
            bar.advance(1 / len(tables))
    return _Decisions(baseline, undecided, picks)
