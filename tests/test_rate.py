"""The rate metric."""

import csv
import math
from itertools import groupby

import pytest
import torch
from scipy.optimize import brentq

from dse import InputError, evaluate_designs, load_scenario
from dse.nn import QAM
from dse.simulation.metrics import MissingInformation


@pytest.mark.parametrize(("order", "sinr"), [(4, 0.05), (4, 1.0), (16, 1.0), (16, 12.0), (64, 60.0)])
def test_the_information_of_a_short_realization_has_no_bias(order, sinr, generator):
    qam = QAM(order)
    levels = torch.randint(qam.levels, (40_000, 64, 2), dtype=torch.uint8, generator=generator)
    noise = torch.randn(levels.shape[:-1], dtype=torch.complex64, generator=generator)
    metric = MissingInformation(qam, 0.5)
    estimates = 0.3j * (qam.from_levels(levels) + noise / sinr**0.5)
    mean_count = metric.count(estimates, levels).double().mean().item()
    missing = mean_count / (64 * qam.bits_per_symbol * metric.resolution)
    assert 1 - missing == pytest.approx(float(qam.information(sinr)), abs=1e-3)


def test_one_user_with_perfect_knowledge_has_the_awgn_threshold():
    scenario = load_scenario("los_16qam", users=1, antennas=16, estimator="perfect", target_rate=0.7, precision_db=0.02)
    sinr = brentq(lambda value: float(QAM(16).information(value)) - 0.7, 1, 100)
    (ideal,) = evaluate_designs(scenario, [(math.inf, math.inf, 16)])
    assert abs(ideal.snr_db - 10 * math.log10(sinr / 16)) <= 1.5 * ideal.snr_ci_db <= 0.1
    assert ideal.metric == "rate"


def test_a_scenario_has_one_target():
    with pytest.raises(InputError, match="not both"):
        load_scenario("los_qpsk", target_rate=0.8, target_ber=0.01)
    assert load_scenario("los_qpsk", target_ber=0.02).replace(target_rate=0.8).target_rate == 0.8
    assert load_scenario("los_qpsk", target_rate=0.8).replace(target_ber=0.02).target_rate is None


def reference_systems(folder):
    """Return the reference's rows in lists, one for each system. The first six columns define a system."""
    with (folder / "expected_systems.csv").open() as file:
        by_system = groupby(csv.DictReader(file), lambda row: list(row.values())[:6])
        return [list(rows) for _, rows in by_system]


def scenario_of(row, folder):
    return load_scenario(
        "los_qpsk",
        channel={"file": str(folder / row["file"]), "array_rows": row["array_rows"]},
        target_rate=row["target_rate"] or None,
        modulation=row["modulation"],
        users=row["users"],
        pilots=row["pilots"],
    )


@pytest.mark.parametrize(
    "remainders", [pytest.param({0}, id="some"), pytest.param({1, 2}, id="the others", marks=pytest.mark.slow)]
)
def test_the_reference_systems(remainders, reference_folder):
    for index, rows in enumerate(reference_systems(reference_folder)):
        if index % 3 not in remainders:
            continue
        designs = [(row["q"], row["k"], row["antennas"]) for row in rows]
        results = evaluate_designs(scenario_of(rows[0], reference_folder), designs)
        for theirs, ours in zip(rows, results, strict=True):
            print(*theirs.values(), f"{ours.ideal_snr_db:.2f} {ours.loss_db:.3f} ± {ours.loss_ci_db:.3f}")
            allowed = float(theirs["loss_ci_db"]) + ours.loss_ci_db + 0.02
            assert ours.loss_db == pytest.approx(float(theirs["loss_db"]), abs=allowed), theirs
