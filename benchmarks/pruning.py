"""How often a design that belongs on the front is pruned, over 100 seeds.

The link has one drop in a block, as the FR2 scenarios have, and combiners and groups that fail on different drops.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from benchmarks import eight_knobs
from benchmarks.common import Options, show
from dse import Design, Result, load_scenario, pareto_front
from dse.search.pruning import find_defeats
from dse.statistics.experiment import Experiment

_SEEDS = range(1, 101)
_USERS = 4
_NEAR_DB = 0.3  # a design that is further behind the front hardly ever defeats one on it
_TRUTH_PRECISION_DB = 0.08
_SCENARIO = load_scenario(
    "fr2_nlos",
    receiver="delay",
    antennas=16,
    users=_USERS,
    precision_db=0.5,  # it has no part in pruning, and spares the ideal receiver's blocks
    channel={"array_rows": 4},
    space={"q": "4..5", "k": [5], "antennas": [16], "fft_bits": [6, 7], "group": [2, 4], "fft_word": "7..8"},
)
_RECEIVER = replace(eight_knobs.RECEIVER, knobs={"combiner": ["eigenbeams", "beamspace"], "ports": [8, 10, 12]})


def _lead_db(row: Result, rows: Sequence[Result]) -> float:
    """Return by how much it loses less than the best other design that draws no more power."""
    rivals_db = [other.loss_db for other in rows if other is not row and other.power_w <= row.power_w]
    return min(rivals_db, default=_SCENARIO.unreachable_db) - row.loss_db


def run(options: Options) -> None:
    with Experiment(_SCENARIO.replace(precision_db=_TRUTH_PRECISION_DB), _RECEIVER) as experiment:
        evaluator = experiment.evaluator(_USERS)
        rows = evaluator.evaluate(experiment.designs())
    reachable = [row for row in rows if row.status == "ok"]
    front = pareto_front(reachable)
    near = [row.design for row in reachable if _lead_db(row, reachable) > -_NEAR_DB]

    pruned: Counter[Design] = Counter()
    for seed in _SEEDS:
        with Experiment(_SCENARIO.replace(seed=seed), _RECEIVER) as experiment:
            pruned.update(find_defeats(experiment.evaluator(_USERS), near, (), lambda _: None).keys())
    print(f"{len(near)} of {len(rows)} designs are within {_NEAR_DB} dB of the front, and compete.")
    table = [
        [str(row.design), f"{_lead_db(row, reachable):.3f}", f"{row.loss_ci_db:.3f}", pruned[row.design]]
        for row in front
    ]
    show(["design on the front", "lead/dB", "interval/dB", f"pruned in so many of {len(_SEEDS)} seeds"], table)
