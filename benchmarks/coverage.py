"""How often the 95% intervals cover a high-precision value, over 100 seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.common import Options, show
from dse import evaluate_designs, load_scenario

_SEEDS = 100
_FINE_SEEDS = 4  # one run's own error would cost several points of coverage
_USUAL = [(3, 3, 64), (4, 3, 58), (2, 2, 61)]
_SMALL = {"antennas": 64, "precision_db": 0.12}
_COVERAGE = {"antennas": 32, "precision_db": 0.2, "target_rate": 0.8}
Case = tuple[str, int, dict[str, Any], Sequence[Any]]  # the scenario, the load, settings and designs
_CASES: list[Case] = [
    ("los_qpsk", 1, _SMALL, _USUAL),
    ("nlos_16qam", 2, _SMALL, _USUAL[:2]),
    ("los_qpsk", 8, _SMALL, _USUAL),
    ("los_16qam", 16, _SMALL, [(6, 4, 64), (5, 3, 64)]),  # the last is near its error floor
    ("los_16qam", 4, _SMALL | {"target_rate": 0.8}, _USUAL),
    ("nlos_qpsk", 4, _SMALL | {"impairments": {"interferers": 1, "interferer_db": 20}}, [(5, 4, 64), (6, 5, 58)]),
    ("los_qpsk", 4, _SMALL | {"impairments": {"interferers": 1, "interferer_db": 20}}, [(5, 4, 64), (6, 5, 58)]),
    ("nlos_qpsk", 8, _COVERAGE | {"coverage": 0.9}, [(3, 3, 32), (5, 4, 29)]),
    ("los_qpsk", 2, _COVERAGE | {"coverage": 0.95}, [(3, 3, 32), (5, 4, 29)]),
    # At the defaults the anchors count most. The run at high precision has none.
    ("nlos_qpsk", 1, {}, [(3, 3, 244), (8, 6, 234)]),
    ("los_16qam", 64, {}, [(6, 4, 244), (8, 6, 234)]),
]


def run(options: Options) -> None:
    cover(_CASES)


def cover(cases: Sequence[Case], fine_db: float | None = None) -> None:
    """`fine_db` is the precision of the runs that give the true value."""
    for name, users, settings, designs in cases:
        table = []
        scenario = load_scenario(name, users=users, unreachable_db=20, **settings)
        usual_db = 0.02 if scenario.coverage or scenario.ofdm else 0.01
        precise = scenario.replace(precision_db=fine_db or usual_db)
        seeds = range(_SEEDS, _SEEDS + _FINE_SEEDS)
        fine = [evaluate_designs(precise.replace(seed=seed), designs) for seed in seeds]
        truth, truth_widths = np.mean([[(row.loss_db, row.loss_ci_db) for row in rows] for rows in fine], 0).T
        runs = [evaluate_designs(scenario.replace(seed=seed), designs) for seed in range(_SEEDS)]
        for exact, exact_width, rows in zip(truth, truth_widths, zip(*runs, strict=True), strict=True):
            errors, widths = np.array([(row.loss_db - exact, row.loss_ci_db) for row in rows]).T
            table.append(
                [
                    f"U = {users}",
                    rows[0].design,
                    f"{exact:.3f} ± {exact_width / _FINE_SEEDS**0.5:.3f}",
                    f"{widths.mean():.3f}",
                    f"{errors.mean():+.3f}",
                    f"{np.mean(np.isfinite(errors) & (np.abs(errors) <= widths)):.0%}",
                ]
            )
        show(
            [scenario.summary, "design", "high precision", "mean half-width", "mean error", "covered"],
            table,
        )
