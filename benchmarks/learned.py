"""The paper receiver's power over the learned one's, with and without the preprocessing."""

from collections import defaultdict
from itertools import product

import numpy as np

from benchmarks.common import PAPER_SCENARIOS, Options, show
from dse import Design, Scenario, load_scenario
from dse.measurement.experiment import Experiment
from dse.receivers.power import with_price
from dse.search.pareto import cheapest_within

_BUDGETS = (0.1, 0.5, 1.0)
_COHERENCE_SAMPLES = (None, 100_000, 10_000, 1_000)
_DESIGNS = [Design(q, k, b) for q, k, b in product(range(1, 8), range(1, 7), (232, 244, 256)) if abs(q - k) <= 2]


def _least_watts(scenario: Scenario) -> list[list[float]]:
    """Return [coherence length, budget]."""
    (users,), table = scenario.users, []
    with Experiment(scenario) as experiment:
        rows = experiment.evaluator(users).evaluate(_DESIGNS)
    for samples in _COHERENCE_SAMPLES:
        with Experiment(scenario.replace(power={"coherence_samples": samples})) as experiment:
            priced = [with_price(row, experiment.assembly.price(row.design, users)) for row in rows]
        table.append([row.power_w if (row := cheapest_within(priced, budget)) else np.nan for budget in _BUDGETS])
    return table


def run(options: Options) -> None:
    for pilots in ("ideal", "quantized"):
        ratios = defaultdict(list)
        for name, users in product(PAPER_SCENARIOS, (4, 16, 64)):
            channel = {"file": options.channels.format(name.split("_")[0])} if options.channels else {}
            scenario = load_scenario(name, users=users, pilots=pilots, unreachable_db=1.2, channel=channel)
            ratios[name].append(np.divide(_least_watts(scenario), _least_watts(scenario.replace(receiver="learned"))))
        show(
            [f"{pilots} pilots, at 0.1 / 0.5 / 1 dB", "U = 4", "U = 16", "U = 64"],
            [[name, *(" / ".join(f"{r:.2f}" for r in load[0]) for load in loads)] for name, loads in ratios.items()],
        )
        by_length = np.moveaxis(np.array(list(ratios.values())), 2, 0)
        show(
            ["coherence samples", "geometric mean", "least"],
            [
                [samples or "not counted", f"{np.exp(np.log(some).mean()):.2f}", f"{some.min():.2f}"]
                for samples, some in zip(_COHERENCE_SAMPLES, by_length, strict=True)
            ],
        )
