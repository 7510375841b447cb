"""`dse tune` against the grid's best design."""

import time
from itertools import product

from benchmarks.common import PAPER_SCENARIOS, Options, lookup, show
from dse import load_scenario
from dse.search.confirmation import best_within, confirm
from dse.search.gradient import Budget, descend
from dse.search.pareto import at_load
from dse.search.training_loss import TrainingLoss
from dse.statistics.experiment import Experiment


def run(options: Options) -> None:
    table = []
    good = 0
    exact = 0
    for name in PAPER_SCENARIOS:
        grid = options.grid(name)
        scenario = load_scenario(name)
        for users, budget in product((4, 16, 64), map(Budget, (0.1, 0.5, 1.0))):
            rows = at_load(grid, users)
            began = time.process_time()
            with Experiment(scenario) as experiment:
                loss = TrainingLoss(experiment, users, experiment.evaluator(users).ideal.snr_db)
                descent = descend(loss, budget)
            seconds = time.process_time() - began
            trials = confirm(descent, budget, lookup(rows), loss.power_w, scenario.precision_db)
            best = best_within(rows, budget)
            found = best_within(trials, budget)
            alone = trials[0]
            assert best
            good += alone.loss_db <= budget.loss_db + 0.02 and alone.power_w <= 1.05 * best.power_w
            exact += found == best
            table.append(
                {
                    "scenario": name,
                    "U": users,
                    "budget": budget.loss_db,
                    "grid's best": best.design,
                    "gradient alone": alone.design,
                    "its power": f"{alone.power_w / best.power_w - 1:+.1%}",
                    "its loss − budget": f"{alone.loss_db - budget.loss_db:+.3f}",
                    "its CPU time/s": f"{seconds:.1f}",
                    "final power": f"{found.power_w / best.power_w - 1:+.1%}" if found else "none",
                    "confirmed": len(trials),
                }
            )
    show(list(table[0]), [list(row.values()) for row in table])
    print(f"The gradient alone is within the budget plus 0.02 dB and 5% of the power in {good} of {len(table)} cases.")
    print(f"The result is the grid's best design in {exact}.")
