"""A module with two modes makes a step in its curve. Its row must give the right loss, or not be `ok`."""

import sqlite3
from contextlib import closing

import pytest
import torch
from torch import nn

from dse import Design, Receiver, evaluate_designs, load_scenario
from dse.nn import FLMMSE
from dse.statistics.experiment import Experiment

USERS = 4
DESIGN = Design(3, 5, 64)


class Switching(nn.Module):
    """An equalizer with other bits below an SNR than above it."""

    def __init__(self, switch_db, bits_below, bits_above):
        super().__init__()
        self.switch_variance = USERS * 10 ** (-switch_db / 10)
        self.below = FLMMSE(bits_below)
        self.above = FLMMSE(bits_above)

    def forward(self, estimate, variance):
        is_below = torch.as_tensor(variance)[..., None, None] > self.switch_variance
        return torch.where(is_below, self.below(estimate, variance), self.above(estimate, variance))


def scenario_for(target_ber):
    return load_scenario("los_qpsk", antennas=64, users=USERS, target_ber=target_ber)


def switching(switch_db, bits_below, bits_above):
    return Receiver("mine", equalizer=lambda k: Switching(switch_db, bits_below, bits_above))


# The targets put the crossing early and late between two points of the SNR grid.
@pytest.mark.long
@pytest.mark.parametrize("target_ber", [0.015, 0.0105])
@pytest.mark.parametrize(("offset_db", "bits_below", "bits_above"), [(-0.05, 2, 5), (0.05, 5, 2)], ids=["up", "down"])
def test_a_step_beside_the_crossing_gives_the_right_loss_or_is_not_ok(target_ber, offset_db, bits_below, bits_above):
    scenario = scenario_for(target_ber)
    (fine,) = evaluate_designs(scenario, [DESIGN])
    receiver = switching(fine.snr_db + offset_db, bits_below, bits_above)
    (row,) = evaluate_designs(scenario, [DESIGN], receiver=receiver)
    assert abs(row.loss_db - fine.loss_db) <= row.loss_ci_db + fine.loss_ci_db
    assert row.status == "imprecise" or row.loss_ci_db <= scenario.precision_db


def evaluate_into(counts, receiver):
    """Return the row, and how much was simulated for it."""
    with Experiment(scenario_for(0.015), receiver) as experiment, experiment.evaluator(USERS, counts) as evaluator:
        (row,) = evaluator.evaluate([DESIGN])
    return row, evaluator.counter.simulated


def drop_sums_between_points(counts, *, version):
    with closing(sqlite3.connect(counts)) as database, database:
        database.execute(f"PRAGMA user_version = {version}")
        assert database.execute("DELETE FROM sums WHERE node != round(node)").rowcount > 0


def test_only_an_older_runs_smooth_row_goes_without_the_point_between(tmp_path):
    counts = tmp_path / "counts"
    smooth = switching(0, 5, 5)
    row, _ = evaluate_into(counts, smooth)
    assert row.status == "ok"
    assert evaluate_into(counts, smooth) == (row, 0)

    drop_sums_between_points(counts, version=1)  # as if it was interrupted
    resumed, simulated = evaluate_into(counts, smooth)
    assert resumed == row
    assert simulated > 0

    drop_sums_between_points(counts, version=0)
    assert evaluate_into(counts, smooth) == (row, 0)


def test_an_older_runs_row_is_corrected_where_its_sums_hint_at_a_step(tmp_path):
    counts = tmp_path / "counts"
    stepped = switching(0.09, 2, 5)
    row, _ = evaluate_into(counts, stepped)
    drop_sums_between_points(counts, version=0)
    resumed, _ = evaluate_into(counts, stepped)
    assert resumed == row
    assert resumed.status == "imprecise"
