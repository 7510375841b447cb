"""The tuned receiver against the paper's, and what each of its changes contributes."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np

from benchmarks.common import PAPER_SCENARIOS, Options, show
from dse import Design, Result, evaluate_designs, front_figure, load_scenario
from dse.receivers.builtin import tuned_receiver
from dse.report.figures import save_figure
from dse.scenario.tuning import load_tuning
from dse.search.pareto import cheapest_within

_BUDGETS = (0.1, 0.5, 1.0)
_WIDTHS = [(q, k) for q, k in product(range(1, 9), range(1, 7)) if -3 <= q - k <= 3]
# What is left of the tuned receiver without each change. Clipping of one is the MSE-optimal step for the RMS.
_WITHOUT: dict[str, dict[str, Any]] = {
    "learned ADC loading": {"loading": (1.0,)},
    "learned clipping": {"clipping": (1.0,)},
    "distortion in the regularization": {"distortion": (0.0,)},
    "learned gain": {"gain": (1.0,)},
    "coordinate descent": {"sweeps": 0},
}


def run(options: Options) -> None:
    table = []
    ratios = []
    worse = []
    extra: dict[str, list[float]] = defaultdict(list)
    fronts: dict[str, list[Result]] = defaultdict(list)
    for name, users in product(PAPER_SCENARIOS, (4, 16, 64)):
        scenario = load_scenario(name, users=users, unreachable_db=2, channel=options.channel(name))
        tuning = load_tuning(scenario.replace(receiver="tuned"))
        designs = [Design(q, k, antennas) for q, k in _WIDTHS for antennas in (240, 256)]
        tuned = evaluate_designs(scenario.replace(receiver="tuned"), designs)
        paper = evaluate_designs(scenario, designs)
        worse += [
            (name, a)
            for a, b in zip(tuned, paper, strict=True)
            if b.status == "ok" and a.loss_db - b.loss_db > min(a.loss_ci_db, 0.1) + b.loss_ci_db
        ]
        pairs = [(cheapest_within(paper, budget), cheapest_within(tuned, budget)) for budget in _BUDGETS]
        ratios += [old.power_w / new.power_w for old, new in pairs if old and new]
        table.append(
            [
                name,
                users,
                *(
                    f"{old.design} → {new.design}: {old.power_w / new.power_w:.2f}×" if old and new else "-"
                    for old, new in pairs
                ),
            ]
        )
        if name == "los_16qam":
            fronts["paper"] += paper
            fronts["tuned"] += tuned
        picks = [new.design._replace(antennas=256) for _, new in pairs if new]
        whole = {row.design: row.loss_db for row in tuned}
        for change, update in () if options.channels else _WITHOUT.items():
            changed = tuning.model_copy(update={"users": {users: tuning.for_load(users).model_copy(update=update)}})
            rows = evaluate_designs(scenario, picks, receiver=tuned_receiver(changed))
            extra[change] += [min(row.loss_db, 2) - whole[row.design] for row in rows]
    show(["scenario", "U", *(f"{budget} dB" for budget in _BUDGETS)], table)
    print(f"Geometric mean {np.exp(np.log(ratios).mean()):.2f}× over {len(ratios)} cases, least {min(ratios):.2f}×")
    print(
        f"Designs that are worse beyond the intervals: {[(name, row.users, str(row.design)) for name, row in worse]}\n"
    )
    if not options.channels:
        show(
            ["without", "extra loss of the picked (q, k)/dB: mean", "largest"],
            [[change, f"{np.mean(more):.3f}", f"{max(more):.2f}"] for change, more in extra.items()],
        )
        _draw(fronts["paper"], fronts["tuned"], options)


def _draw(paper: list[Result], tuned: list[Result], options: Options) -> None:
    save_figure(front_figure("LoS, 16-QAM", paper, tuned, names=("paper's", "tuned")), options.grids / "tuned")
    print(f"The figure is {options.grids / 'tuned.png'}")
