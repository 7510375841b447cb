import gc
import math
import weakref
from contextlib import closing

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import beta, norm
from torch import nn

from dse import AnalyticBER, Design, InputError, evaluate_designs, load_scenario
from dse.compute.workers import Threads
from dse.environment.importance import pick
from dse.nn import ADC, BEACHES, QAM, Uplink
from dse.receivers.design import design_space
from dse.statistics.control import fitted_slopes
from dse.statistics.crossing import bracket, interpolate, search_snr_grid
from dse.statistics.experiment import Experiment
from dse.statistics.jackknife import half_width, leave_one_out

INF = math.inf


def test_one_user_with_perfect_knowledge_has_the_awgn_threshold():
    scenario = load_scenario("los_qpsk", users=1, antennas=64, estimator="perfect", precision_db=0.01)
    (ideal,) = evaluate_designs(scenario, [(INF, INF, 64)])
    assert (ideal.loss_db, ideal.loss_ci_db, ideal.power_w) == (0, 0, INF)
    assert abs(ideal.snr_db - 10 * math.log10(norm.isf(0.01) ** 2 / 64)) <= 1.5 * ideal.snr_ci_db <= 0.06


def test_the_loss_of_fewer_rayleigh_antennas_in_closed_form():
    """With H normalized over B antennas, the share on B′ of them is Beta(B′, B − B′)."""

    def ber(snr):
        return beta(12, 4).expect(lambda share: norm.sf(math.sqrt(16 * share * snr)))

    expected = 10 * math.log10(brentq(lambda snr: ber(snr) - 0.01, 0.1, 2) * 16 / norm.isf(0.01) ** 2)
    scenario = load_scenario(
        "los_qpsk", users=1, antennas=16, estimator="perfect", channel={"model": "rayleigh"}, precision_db=0.01
    )
    (row,) = evaluate_designs(scenario, [(INF, INF, 12)])
    assert abs(row.loss_db - expected) <= 1.5 * row.loss_ci_db <= 0.04


def test_a_design_gets_the_same_result_alone_in_a_grid_and_on_any_number_of_threads(small):
    scenario = small.replace(users=2, precision_db=0.06)
    designs = design_space(scenario)
    rows = {}
    for threads in (1, 3):
        with closing(Threads(threads)) as workers:
            rows[threads] = Experiment(scenario, workers=lambda: workers).evaluator(2).evaluate(designs)
    assert rows[1] == rows[3]
    assert len({row.symbols for row in rows[1]}) > 1
    assert all(row.loss_ci_db <= max(0.06, 0.05 * row.loss_db) for row in rows[1])
    for index in (0, 7, 35):
        assert evaluate_designs(scenario, [designs[index]]) == [rows[1][index]]
    assert evaluate_designs(scenario.replace(seed=1), [designs[0]])[0].loss_db != rows[1][0].loss_db


@given(st.floats(-3, 14), st.floats(-6, 1), st.floats(0.02, 0.5), st.floats(-4, 20))
def test_the_lattice_search_finds_the_lowest_crossing_of_a_dip(centre, depth, width, start):
    def margin(snr_point):
        return -depth - 2 - width * (snr_point - centre) ** 2

    design = Design(1, 1, 1)
    found = search_snr_grid(
        {design: start}, 10, 1.0, lambda points: np.array([margin(snr_point) for _, snr_point in points])
    )
    snr_point, exact = (
        bracket(found[design], 1.0),
        bracket({snr_point: margin(snr_point) for snr_point in range(-60, 11)}, 1.0),
    )
    if snr_point != exact:  # it stopped just beside the crossing
        guessed, crossing = (interpolate(n, margin(n), margin(n + 1)) for n in (snr_point, exact))
        assert -0.2 <= guessed - snr_point <= 1.2
        assert guessed == pytest.approx(crossing, abs=0.1)


@pytest.mark.parametrize(
    ("crossing", "slope", "snr_points"), [(4.15, 0.8, 2), (2.85, 0.8, 2), (4.3, 0.8, 3), (4.15, 0.1, 3), (4.15, 1.6, 3)]
)
@pytest.mark.parametrize("reach", [0.2, 0])
def test_an_ordinary_curve_that_all_but_crosses_takes_no_third_point(crossing, slope, snr_points, reach):
    def margins(points):
        return np.array([slope * (snr_point - crossing) for _, snr_point in points])

    found = search_snr_grid({0: 3.5}, 10, 1.0, margins, reach)[0]
    snr_point = bracket(found, 1.0, reach)
    assert len(found) == (snr_points if reach else 3)
    assert interpolate(snr_point, found[snr_point], found[snr_point + 1]) == pytest.approx(crossing)


def test_likely_designs_come_along_with_the_first_new_one_and_change_no_result(tmp_path):
    scenario = load_scenario("los_qpsk", users=4, antennas=32, precision_db=0.1)
    stored = Design(5, 5, 32)
    first = Design(3, 3, 32)
    later = Design(2, 4, 32)
    with Experiment(scenario) as experiment:
        with experiment.evaluator(4, tmp_path / "counts") as earlier:
            earlier.evaluate([stored])
        evaluator = experiment.evaluator(4, tmp_path / "counts")
        evaluator.anticipate([later])
        evaluator.evaluate([stored])
        assert evaluator.counter.simulated == 0
        rows = evaluator.evaluate([first])
        simulated = evaluator.counter.simulated
        rows += evaluator.evaluate([later])
        assert evaluator.counter.simulated == simulated
    assert rows == evaluate_designs(scenario, [first, later])


