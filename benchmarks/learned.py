"""The paper receiver's power over the learned one's, which of its parts saves it, and what preprocessing leaves."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from benchmarks.common import PAPER_SCENARIOS, Options, show
from dse import Design, Receiver, Result, Scenario, load_estimator, load_scenario
from dse.nn import WienerEstimator
from dse.receivers.power import with_power
from dse.search.cheapest import measure_towards_cheapest
from dse.search.pareto import cheapest_within
from dse.statistics.experiment import Experiment

_BUDGETS = (0.1, 0.5, 1.0)
_CASES = list(product(PAPER_SCENARIOS, (4, 16, 64)))
_COHERENCE_SAMPLES = (100_000, 30_000, 10_000, 3_000, 2_000, 1_000, 500)
_UNQUANTIZED = Design(math.inf, math.inf, 256)
# The scenario's receiver, and the part that replaces its own.
_RECEIVERS = {
    "paper": ("paper", None),
    "learned": ("learned", None),
    "only the estimator": ("paper", Receiver("estimator", estimator=lambda: load_estimator())),
    "only the equalizer": ("tuned", None),
    "Wiener in place of the network": ("learned", Receiver("wiener", estimator=lambda: WienerEstimator())),
}


class _Picks:
    """One receiver's cheapest designs in one case."""

    def __init__(self, scenario: Scenario, name: str) -> None:
        base, self._own = _RECEIVERS[name]
        self._scenario, (self._users,) = scenario.replace(receiver=base), scenario.users
        with Experiment(self._scenario, self._own) as experiment:
            evaluate, designs = experiment.evaluator(self._users).evaluate, experiment.designs()

            def watts(design: Design) -> float:
                return experiment.assembly.power(design, self._users).total_w

            self._rows = [row for b in _BUDGETS for row in measure_towards_cheapest(evaluate, designs, watts, b)]
            self.unquantized_db = evaluate([_UNQUANTIZED])[0].loss_db if name == "learned" else math.nan

    def rows(self, coherence_samples: int | None = None) -> Iterator[Result]:
        with Experiment(self._scenario.replace(power={"coherence_samples": coherence_samples}), self._own) as powered:
            rows = [with_power(row, powered.assembly.power(row.design, self._users)) for row in self._rows]
        for budget in _BUDGETS:
            row = cheapest_within(rows, budget)
            assert row, f"no design meets {budget} dB"
            yield row

    def watts(self, coherence_samples: int | None = None) -> list[float]:
        return [row.power_w for row in self.rows(coherence_samples)]


def _summary(paper: Sequence[_Picks], other: Sequence[_Picks], coherence_samples: int | None = None) -> list[str]:
    old, new = (np.array([case.watts(coherence_samples) for case in cases]) for cases in (paper, other))
    ratios = old / new
    return [f"{value:.2f}×" for value in (np.exp(np.log(ratios).mean()), ratios.min(), ratios.max())]


def _compare(scenarios: Sequence[Scenario], others: Sequence[str]) -> None:
    paper, learned = [], []
    for scenario in scenarios:
        paper.append(_Picks(scenario, "paper"))
        learned.append(_Picks(scenario, "learned"))
        table = [
            [
                f"{budget} dB",
                old.design,
                new.design,
                f"{old.power_w / new.power_w:.2f}×",
                f"{new.loss_db:.2f} ± {new.loss_ci_db:.2f}",
                f"{new.loss_db - learned[-1].unquantized_db:.2f}",
            ]
            for budget, old, new in zip(_BUDGETS, paper[-1].rows(), learned[-1].rows(), strict=True)
        ]
        case = f"{scenario.name}, U = {scenario.users[0]}, {scenario.pilots} pilots"
        show([case, "paper", "learned", "saving", "its loss", "against itself unquantized"], table)
    spread = ["geometric mean", "least", "most"]
    lengths = (None, *_COHERENCE_SAMPLES)
    show(["coherence samples", *spread], [[n or "not counted", *_summary(paper, learned, n)] for n in lengths])
    for name in others:
        cases = [_Picks(scenario, name) for scenario in scenarios]
        show([name, *spread], [[n or "not counted", *_summary(paper, cases, n)] for n in lengths[:4]])


def run(options: Options) -> None:
    for pilots in ("ideal", "quantized"):
        scenarios = [
            load_scenario(
                name,
                users=users,
                pilots=pilots,
                unreachable_db=1.2,
                precision_db=0.05,
                space={"antennas": "232..256:4"},
                channel=options.channel(name),
            )
            for name, users in _CASES
        ]
        _compare(scenarios, list(_RECEIVERS)[2:] if pilots == "ideal" else ())
