"""Simulating and deciding for all four scenarios."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dse.campaign.controller import BUDGETS_DB
from dse.campaign.exploration import explore
from dse.campaign.folder import default_path, open_run
from dse.campaign.manifest import MANIFEST, Kind, Manifest
from dse.campaign.progress import progress_bar
from dse.campaign.reproduction.claims import SHORT_NAMES, Claim, compare_claims
from dse.campaign.reproduction.decisions import Pick, Table, derive_baseline, pick_designs, sharpen
from dse.campaign.reproduction.outputs import write_paper_outputs
from dse.measurement.evaluator import Evaluator
from dse.measurement.results import power_model
from dse.measurement.system import Compute, System
from dse.receivers.design import Design
from dse.scenario import load_scenario
from dse.search.baseline import BASELINE_BUDGET_DB
from dse.search.pareto import at_load
from dse.simulation.blocks import Stream

_log = logging.getLogger(__name__)
# The paper's figures end well before this loss, and designs near an error floor take the most samples.
UNREACHABLE_DB = 3.5


@dataclass(frozen=True)
class Reproduction:
    path: Path
    claims: list[Claim]


def reproduce_paper(changes: Mapping[str, Any], out: str | Path | None, compute: Compute) -> Reproduction:
    """Run the four built-in scenarios with `changes`, reusing what is finished, and write the paper's results."""
    with (
        _systems(changes, compute) as systems,
        open_run(Manifest.describe("paper", systems["los_16qam"]), out) as folder,
    ):
        kept = folder.manifest.scenario
        tables: dict[tuple[str, int], Table] = {}
        runs: dict[str, tuple[Kind, Path]] = {}
        for name, system in systems.items():
            system.scenario = system.scenario.replace(precision_db=kept.precision_db)
            command, path = runs[name] = _home(system, folder.path / name)
            grid = explore(system, command, path).grid
            tables |= {(name, users): {row.design: row for row in at_load(grid, users)} for users in kept.users}

        with ExitStack() as locks, progress_bar("deciding on budgets", len(tables), True) as bar:
            counts = {
                name: locks.enter_context(open_run(Manifest.describe(command, systems[name]), path)).counts
                for name, (command, path) in runs.items()
            }

            def evaluator(name: str, users: int, stream: Stream = Stream.MAIN) -> Evaluator:
                return systems[name].evaluator(systems[name].reference(users, counts[name], stream))

            def refine(case: tuple[str, int], design: Design) -> None:
                sharpen(tables[case], evaluator(*case), [design], BASELINE_BUDGET_DB)

            baseline, undecided = derive_baseline(tables, refine)
            picks: list[Pick] = []
            for case, table in tables.items():
                picks += pick_designs(case[0], table, evaluator(*case), evaluator(*case, Stream.CONFIRM), BUDGETS_DB)
                bar.update(1)
        model = power_model(kept.power)
        claims = compare_claims(tables, picks, baseline, undecided, model)
        write_paper_outputs(folder.path, tables, picks, claims, baseline, model)
        folder.manifest.baseline = baseline and (int(baseline.q), int(baseline.k), baseline.antennas)
        folder.finish()
    return Reproduction(folder.path, claims)


@contextmanager
def _systems(changes: Mapping[str, Any], compute: Compute) -> Iterator[dict[str, System]]:
    first, *others = (load_scenario(name, **changes) for name in SHORT_NAMES)
    with System(first, compute) as system:
        yield {first.name: system} | {scenario.name: System(scenario, compute, system.engine) for scenario in others}


def _home(system: System, own: Path) -> tuple[Kind, Path]:
    """Return a finished run of this scenario under `runs/` that can be used as it is, or else `own`.

    The system takes that run's settings.
    """
    commands: tuple[Kind, ...] = () if (own / MANIFEST).exists() else ("grid", "study")
    for command in commands:
        path = default_path(Manifest.describe(command, system))
        if (path / "grid.csv").exists() and (stored := Manifest.read(path)).complete:
            theirs, ours = stored.scenario, system.scenario
            if (theirs.precision_db, theirs.power) == (ours.precision_db, ours.power):
                _log.info("Reusing %s.", path)
                system.scenario = ours.replace(trials=theirs.trials)
                return command, path
    system.scenario = system.scenario.replace(unreachable_db=UNREACHABLE_DB)
    return "grid", own
