"""The analytic estimate against the bit-true grids, and the error of interpolating on the SNR lattice."""

import math

import numpy as np

from benchmarks.common import PAPER_SCENARIOS, Options, grid_scenario, show
from dse import evaluate_designs, load_scenario
from dse.receivers.design import design_space


def run(options: Options) -> None:
    table = []
    for name in PAPER_SCENARIOS:
        scenario = grid_scenario(name).replace(evaluator="analytic")
        estimates = evaluate_designs(scenario, design_space(scenario))
        exact = options.grid(name)
        q, users, loss, estimate = np.array(
            [(a.q, a.users, a.loss_db, b.loss_db) for a, b in zip(exact, estimates, strict=True)]
        ).T
        cells = []
        both = np.isfinite(loss + estimate)
        for chosen in (
            (q > 1) & (loss <= 3) & (users > 2),
            (q > 1) & (loss <= 3) & (users <= 2),
            (q == 1) | (loss > 3),
        ):
            error = np.abs(estimate[chosen & both] - loss[chosen & both])
            cells.append(f"{np.median(error):.2f} / {error.max():.2f}")
        table.append([name, *cells, int((np.isinf(loss) != np.isinf(estimate)).sum())])
    print("Absolute error in dB, median / largest")
    show(
        [
            "scenario",
            "q ≥ 2, ≤ 3 dB, U ≥ 4",
            "the same, U ≤ 2",
            "q = 1 or > 3 dB",
            "reachability wrong",
        ],
        table,
    )
    _lattice_error()


def _lattice_error() -> None:
    """Without BEACHES and equalizer rounding the analytic curves are smooth, so only interpolation differs."""
    gaps = []
    for name in PAPER_SCENARIOS:
        scenario = load_scenario(name, evaluator="analytic", estimator="ls", users=[4, 64])
        designs = [(q, math.inf, 256) for q in (2, 3, 4, 6)]
        coarse, fine = (
            [row.loss_db for row in evaluate_designs(scenario.replace(snr_step_db=step), designs)]
            for step in (1.0, 0.1)
        )
        gaps += [abs(a - b) for a, b in zip(coarse, fine, strict=True) if b <= 3]
    print(f"A 1 dB lattice against a 0.1 dB one, losses up to 3 dB: {np.median(gaps):.4f} / {max(gaps):.4f}")
