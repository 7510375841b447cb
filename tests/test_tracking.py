"""What a decoder is told of a receiver's gain: the `tracking` setting."""

import cmath
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import nn

from dse import Compute, Design, InputError, Receiver, evaluate_designs, load_scenario, train_receiver
from dse.nn import BEACHES, FLMMSE, QAM, Uplink, bit_information
from dse.simulation.metrics import MissingInformation, Outage, label_bits
from dse.simulation.tracking import Response, untracked_sinr
from dse.statistics.crossing import bracket, search_snr_grid
from dse.statistics.experiment import Experiment
from dse.training.equalizer import Tables
from dse.training.estimator import train_estimator
from dse.training.smooth import SmoothChain

TRACKINGS = ("none", "common", "ideal")
SYMBOLS = 32  # the fewest that a group has
TURN = cmath.exp(0.4j)
FLAT = load_scenario("nlos_qpsk", antennas=16, users=2, modulation="16qam", target_rate=0.6, precision_db=0.3)
WIDE = FLAT.replace(
    ofdm={"fft_size": 16, "subcarriers": 12, "spacing_hz": 240e3, "group": 3},
    channel={"carrier_ghz": 28},
)
links = pytest.mark.parametrize("scenario", [FLAT, WIDE], ids=["flat", "ofdm"])
# The tracking, and the gains of four groups.
GAINS = [
    ("none", [1, 1, 1, 1]),
    ("none", [0.7, 0.7, 0.7, 0.7]),
    ("none", [TURN, 1.4, 0.1, -1]),
    ("common", [2j, 2j, 2j, 2j]),
    ("common", [1, TURN, 0.7, 1.2]),
]


def exact_sinr(gain, variance):
    """The definition, as the manual states it."""
    power = abs(gain) ** 2 + variance
    error = abs(gain - 1) ** 2 + variance
    x = max(1, (1 + math.sqrt(1 + 4 * power * error)) / (2 * error))
    return x * math.exp((x - 1) * (power / x - error)) - 1


def told_of(tracking, gains):
    return sum(gains) / len(gains) if tracking == "common" else 1


def exact_information(qam, tracking, gains, variance):
    told = told_of(tracking, gains)
    sinrs = [exact_sinr(gain / told, variance / abs(told) ** 2) for gain in gains]
    return float(qam.information(torch.tensor(sinrs)).mean())