def test_the_jackknife_of_a_mean_is_students_interval():
    errors = np.array([3, 9, 4, 8, 6])
    assert half_width(leave_one_out(errors)) == pytest.approx(2.7764 * errors.std(ddof=1) / math.sqrt(5), rel=1e-4)
    assert half_width(leave_one_out(errors[:1])) == INF


def test_intervals_cover_the_mean_of_counts_that_come_in_bursts():
    counts = np.random.default_rng(0).lognormal(0, 0.6, (20_000, 32))
    estimates = leave_one_out(counts)
    assert 0.945 < np.mean(abs(estimates[:, 0] - math.exp(0.18)) <= half_width(estimates)) < 0.965


def test_the_control_variate_adds_no_bias_even_with_heavy_tails():
    random = np.random.default_rng(0)
    control = 20 * random.exponential(size=(40_000, 16))
    errors = control**2 / 40 + random.normal(size=control.shape)  # mean 20
    means = (errors - fitted_slopes(errors, control) * (control - 20)).mean(1)
    assert abs(means.mean() - 20) < 3 * means.std() / 200
    assert means.std() < 0.7 * errors.mean(1).std()


@pytest.mark.parametrize("importance", [[0, 0, 0, 0, 0, 0], [0.5, 1e-4, 0, 0.02, 0.4, 1e-3], [0, 0, 1, 0, 0, 0]])
def test_preferred_samples_are_weighted_back_without_bias(importance, generator):
    chosen, weights = pick(torch.tensor(importance, dtype=torch.float64).expand(40_000, -1), 3, generator)
    assert (chosen.diff() > 0).all()
    shares = torch.zeros(6, dtype=torch.float64).index_add(0, chosen.flatten(), weights.flatten()) / chosen.numel()
    assert shares.tolist() == pytest.approx([1 / 6] * 6, rel=0.04)
    times = torch.bincount(chosen.flatten())
    assert times[np.argmax(importance)] > 2 * times[np.argmin(importance)] or not any(importance)


def test_an_error_floor_is_unreachable(small):
    (row,) = evaluate_designs(small.replace(users=8, modulation="16qam"), [(1, 1, 32)])
    assert (row.status, row.loss_db, row.snr_db) == ("unreachable", INF, INF)


def test_a_hopeless_load_is_reported_with_its_floor():
    with pytest.raises(InputError, match=r"even the ideal receiver .* error floor .* is 0\.\d"):
        evaluate_designs(load_scenario("los_16qam", antennas=16, users=16), [(4, 4, 16)])


def test_a_users_own_modules(small):
    scenario = small.replace(users=4)
    estimator = BEACHES().train()
    (own,) = evaluate_designs(scenario, [(3, 3, 31)], uplink=lambda design: Uplink(*design, estimator=estimator))
    (worse,) = evaluate_designs(
        scenario, [(3, 3, 31)], uplink=lambda design: Uplink(adc=ADC(design.q, loading=4), k=design.k, antennas=31)
    )
    assert own.loss_db == pytest.approx(evaluate_designs(scenario, [(3, 3, 31)])[0].loss_db, abs=0.003)
    assert worse.loss_db > own.loss_db + 1
    assert estimator.training

    class Broken(nn.Module):
        def forward(self, estimate, noise_variance):
            return estimate.mH * math.nan

    with pytest.raises(InputError, match="NaN"):
        evaluate_designs(scenario, [(3, 3, 31)], uplink=lambda design: Uplink(q=3, equalizer=Broken()))


def test_the_analytic_estimate_is_close_and_labelled():
    scenario = load_scenario("nlos_qpsk", users=16, precision_db=0.05)
    designs = [(2, 3, 256), (3, 3, 256), (5, 4, 256)]
    for exact, estimate in zip(
        evaluate_designs(scenario, designs),
        evaluate_designs(scenario.replace(evaluator="analytic"), designs),
        strict=True,
    ):
        assert estimate.loss_db == pytest.approx(exact.loss_db, abs=0.1)
        assert (estimate.status, estimate.loss_ci_db, estimate.symbols) == ("estimate", INF, 0)


def test_the_analytic_module_is_differentiable(generator):
    channel = torch.randn(6, 2, dtype=torch.complex128, generator=generator).requires_grad_()
    variance = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda h, n: AnalyticBER(QAM(16))(h, h.mH / 6, n, ADC(3)), (channel, variance))


def test_a_budget_takes_more_samples_only_where_it_is_straddled(small):
    with Experiment(small) as experiment:
        evaluator = experiment.evaluator(4)
        near, far = evaluator.evaluate([Design(3, 3, 32), Design(5, 4, 32)])
        again = evaluator.evaluate([near.design, far.design], budget_db=near.loss_db)
    assert again[0].loss_ci_db < near.loss_ci_db
    assert again[1] == far


def test_a_finished_load_frees_its_samples_at_once(small):
    gc.disable()
    try:
        with Experiment(small) as experiment:
            evaluator = experiment.evaluator(4)
            evaluator.evaluate([Design(3, 3, 31)], progress=lambda share: None)
            blocks = weakref.ref(evaluator.counter.simulator.blocks)
            del evaluator
        assert blocks() is None
    finally:
        gc.enable()
