"""What the benchmark's sections share."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from optuna.storages import InMemoryStorage

from dse import Design, Result, Scenario, load_scenario, run_grid
from dse.campaign.reproduction.run import UNREACHABLE_DB
from dse.report.files import read_results
from dse.report.tables import format_table
from dse.search.optuna_search import Search
from dse.search.problem import Problem
from dse.search.storage import optuna_session
from dse.statistics.evaluator import Evaluator

PAPER_SCENARIOS = ("los_16qam", "los_qpsk", "nlos_qpsk")
Lookup = Callable[[Sequence[Design]], list[Result]]


@dataclass(frozen=True)
class Options:
    device: str
    grids: Path
    channels: str | None

    def channel(self, scenario: str) -> dict[str, str]:
        """Return the settings that put a built-in scenario on the given files."""
        return {"file": self.channels.format(scenario.split("_")[0])} if self.channels else {}

    def grid(self, name: str) -> list[Result]:
        """Return a built-in scenario's grid as `dse paper` computes it, and only once."""
        table = self.grids / name / "grid.csv"
        return read_results(table) if table.exists() else run_grid(grid_scenario(name), out=table.parent).grid


def grid_scenario(name: str) -> Scenario:
    return load_scenario(name, unreachable_db=UNREACHABLE_DB)


def lookup(rows: Sequence[Result]) -> Lookup:
    """Stand in for the evaluator, which gives a design the same result whoever asks."""
    table = {row.design: row for row in rows}
    return lambda designs: [table[design] for design in designs]


def search(evaluator: Evaluator, grid: Sequence[Result] = (), **settings: Any) -> list[Result]:
    """Search with changed settings. Given the grid, look the trials up in it."""
    problem = Problem.of(evaluator)
    evaluate = lookup(grid) if grid else problem.evaluate
    with optuna_session(None):
        problem = replace(problem, scenario=problem.scenario.replace(**settings), evaluate=evaluate)
        return Search(problem, InMemoryStorage(), "benchmark").run()


def best_seconds(action: Callable[[], object], repeats: int = 3) -> float:
    action()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def show(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(format_table(header, rows, left=1) + "\n", flush=True)
