"""The guided search with 120 designs against the grid, in the paper's scenarios at every load."""

from benchmarks.common import PAPER_SCENARIOS, Options, grid_scenario, search, show
from dse.search.pareto import at_load
from dse.search.validation import validate
from dse.statistics.experiment import Experiment


def run(options: Options) -> None:
    table = []
    for name in PAPER_SCENARIOS:
        grid = options.grid(name)
        cells = []
        with Experiment(grid_scenario(name)) as experiment:
            for users in experiment.scenario.users:
                rows = at_load(grid, users)
                trials = search(experiment.evaluator(users), rows)
                cells.append(f"{validate(trials, rows).worst_extra_power_with_slack:.1%}")
        table.append([name, *cells])
    print("Worst extra power over budgets from 0.05 to 3 dB, with 0.02 dB of slack")
    show(["U", *map(str, experiment.scenario.users)], table)
