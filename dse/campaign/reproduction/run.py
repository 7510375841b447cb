"""Simulating and deciding for all four scenarios."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dse.campaign.controller import BUDGETS_DB
from dse.campaign.description import describe
from dse.campaign.exploration import explore
from dse.campaign.folder import open_run, run_path
from dse.campaign.manifest import MANIFEST, SAMPLES_VERSION, Kind, Manifest
from dse.campaign.progress import progress_bar
from dse.campaign.reproduction.claims import SHORT_NAMES, Claim, compare_claims
from dse.campaign.reproduction.decisions import Pick, Table, derive_baseline, pick_designs, sharpen, sharpen_hopeful
from dse.campaign.reproduction.outputs import write_paper_outputs
from dse.compute.settings import Compute
from dse.environment.block_layout import Stream
from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.scenario import load_scenario
from dse.search.baseline import BASELINE_BUDGET_DB
from dse.search.pareto import at_load
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment

_log = logging.getLogger(__name__)
# The paper's figures end well before this loss, and designs near an error floor take the most samples.
UNREACHABLE_DB = 3.5


class _Home(NamedTuple):
    """The run that holds one scenario's grid and counts."""

    experiment: Experiment
    command: Kind
    path: Path


def reproduce_paper(changes: Mapping[str, Any], out: str | Path | None, compute: Compute) -> tuple[Path, list[Claim]]:
    """Run the four built-in scenarios with `changes`, reusing what is finished, and write the paper's results."""
    with _experiments(changes, compute) as experiments:
        wanted = describe("paper", experiments["los_16qam"])
        with open_run(wanted, run_path(wanted, out), experiments["los_16qam"]) as folder:
            folder.renew_samples()
            folder.manifest.complete = False
            folder.manifest.write(folder.path)
            kept = folder.manifest.scenario
            homes = {
                name: _home(experiment.changed(precision_db=kept.precision_db), folder.path / name)
                for name, experiment in experiments.items()
            }
            tables: dict[tuple[str, int], Table] = {}
            for name, home in homes.items():
                grid = explore(home.experiment, home.command, home.path, follow_up=_count_ahead).grid
                tables |= {(name, users): {row.design: row for row in at_load(grid, users)} for users in kept.users}
            baseline, undecided, picks = _decide(tables, homes)
            power_of = experiments["los_16qam"].assembly.power
            claims = compare_claims(tables, picks, baseline, undecided, power_of)
            write_paper_outputs(folder.path, tables, picks, claims, baseline, power_of)
            folder.manifest.baseline = baseline and (int(baseline.q), int(baseline.k), baseline.antennas)
            folder.finish()
    return folder.path, claims


def _count_ahead(evaluator: Evaluator, grid: list[Result]) -> None:
    """Store the counts that the picks will need, so that their channels are not made twice."""
    sharpen_hopeful({row.design: row for row in grid}, evaluator, BUDGETS_DB)


def _decide(
    tables: Mapping[tuple[str, int], Table], homes: Mapping[str, _Home]
) -> tuple[Design | None, list[Design], list[Pick]]:
    """Return the baseline, the designs up to it that stay undecided, and the adaptive designs."""
    with ExitStack() as locks, progress_bar("deciding on budgets") as bar:
        counts = {
            name: locks.enter_context(open_run(describe(command, experiment), path, experiment)).counts
            for name, (experiment, command, path) in homes.items()
        }

        def evaluator(name: str, users: int, stream: Stream = Stream.MAIN) -> Evaluator:
            return homes[name].experiment.evaluator(users, counts[name], stream)

        def refine(case: tuple[str, int], design: Design) -> None:
            with evaluator(*case) as main:
                sharpen(tables[case], main, [design], BASELINE_BUDGET_DB)

        baseline, undecided = derive_baseline(tables, refine)
        picks: list[Pick] = []
        for case, table in tables.items():
            with evaluator(*case) as main, evaluator(*case, Stream.CONFIRM) as fresh:
                picks += pick_designs(case[0], table, main, fresh, BUDGETS_DB)
            bar.advance(1 / len(tables))
    return baseline, undecided, picks


@contextmanager
def _experiments(changes: Mapping[str, Any], compute: Compute) -> Iterator[dict[str, Experiment]]:
    first, *others = (load_scenario(name, **changes) for name in SHORT_NAMES)
    with Experiment(first, compute=compute) as leader:
        experiments = {first.name: leader} | {s.name: Experiment(s, None, compute, leader.workers) for s in others}
        # The baseline is derived over all scenarios, so they keep the same loads.
        hopeless = {users for experiment in experiments.values() for users in experiment.hopeless_loads()}
        loads = [users for users in leader.scenario.users if users not in hopeless]
        yield {name: experiment.changed(users=loads) for name, experiment in experiments.items()}


def _home(experiment: Experiment, own: Path) -> _Home:
    """Return a finished run of this scenario under `runs/` that can be used as it is, or else `own`."""
    commands: tuple[Kind, ...] = () if (own / MANIFEST).exists() else ("grid", "study")
    for command in commands:
        path = run_path(describe(command, experiment), None)
        if (path / "grid.csv").exists() and (stored := Manifest.read(path)).complete:
            usable = stored.samples_version == SAMPLES_VERSION and not stored.left_out_loads
            if usable and stored.scenario.precision_db == experiment.scenario.precision_db:
                _log.info("Reusing %s.", path)
                return _Home(experiment.changed(trials=stored.scenario.trials), command, path)
    return _Home(experiment.changed(unreachable_db=UNREACHABLE_DB), "grid", own)
