"""`dse tune` against the grid's best design."""

from benchmarks.common import PAPER_SCENARIOS, Options, lookup, show
from dse import load_scenario
from dse.search.gradient import SmoothLoss, confirm, descend
from dse.search.pareto import at_load, cheapest_within
from dse.statistics.experiment import Experiment


def run(options: Options) -> None:
    table = []
    for name in PAPER_SCENARIOS:
        grid = options.grid(name)
        for users in (4, 16, 64):
            rows = at_load(grid, users)
            with Experiment(load_scenario(name)) as experiment:
                smooth = SmoothLoss(experiment, users, rows[0].ideal_snr_db)
            for budget in (0.1, 0.5, 1.0):
                path = descend(smooth, budget)
                trials = confirm(path, smooth, lookup(rows), budget)
                best, found, alone = cheapest_within(rows, budget), cheapest_within(trials, budget), trials[0]
                assert best
                extra = f"{found.power_w / best.power_w - 1:+.1%}" if found else "none"
                table.append(
                    [
                        name,
                        users,
                        budget,
                        best.design,
                        alone.design,
                        f"{alone.power_w / best.power_w - 1:+.0%}",
                        f"{alone.loss_db - budget:+.2f}",
                        extra,
                        len(trials),
                    ]
                )
    show(
        [
            "scenario",
            "U",
            "budget",
            "grid's best",
            "gradient alone",
            "its power",
            "its loss − budget",
            "final power",
            "bit-true designs",
        ],
        table,
    )
