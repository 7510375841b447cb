"""The analytic estimate against the bit-true grids, and the error of interpolating on the SNR lattice."""

import numpy as np

from benchmarks.common import PAPER_SCENARIOS, Options, grid_scenario, show
from dse import evaluate_designs
from dse.search.space import design_space


def run(options: Options) -> None:
    table = []
    for name in PAPER_SCENARIOS:
        scenario = grid_scenario(name).replace(evaluator="analytic")
        estimates, exact = evaluate_designs(scenario, design_space(scenario)), options.grid(name)
        q, users, loss, estimate = np.array(
            [(a.q, a.users, a.loss_db, b.loss_db) for a, b in zip(exact, estimates, strict=True)]
        ).T
        cells, both = [], np.isfinite(loss + estimate)
        for chosen in (
            (q > 1) & (loss <= 3) & (users > 2),
            (q > 1) & (loss <= 3) & (users <= 2),
            (q == 1) | (loss > 3),
        ):
            error = np.abs(estimate[chosen & both] - loss[chosen & both])
            cells.append(f"{np.median(error):.2f} / {error.max():.2f}")
        lattices = [
            np.array(
                [
                    row.loss_db
                    for row in evaluate_designs(
                        scenario.replace(users=[4, 64], snr_step_db=step),
                        [(q, k, 256) for q in (3, 4, 6) for k in (3, 4, 6)],
                    )
                ]
            )
            for step in (1.0, 0.1)
        ]
        gap = np.abs(lattices[0][lattices[1] <= 3] - lattices[1][lattices[1] <= 3])
        table.append(
            [name, *cells, int((np.isinf(loss) != np.isinf(estimate)).sum()), f"{np.median(gap):.3f} / {gap.max():.3f}"]
        )
    print("Absolute error in dB, median / largest")
    show(
        [
            "scenario",
            "q ≥ 2, ≤ 3 dB, U ≥ 4",
            "the same, U ≤ 2",
            "q = 1 or > 3 dB",
            "reachability wrong",
            "1 dB against 0.1 dB lattice",
        ],
        table,
    )