def gaussian_outputs(qam, gains, variance, realizations, generator):
    """Return estimates [R, group, 1, T] and their levels. Each noise comes with both signs, for a steadier mean."""
    levels = torch.randint(qam.levels, (realizations // 2, len(gains), 1, SYMBOLS, 2), generator=generator)
    signal = torch.tensor(gains, dtype=torch.complex64)[:, None, None] * qam.from_levels(levels)
    noise = variance**0.5 * torch.randn(signal.shape, dtype=torch.complex64, generator=generator)
    return torch.cat([signal + noise, signal - noise]), torch.cat([levels, levels])


def counted_information(metric, counts, levels):
    bits = levels[0, ..., 0].numel() * metric.qam.bits_per_symbol
    return 1 - counts.double().mean().item() / (bits * metric.resolution)


@pytest.mark.parametrize("gain", [1, 0.7, 1.5, TURN, 0.01, 0, -1, 1j, 1e6])
@pytest.mark.parametrize("variance", [1e-3, 0.3, 50.0])
def test_the_sinr_without_tracking_is_the_defined_one(gain, variance):
    response = Response(torch.tensor(gain, dtype=torch.complex64), torch.tensor(variance))
    sinr = float(untracked_sinr(response))
    assert sinr == pytest.approx(exact_sinr(gain, variance), rel=1e-3, abs=1e-7)
    assert sinr <= 1.001 * abs(gain) ** 2 / variance


@pytest.mark.parametrize("order", [4, 16])
@pytest.mark.parametrize(("tracking", "gains"), GAINS)
def test_the_information_of_32_symbols_has_no_bias(order, tracking, gains, generator):
    qam = QAM(order).float()
    metric = MissingInformation(qam, 0.5, grouped=True, tracking=tracking)
    # Near an SINR of zero the gain's sign is in doubt, and the information has a kink there.
    for variance, tolerance in [(0.03, 1e-3), (0.5, 1e-3), (100.0, 2e-3)]:
        estimates, levels = gaussian_outputs(qam, gains, variance, 8000, generator)
        exact = exact_information(qam, tracking, gains, variance)
        counted = counted_information(metric, metric.count(estimates, levels), levels)
        assert counted == pytest.approx(exact, abs=tolerance)
        expected = metric.expected(torch.tensor(gains, dtype=torch.complex64)[:, None], torch.full((4, 1), variance))
        assert 1 - float(expected.mean()) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("tracking", TRACKINGS)
@pytest.mark.parametrize(("gain", "information"), [(0, 0), (1, 1)], ids=["silent", "free of errors"])
def test_an_output_without_noise_has_a_value_and_a_gradient(tracking, gain, information, generator):
    qam = QAM(64).float()
    metric = MissingInformation(qam, 0.5, grouped=True, tracking=tracking)
    estimates, levels = gaussian_outputs(qam, [gain] * 4, 0, 4, generator)
    measured = metric.measured_information(estimates.requires_grad_(), levels)
    (gradient,) = torch.autograd.grad(measured.sum(), estimates)
    assert (measured == information).all()
    assert gradient.isfinite().all()
    as_symbols = counted_information(metric, metric.count_any(estimates.detach(), levels), levels)
    assert information - 0.1 * (1 - gain) <= as_symbols <= information


@pytest.mark.parametrize(
    ("gain", "variance", "most_gap"),
    [(1, 0.1, 0.003), (0.95, 0.1, 0.01), (cmath.exp(0.2j), 0.1, 0.01), (0.7, 0.1, 0.08)],
)
def test_the_information_is_a_little_below_what_real_llrs_reach(gain, variance, most_gap, generator):
    qam = QAM(16).float()
    estimates, levels = gaussian_outputs(qam, [gain], variance, 4000, generator)
    llrs = qam.llrs(estimates, abs(gain - 1) ** 2 + variance).flatten()
    bits = label_bits(qam, levels).flatten()
    best = minimize_scalar(lambda scale: -float(bit_information(scale * llrs, bits)), bounds=(0.2, 5))
    gap = -best.fun - exact_information(qam, "none", [gain], variance)
    assert -0.003 < gap < most_gap


@pytest.mark.parametrize(("tracking", "gains"), GAINS)
def test_symbols_that_are_not_linear_get_llrs_with_the_told_gain(tracking, gains, generator):
    qam = QAM(16).float()
    metric = MissingInformation(qam, 0.5, grouped=True, tracking=tracking)
    estimates, levels = gaussian_outputs(qam, gains, 0.2, 600, generator)
    told = told_of(tracking, gains)
    error_powers = torch.tensor([abs(gain - told) ** 2 + 0.2 for gain in gains])
    llrs = qam.llrs(estimates, error_powers[:, None, None], gain=told)
    exact = float(bit_information(llrs.flatten(), label_bits(qam, levels).flatten()))
    assert counted_information(metric, metric.count_any(estimates, levels), levels) == pytest.approx(exact, abs=2e-3)
    assert counted_information(metric, metric.count_any(llrs, levels), levels) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(("tracking", "is_lost"), [("ideal", False), ("common", False), ("none", True)])
def test_a_turned_ue_is_covered_only_with_tracking(tracking, is_lost, generator):
    qam = QAM(16).float()
    metric = Outage(qam, 0.1, 0.8, grouped=True, tracking=tracking)
    estimates, levels = gaussian_outputs(qam, [TURN] * 4, 0.02, 20, generator)
    expected = metric.expected(torch.full((4, 1), TURN), torch.full((4, 1), 0.02))
    assert ((metric.count(estimates, levels) > 0) == is_lost).all()
    assert ((metric.count_any(estimates, levels) > 0) == is_lost).all()
    assert ((expected > 0.5) == is_lost).all()


class ScaledEqualizer(nn.Module):
    def __init__(self, factor, bits):
        super().__init__()
        self.factor = factor
        self.equalizer = FLMMSE(bits)

    def forward(self, estimate, noise_variance):
        return self.factor * self.equalizer(estimate, noise_variance)


class ScaledEstimator(nn.Module):
    """With `only_weakest`, all other UEs keep their estimates."""

    def __init__(self, factor, only_weakest=False):
        super().__init__()
        self.factor = factor
        self.only_weakest = only_weakest
        self.estimator = BEACHES()

    def forward(self, estimate, error_variance):
        estimate = self.estimator(estimate, error_variance)
        norms = estimate.norm(dim=-2, keepdim=True)
        is_kept = (norms > norms.amin(-1, keepdim=True)) & self.only_weakest
        return torch.where(is_kept, estimate, self.factor * estimate)


class TurnedChain(Uplink):
    def forward(self, *arguments, **named):
        return TURN * super().forward(*arguments, **named)


def design_for(scenario):
    waveform = {"fft_bits": 6, "group": 3} if scenario.ofdm else {}
    return Design(6, 6, 16, **waveform)


def rate_of(scenario, tracking, backend="auto", snr_db=6, **parts):
    """Return the mean information of the first blocks."""
    scenario = scenario.replace(tracking=tracking, snr_step_db=1)
    receiver = Receiver("mine", **parts) if parts else None
    with Experiment(scenario, receiver, Compute(backend=backend)) as experiment:
        counter = experiment.evaluator(2).counter
        chain = experiment.assembly.chain(design_for(scenario), 2)
        return 1 - counter.shares([(chain, snr_db)], counter.layout.preliminary).mean()


@links
@pytest.mark.parametrize("tracking", ["none", "common"])
def test_the_backends_agree(scenario, tracking):
    assert rate_of(scenario, tracking, "torch") == pytest.approx(rate_of(scenario, tracking), abs=2e-4)


def test_less_tracking_gives_less_information():
    none, common, ideal = (rate_of(WIDE, tracking) for tracking in TRACKINGS)
    assert none + 1e-3 < common < ideal - 1e-3


def test_a_flat_link_has_one_group_and_so_its_common_gain_is_the_ideal_one():
    assert rate_of(FLAT, "common") == rate_of(FLAT, "ideal")


@links
@pytest.mark.parametrize("factor", [TURN, 0.6])
def test_a_receiver_that_turns_or_shrinks_its_output_loses_without_tracking(scenario, factor):
    def rate(tracking, factor, snr_db=6):
        return rate_of(scenario, tracking, snr_db=snr_db, equalizer=lambda k: ScaledEqualizer(factor, k))

    assert rate("common", factor) == pytest.approx(rate("common", 1), abs=1e-4)
    assert rate("none", factor) < rate("none", 1) - 0.1
    # At a high SNR little is left but the gain's error.
    alone = exact_information(QAM(16), "none", [factor], variance=0.005)
    assert rate("none", factor, snr_db=30) == pytest.approx(alone, abs=0.02)


def test_a_whole_chain_that_turns_its_output_loses_as_a_linear_one():
    turned = rate_of(FLAT, "none", uplink=lambda q, k, antennas: TurnedChain(q, k, antennas))
    assert turned == pytest.approx(rate_of(FLAT, "none", equalizer=lambda k: ScaledEqualizer(TURN, k)), abs=0.02)


@links
def test_an_estimator_with_the_wrong_sign_or_a_lost_ue_loses_that_information(scenario):
    def rate(tracking, *arguments):
        return rate_of(scenario, tracking, estimator=lambda: ScaledEstimator(*arguments))

    assert rate("ideal", -1) == pytest.approx(rate("ideal", 1), abs=1e-3)
    assert rate("none", -1) == pytest.approx(rate("ideal", 0), abs=1e-3)
    assert 0.2 < rate("none", 0, True) < 0.5  # one of two UEs


def test_the_search_ends_for_a_receiver_without_any_information():
    receiver = Receiver("minus", estimator=lambda: ScaledEstimator(-1))
    (row,) = evaluate_designs(FLAT.replace(tracking="none"), [design_for(FLAT)], receiver=receiver)
    assert row.loss_db == math.inf


def test_the_analytic_estimate_follows_the_tracking():
    crowded = FLAT.replace(users=8, antennas=32, estimator="perfect", precision_db=0.1)

    def loss_db(tracking, evaluator):
        (row,) = evaluate_designs(crowded.replace(tracking=tracking, evaluator=evaluator), [(2, 6, 32)])
        return row.loss_db

    analytic_db = loss_db("none", "analytic")
    assert analytic_db > loss_db("ideal", "analytic") + 0.05  # the ADC's gain is below 1
    assert analytic_db == pytest.approx(loss_db("none", "bit-true"), abs=0.25)


@pytest.mark.parametrize("start", [-20, 5, 10, 14, 39, math.inf])
@pytest.mark.parametrize(("peak_db", "below"), [(0.3, 8), (-0.3, None)])
def test_the_search_copes_with_a_curve_that_turns(start, peak_db, below):
    """Without tracking a gain that drifts with the SNR can make a rate fall again."""

    def measure(points):
        return np.array([peak_db - 0.2 * abs(snr_point - 10) for _, snr_point in points])

    (margins,) = search_snr_grid({"curve": start}, 40, 1.0, measure).values()
    assert bracket(margins, 1.0) == below
    assert below or max(margins, key=margins.get) == 10


def test_an_ideal_receiver_that_misses_the_target_names_the_tracking():
    scenario = WIDE.replace(tracking="none", target_rate=0.99, ofdm={"spacing_hz": 3.84e6})
    with pytest.raises(InputError, match=r"tracking = 'none', even the ideal receiver .* best rate .* is 0\.\d+"):
        evaluate_designs(scenario, [design_for(scenario)])


class Turning(nn.Module):
    def __init__(self):
        super().__init__()
        self.angle = nn.Parameter(torch.tensor(0.4))

    def forward(self, estimate, error_variance):
        return estimate * torch.exp(1j * self.angle)


class OwnChain(Uplink):
    def forward(self, *arguments, **named):
        return 1.0 * super().forward(*arguments, **named)


@pytest.mark.parametrize(
    ("scenario", "is_linear"),
    [(FLAT, True), (FLAT, False), (WIDE, True), (WIDE.replace(coverage=0.9, target_rate=0.5), True)],
    ids=["flat", "not linear", "ofdm", "coverage"],
)
def test_only_a_loss_without_tracking_sees_a_turn(scenario, is_linear):
    def slope(tracking):
        turning = Turning()
        receiver = Receiver("mine", estimator=lambda: turning)
        if not is_linear:
            receiver = Receiver("mine", uplink=lambda q, k, antennas: OwnChain(q, k, antennas, estimator=turning))
        with Experiment(scenario.replace(tracking=tracking), receiver) as experiment:
            batch = experiment.evaluator(2).counter.simulator.batch(range(1))
            loss = SmoothChain(experiment, design_for(scenario), 2).lost_share(batch, 3.0)
            (gradient,) = torch.autograd.grad(loss, turning.angle)
        return float(gradient)

    assert slope("none") > 0.3
    assert abs(slope("common")) < 0.05


def test_training_without_tracking_undoes_a_turn(tmp_path):
    turning = Turning()
    receiver = Receiver("mine", estimator=lambda: turning)
    settings = {"steps": 20, "designs": [(6, 6, 16)], "learning_rate": 0.06, "progress": False}
    train_receiver(FLAT.replace(tracking="none"), receiver, out=tmp_path, **settings)
    assert abs(turning.angle.item()) < 0.1


@pytest.mark.parametrize(("tracking", "is_trained"), [("none", True), ("ideal", False)])
def test_the_tuned_gain_is_trained_where_it_matters(tracking, is_trained):
    equalizer = Tables(3, 3).receiver(None).equalizer(3, 3, FLAT.replace(tracking=tracking))
    assert equalizer.gain.requires_grad == is_trained


def test_the_estimators_training_refuses_common_tracking(tmp_path):
    with pytest.raises(InputError, match="tracking = 'common'"):
        train_estimator(FLAT.replace(tracking="common"), tmp_path, steps=1)
