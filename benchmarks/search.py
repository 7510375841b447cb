"""The guided search with 120 designs against the grid, in the paper's scenarios at every load."""

from benchmarks.common import PAPER_SCENARIOS, Options, grid_scenario, lookup, search, show
from dse.measurement.system import System
from dse.search.pareto import at_load
from dse.search.validation import validate


def run(options: Options) -> None:
    table = []
    for name in PAPER_SCENARIOS:
        grid, cells = options.grid(name), []
        with System(grid_scenario(name)) as system:
            for users in system.scenario.users:
                rows = at_load(grid, users)
                trials = search(system.scenario, system.evaluator(system.reference(users)), lookup(rows))
                cells.append(f"{validate(trials, rows).worst_extra_power_with_slack:.1%}")
        table.append([name, *cells])
    print("Worst extra power over budgets from 0.05 to 3 dB, with 0.02 dB of slack")
    show(["U", *map(str, system.scenario.users)], table)
