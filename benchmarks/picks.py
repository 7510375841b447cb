"""Receivers' cheapest designs within three budgets, and the ratios of their power."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks.common import PAPER_SCENARIOS, Options
from dse import Design, Receiver, Result, Scenario, load_scenario
from dse.receivers.power import with_power
from dse.search.cheapest import measure_towards_cheapest
from dse.search.pareto import cheapest_within
from dse.statistics.experiment import Experiment

BUDGETS = (0.1, 0.5, 1.0)
SPREAD = ["geometric mean", "least", "most"]
PRUNED: dict[str, Any] = {"unreachable_db": 1.2, "precision_db": 0.05}


def flat_cases(options: Options, **settings: Any) -> list[Scenario]:
    """Return the nine scenarios that, with the three budgets, make 27 cases."""
    settings |= PRUNED | {"space": {"antennas": "232..256:4"}}
    return [
        load_scenario(name, users=users, channel=options.channel(name), **settings)
        for name, users in product(PAPER_SCENARIOS, (4, 16, 64))
    ]


class Picks:
    """One receiver's cheapest designs at one load.

    Args:
        overheads: Shares that are added to the equalizer's power. The cheapest designs are sought for each.
    """

    def __init__(self, scenario: Scenario, own: Receiver | None = None, overheads: Sequence[float] = (0,)) -> None:
        self._scenario = scenario
        self._own = own
        (self._users,) = scenario.users
        with Experiment(scenario, own) as experiment:
            evaluate = experiment.evaluator(self._users).evaluate
            designs = experiment.designs()

            def watts(overhead: float, design: Design) -> float:
                power = experiment.assembly.power(design, self._users)
                return power.total_w + overhead * power.equalizer_w

            self._rows = {
                row.design: row
                for overhead, budget in product(overheads, BUDGETS)
                for row in measure_towards_cheapest(evaluate, designs, partial(watts, overhead), budget)
            }

    def rows(self, coherence_samples: int | None = None, overhead: float = 0) -> list[Result]:
        rows = list(self._rows.values())
        if coherence_samples:
            with Experiment(self._scenario.replace(power={"coherence_samples": coherence_samples}), self._own) as new:
                rows = [with_power(row, new.assembly.power(row.design, self._users)) for row in rows]
        rows = [replace(row, power_w=row.power_w + overhead * row.eq_power_w) for row in rows]
        picked = [row for budget in BUDGETS if (row := cheapest_within(rows, budget))]
        assert len(picked) == len(BUDGETS), f"no design meets {BUDGETS[0]} dB"
        return picked


def savings(
    old: Sequence[Picks], new: Sequence[Picks], coherence_samples: int | None = None, overhead: float = 0
) -> list[float]:
    """Return the `SPREAD` of the old receiver's power over the new one's, which alone has the overhead."""
    before, after = (
        np.array([[row.power_w for row in case.rows(coherence_samples, share)] for case in cases])
        for cases, share in ((old, 0), (new, overhead))
    )
    ratios = before / after
    return [math.exp(np.log(ratios).mean()), ratios.min(), ratios.max()]


def times(ratios: Sequence[float]) -> list[str]:
    return [f"{ratio:.2f}×" for ratio in ratios]
