"""What saves samples must change no mean: the controls' anchors, and the preference for colliding UEs."""

import math

import numpy as np
import pytest
import torch

from dse import Design, Receiver, load_scenario
from dse.channels.sources import open_source
from dse.environment.collisions import CollidingDrops
from dse.nn import PowerControl, WienerEstimator
from dse.simulation.metrics import metric_of
from dse.statistics.anchors import Anchors
from dse.statistics.experiment import Experiment


def anchors_of(antennas_on, receiver=None, **settings):
    with Experiment(load_scenario("los_qpsk", **{"users": 16} | settings), receiver) as experiment:
        evaluator = experiment.evaluator(experiment.scenario.users[0])
        anchors = Anchors(evaluator.counter.simulator, evaluator.rules)
        chain = experiment.assembly.chain(Design(8, 6, antennas_on), evaluator.users)
    return anchors, {anchor.antennas: weight for anchor, weight in anchors.around(chain).items()}


@pytest.mark.parametrize("settings", [{}, {"target_rate": 0.8, "modulation": "16qam"}], ids=str)
@pytest.mark.parametrize("antennas", [255, 232, 209, 100])
def test_anchors_give_a_parabola_exactly_and_pass_on_their_groups_spread(antennas, settings):
    (anchors, weights) = anchors_of(antennas, **settings)
    metric = metric_of(load_scenario("los_qpsk", **settings))

    def share(count):
        x = np.log((np.array(count) - 16) / 240)
        return metric.awgn_share(8 + 4 * x - 0.7 * x**2)

    assert len(weights) == 3
    assert min(weights) < antennas < max(weights)
    luck = 1 + 0.02 * np.cos(np.arange(32) * np.pi / 4)
    (blended,) = anchors.blend((share(list(weights))[:, None] * luck)[None], [list(weights.values())])
    assert blended == pytest.approx(share(antennas) * luck, rel=5e-4)


@pytest.mark.parametrize(
    ("antennas", "receiver", "settings"),
    [
        (256, None, {}),
        (80, None, {}),
        (244, Receiver("own", estimator=lambda: WienerEstimator()), {}),
        (244, None, {"precision_db": 0.02}),
        (244, None, {"channel": {"array_rows": 16}}),
        (244, None, {"channel": {"sector_deg": 180}}),
        (244, None, {"channel": {"sector_deg": 8}, "users": 1}),
        (244, None, {"channel": {"array_height_m": 1000}}),
        (244, None, {"channel": {"array_height_m": 1.5}}),
        (244, None, {"channel": {"min_separation_deg": 7}}),
    ],
)
def test_no_anchors_where_the_mean_may_not_be_smooth(antennas, receiver, settings):
    assert anchors_of(antennas, receiver, **settings)[1] == {antennas: 1}


def test_no_anchors_for_a_file(tmp_path, generator):
    np.save(tmp_path / "h.npy", torch.randn(40, 256, 16, dtype=torch.cfloat, generator=generator).numpy())
    assert anchors_of(244, channel={"file": str(tmp_path / "h.npy"), "axes": "drops,antennas,users"})[1] == {244: 1}


def test_anchors_give_the_mean_of_the_antennas_between_them():
    """Paired on the same blocks, so that a bias of half the default precision would show."""
    with Experiment(load_scenario("nlos_qpsk", users=16, antennas=128)) as experiment:
        evaluator = experiment.evaluator(16)
        anchors = Anchors(evaluator.counter.simulator, evaluator.rules)
        counter = evaluator.counter
        controls = [experiment.assembly.chain(Design(8, 6, antennas), 16) for antennas in range(112, 122)]
        snr_point = round(evaluator.ideal.snr_db)
        blocks = evaluator.rules.stage_from(500)
        weights = [anchors.around(control) for control in controls]
        shares = np.array([counter.shares([(anchor, snr_point) for anchor in three], blocks) for three in weights])
        direct = counter.shares([(control, snr_point) for control in controls], blocks)
    blended = anchors.blend(shares, [list(three.values()) for three in weights])
    errors_db = np.subtract(*(evaluator.snr_grid.margins(both.mean(1)) for both in (blended, direct)))
    assert {len(three) for three in weights} == {3}
    assert abs(errors_db.mean()) < 0.015
    assert abs(errors_db).max() < 0.03


@pytest.mark.parametrize("rows", [1, 4])
def test_colliding_ues_are_preferred_and_weighted_back(rows, generator):
    def errors(channel):
        """Of zero forcing, with about 1% in the mean."""
        channel = PowerControl()(channel).to(torch.cdouble)
        return torch.erfc((0.1 / torch.linalg.inv(channel.mH @ channel).diagonal(0, 1, 2).real).sqrt()).mean(1) / 2

    _, source = open_source(load_scenario("los_qpsk", antennas=64, channel={"array_rows": rows}))
    paths, weights = CollidingDrops(source, 4.0, 0.01).draw(4000, 4, generator)
    preferred = errors(source.channels(paths, 4))
    plain = errors(source.draw(8000, 4, generator))
    weighted = weights * preferred
    assert abs(weights.mean() - 1) < 3.5 * weights.std() / math.sqrt(4000)
    assert abs(weighted.mean() - plain.mean()) < 3.5 * math.sqrt(weighted.var() / 4000 + plain.var() / 8000)
    assert preferred.mean() > 1.5 * plain.mean()
    assert weighted.var() < plain.var() / 2
