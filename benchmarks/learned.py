"""The paper receiver's power over the learned one's, which of its parts saves it, and what preprocessing leaves."""

import math
from collections.abc import Sequence

from benchmarks.common import Options, show
from benchmarks.picks import BUDGETS, SPREAD, Picks, flat_cases, savings, times
from dse import Design, Receiver, Scenario, evaluate_designs, load_estimator
from dse.nn import WienerEstimator

_COHERENCE_SAMPLES = (100_000, 30_000, 10_000, 3_000, 2_000, 1_000, 500)
_UNQUANTIZED = Design(math.inf, math.inf, 256)
# The scenario's receiver, and the part that replaces its own.
_RIVALS = {
    "only the estimator": ("paper", Receiver("estimator", estimator=lambda: load_estimator())),
    "only the equalizer": ("tuned", None),
    "Wiener in place of the network": ("learned", Receiver("wiener", estimator=lambda: WienerEstimator())),
}


def _compare(scenarios: Sequence[Scenario], others: Sequence[str]) -> None:
    paper = []
    learned = []
    for scenario in scenarios:
        paper.append(Picks(scenario))
        learned.append(Picks(scenario.replace(receiver="learned")))
        (unquantized,) = evaluate_designs(scenario.replace(receiver="learned"), [_UNQUANTIZED])
        table = [
            [
                f"{budget} dB",
                old.design,
                new.design,
                f"{old.power_w / new.power_w:.2f}×",
                f"{new.loss_db:.2f} ± {new.loss_ci_db:.2f}",
                f"{new.loss_db - unquantized.loss_db:.2f}",
            ]
            for budget, old, new in zip(BUDGETS, paper[-1].rows(), learned[-1].rows(), strict=True)
        ]
        case = f"{scenario.name}, U = {scenario.users[0]}, {scenario.pilots} pilots"
        show([case, "paper", "learned", "saving", "its loss", "against itself unquantized"], table)
    lengths = (None, *_COHERENCE_SAMPLES)
    show(["coherence samples", *SPREAD], [[n or "not counted", *times(savings(paper, learned, n))] for n in lengths])
    for name in others:
        base, own = _RIVALS[name]
        cases = [Picks(scenario.replace(receiver=base), own) for scenario in scenarios]
        show([name, *SPREAD], [[n or "not counted", *times(savings(paper, cases, n))] for n in lengths[:4]])


def run(options: Options) -> None:
    for pilots in ("ideal", "quantized"):
        _compare(flat_cases(options, pilots=pilots), list(_RIVALS) if pilots == "ideal" else ())
