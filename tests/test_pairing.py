"""Losses that count from another design, and curves against the SNR."""

import math
from pathlib import Path

import numpy as np
import pytest
from helpers import read
from scipy.special import ndtr
from torch import nn

from dse import InputError, Receiver, evaluate_curves, evaluate_designs
from dse.nn import FLMMSE
from dse.statistics.curves import share_limits

OFDM = {"ofdm": {"fft_size": 16, "subcarriers": 12}}


@pytest.fixture
def scenario(small):
    return small.replace(users=[4], precision_db=0.3)


def test_the_difference_is_that_of_the_losses_and_far_surer(scenario):
    designs = [(3, 3, 32), (3, 4, 32), (1, 1, 8)]
    first, second, _ = evaluate_designs(scenario, designs)
    paired, itself, hopeless = evaluate_designs(scenario, designs, against=designs[1])
    assert paired.loss_db == pytest.approx(first.loss_db - second.loss_db, abs=0.01)
    assert 0 < paired.loss_ci_db < 0.7 * math.hypot(first.loss_ci_db, second.loss_ci_db)
    assert (itself.loss_db, itself.loss_ci_db, itself.status) == (0, 0, "ok")
    assert (hopeless.loss_db, hopeless.status) == (math.inf, "unreachable")
    assert (paired.snr_db, paired.snr_ci_db) == pytest.approx((first.snr_db, first.snr_ci_db), abs=0.01)
    (back,) = evaluate_designs(scenario, [designs[1]], against=designs[0])
    assert (back.loss_db, back.loss_ci_db) == pytest.approx((-paired.loss_db, paired.loss_ci_db), abs=0.01)


def test_the_precision_is_that_of_the_difference(scenario):
    """Both lose over 1 dB, of which 5% would be allowed."""
    loose, tight = (
        evaluate_designs(scenario.replace(precision_db=db), [(2, 5, 32)], against=(2, 6, 32))[0] for db in (0.3, 0.03)
    )
    assert tight.snr_db - tight.ideal_snr_db > 1
    assert tight.loss_ci_db <= 0.03 < loose.loss_ci_db


class Wrapped(nn.Module):
    def __init__(self, k):
        super().__init__()
        self.inner = FLMMSE(k)

    def forward(self, *arguments):
        return self.inner(*arguments)


@pytest.mark.parametrize(
    ("settings", "environment"),
    [({"target_rate": 0.8}, lambda frame: frame.replace(channel=0.9 * frame.channel)), (OFDM, None)],
)
def test_a_users_receiver_is_paired_with_a_built_in_one(settings, environment, scenario):
    own = Receiver("finer", equalizer=lambda k: Wrapped(k + 1))
    knobs = ",fft_bits=6" * ("ofdm" in settings)
    common = {"environment": environment, "scenario": scenario.replace(**settings, precision_db=1)}
    (same,) = evaluate_designs(designs=[f"5,3,32{knobs}"], against=f"5,2,32{knobs}", against_receiver=own, **common)
    (gain,) = evaluate_designs(designs=[f"5,2,32{knobs}"], receiver=own, against_receiver="paper", **common)
    assert abs(same.loss_db) + same.loss_ci_db < 0.01
    assert gain.loss_db + gain.loss_ci_db < -0.2


def test_the_preview_and_coverage_are_paired_too(scenario):
    for settings in ({"evaluator": "analytic"}, {"target_rate": 0.8, "coverage": 0.9, "precision_db": 2}):
        worse, same = evaluate_designs(scenario.replace(**settings), [(3, 2, 32), (5, 4, 32)], against=(5, 4, 32))
        assert (worse.loss_db > 0.5, same.loss_db) == (True, 0)


@pytest.mark.parametrize("evaluator", ["bit-true", "analytic"])
def test_an_unreachable_reference_is_named(evaluator, scenario):
    with pytest.raises(InputError, match=r"the reference \(1, 1, 8\) of receiver 'paper' at U = 4 does not reach"):
        evaluate_designs(scenario.replace(evaluator=evaluator), [(4, 4, 32)], against=(1, 1, 8))


def test_the_ideal_curve_is_that_of_theory(scenario):
    """One UE on 4 antennas, with its channel known and its gain normalized, has AWGN's BER at 4 times the SNR."""
    alone = scenario.replace(antennas=4, users=[1], estimator="perfect", space={"antennas": [4]}, precision_db=0.1)
    points = evaluate_curves(alone, [], [-6, -0.25, 3, 20])
    for point in points:
        assert point.low <= ndtr(-math.sqrt(4 * 10 ** (point.snr_db / 10))) <= point.high
    assert points[1].high < 1.2 * points[1].low
    assert points[3].value == points[3].low == 0 < points[3].high < 1e-4


@pytest.mark.parametrize("bursts", [0.3, 2, 10, 300])
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_limits_hold_with_few_errors_in_bursts(bursts, mirrored):
    random = np.random.default_rng(0)
    shares = random.gamma(random.poisson(bursts / 32, (2000, 32)), 1e-4)  # each burst has an exponential size
    truth = bursts / 32 * 1e-4
    low, high = share_limits(1 - shares if mirrored else shares, 1e-4 / 32)
    truth = 1 - truth if mirrored else truth
    assert ((low <= truth) & (truth <= high)).mean() >= 0.95
    assert np.median(high - low) < 1e-4 / 32 * (5 + 8 * bursts**0.5)


def test_curves_as_a_table_and_a_figure(dse, small_file):
    words = ("--scenario", small_file, "--users", 4, "--design", "4,4,32", "--against-receiver", "tuned", "--out", ".")
    dse("evaluate", *words, "--snr=-5..25:15", "--curves", "ber.csv", "--curves", "ber.png")
    points = read("ber.csv")
    assert [point["design"] for point in points[::3]] == ["ideal", "(4, 4, 32)", "(4, 4, 32), reference (tuned)"]
    assert all(float(point["low"]) <= float(point["value"]) < float(point["high"]) for point in points)
    assert Path("ber.png").read_bytes().startswith(b"\x89PNG")
    assert read("evaluate.csv")[0]["against"] == "the same design of receiver tuned"
