"""How often the intervals of paired losses and of curves hold, over 100 seeds on 32 antennas."""

from typing import Any

import numpy as np

from benchmarks.common import Options, show
from dse import evaluate_curves, evaluate_designs, load_scenario

_SEEDS = 100
_OFDM = {"ofdm": {"fft_size": 16, "subcarriers": 12}}
_COVERAGE = {"target_rate": 0.8, "coverage": 0.9}
# The scenario, its settings, the designs, and what they count from.
_PAIRS: list[tuple[str, dict[str, Any], list[str], dict[str, Any]]] = [
    ("los_qpsk", {"precision_db": 0.06}, ["4,3,32", "4,4,30", "5,4,32"], {"against": "4,4,32"}),
    ("nlos_16qam", {"precision_db": 0.08, "target_rate": 0.8}, ["5,4,32"], {"against_receiver": "tuned"}),
    ("nlos_qpsk", {"precision_db": 0.15, **_COVERAGE}, ["3,4,32"], {"against": "4,4,32"}),
    ("nlos_qpsk", {"precision_db": 0.1, **_OFDM}, ["4,4,32,fft_bits=4"], {"against": "4,4,32,fft_bits=5"}),
]
_CURVES: list[tuple[str, dict[str, Any], list[float]]] = [
    ("nlos_qpsk", {}, [0, 10, 16, 19, 22]),
    ("los_qpsk", {}, [0, 10, 20, 30]),
    ("nlos_qpsk", {"target_rate": 0.8}, [-25, 0, 12, 20]),
    ("nlos_qpsk", _COVERAGE, [-2, 0, 4, 9, 11]),
]


def run(options: Options) -> None:
    for case in _PAIRS:
        _pairs(*case)
    for curve in _CURVES:
        _curves(*curve)


def _pairs(name: str, settings: dict[str, Any], designs: list[str], reference: dict[str, Any]) -> None:
    """The true value is from another seed, at a sixth of the half-width."""
    scenario = load_scenario(name, antennas=32, users=8, **settings)
    table = []
    fine = scenario.replace(seed=_SEEDS, precision_db=scenario.precision_db / 6)
    runs = [evaluate_designs(scenario.replace(seed=seed), designs, **reference) for seed in range(_SEEDS)]
    for exact, rows in zip(evaluate_designs(fine, designs, **reference), zip(*runs, strict=True), strict=True):
        errors, widths = np.array([(row.loss_db - exact.loss_db, row.loss_ci_db) for row in rows]).T
        truth = f"{exact.loss_db:.3f} ± {exact.loss_ci_db:.3f}"
        covered = np.mean(abs(errors) <= widths)
        table.append(
            [
                *reference.values(),
                exact.design,
                truth,
                f"{widths.mean():.3f}",
                f"{errors.mean():+.3f}",
                f"{covered:.0%}",
            ]
        )
    show(
        [f"{scenario.summary}, against", "design", "high precision", "mean half-width", "mean error", "covered"], table
    )


def _curves(name: str, settings: dict[str, Any], snrs_db: list[float]) -> None:
    """Each seed has the least sample, and the true value is the mean of all."""
    scenario = load_scenario(name, antennas=32, users=8, precision_db=1, **settings)
    table = []
    runs = [evaluate_curves(scenario.replace(seed=seed), [], snrs_db) for seed in range(_SEEDS)]
    for points in zip(*runs, strict=True):
        values, lows, highs = np.array([(point.value, point.low, point.high) for point in points]).T
        truth = values.mean()
        shares = (np.mean(np.isin(values, (0, 1))), np.mean((lows <= truth) & (truth <= highs)))
        table.append([f"{points[0].snr_db:g} dB", f"{truth:.6g}", *(f"{share:.0%}" for share in shares)])
    show([scenario.summary, scenario.metric, "exactly 0 or 1", "covered"], table)
