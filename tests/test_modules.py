"""The parts of `dse.nn` against outside truth."""

import math
from functools import partial

import pytest
import torch
from scipy.stats import norm

from dse import load_scenario
from dse.nn import (
    ADC,
    BEACHES,
    FLMMSE,
    LMMSE,
    QAM,
    AntennaSelection,
    PooledEqualizer,
    PowerControl,
    PowerModel,
    TunedEqualizer,
    least_squares,
    midrise,
    snr_at_ber,
)
from dse.nn.equalizers import lmmse_matrix
from dse.nn.estimators import sure_threshold
from dse.nn.tuned import coordinate_descent
from dse.receivers.power import PowerCalculator


def complex_normal(generator, *shape):
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_qam_is_gray_with_unit_energy(order):
    qam = QAM(order).double()
    bits = (torch.arange(order)[:, None] >> torch.arange(qam.bits_per_symbol)) & 1
    points = qam(bits)
    assert points.abs().square().mean() == pytest.approx(1)
    assert torch.equal(qam.decide(points), bits)
    neighbours = ((points[:, None] - points).abs() - qam.spacing).abs() < 1e-9
    assert neighbours.sum() == 4 * qam.levels * (qam.levels - 1)
    assert ((bits[:, None] != bits).sum(-1)[neighbours] == 1).all()


def awgn_ber(order, snr):
    """Cho and Yoon, "On the general BER expression of one- and two-dimensional amplitude modulations", 2002."""
    side = math.isqrt(order)
    total = 0.0
    for k in range(1, side.bit_length()):
        for i in range(side - side // 2**k):
            weight = (-1) ** (i * 2 ** (k - 1) // side) * (2 ** (k - 1) - math.floor(i * 2 ** (k - 1) / side + 0.5))
            total += 2 * weight * norm.sf((2 * i + 1) * math.sqrt(3 * snr / (order - 1))) / side
    return total / math.log2(side)


@pytest.mark.parametrize(("order", "snr"), [(4, 4.0), (16, 10.0), (64, 20.0), (256, 100.0)])
def test_ber_in_awgn(order, snr, generator):
    qam = QAM(order).double()
    expected = awgn_ber(order, snr)
    sent = qam.random((1, 200_000), generator=generator)
    received = sent + complex_normal(generator, 1, 200_000) / math.sqrt(snr)
    assert qam.bit_errors(received, sent).double().mean() / qam.bits_per_symbol == pytest.approx(expected, rel=0.03)
    assert qam.smooth_ber(received, sent).item() == pytest.approx(expected, rel=0.02)
    one = torch.ones((), dtype=torch.float64)
    assert qam.error_rate(one + 0j, one / snr).item() == pytest.approx(expected, rel=1e-9)


def test_error_rate_with_a_complex_gain_error(generator):
    qam = QAM(16).double()
    gain = torch.tensor(1.1 + 0.12j, dtype=torch.complex128)
    sent = qam.random((400_000,), generator=generator)
    counted = qam.bit_errors(gain * sent + 0.2 * complex_normal(generator, 400_000), sent).double().mean() / 4
    assert qam.error_rate(gain, torch.tensor(0.04, dtype=torch.float64)).item() == pytest.approx(
        float(counted), rel=0.02
    )


@pytest.mark.parametrize("variance", [0.01, 0.5, 1.0, 30.0])
def test_sure_threshold_against_brute_force(variance, generator):
    beams = complex_normal(generator, 8, 37) * torch.tensor([6.0] * 3 + [1.0] * 34)
    a = beams.abs()[:, None]

    def sure(tau):
        below = a <= tau[..., None]
        risk_above = tau[..., None] ** 2 + variance - variance * tau[..., None] / a
        return torch.where(below, a**2 - variance, risk_above).sum(-1)

    found = sure_threshold(a[:, 0], torch.tensor(variance))
    candidates = torch.cat([torch.linspace(0, 25, 20_000).double().expand(8, -1), a[:, 0]], -1)
    assert torch.allclose(sure(found), sure(candidates).amin(-1, keepdim=True), atol=1e-3)


def test_power_control_at_raw_gains(generator):
    channel = complex_normal(generator, 5, 32, 4) * torch.tensor([1e-25, 1.5e-25, 1e-20, 1e3])
    gains = PowerControl()(channel.to(torch.complex64)).abs().square().mean(-2).double()
    raw = channel.abs().square().mean(-2)
    expected = torch.minimum(raw, 4 * raw.amin(-1, keepdim=True))
    assert torch.allclose(gains, expected / expected.mean(-1, keepdim=True), rtol=1e-5)


def test_antenna_window():
    assert AntennaSelection(233)(torch.arange(256)[:, None])[[0, -1], 0].tolist() == [11, 243]


def test_least_squares_error_and_quantized_pilots(generator):
    channel, noise = complex_normal(generator, 2, 500, 64, 8)
    ideal = least_squares(channel, 2.0, noise)
    assert (ideal - channel).abs().square().mean() == pytest.approx(2 / 8, rel=0.02)
    assert torch.allclose(least_squares(channel, 2.0, noise, ADC(math.inf)), ideal)
    pilots = torch.fft.fft(torch.eye(8, dtype=torch.complex128))
    converted = ADC(2)(ideal @ pilots, 2 + channel.abs().square().sum(-1).amax(-1))
    assert torch.allclose(least_squares(channel, 2.0, noise, ADC(2)), converted @ pilots.mH / 8)


def test_equalizers_follow_their_definitions(generator):
    estimate = complex_normal(generator, 24, 5)
    wiener = estimate.mH @ torch.linalg.inv(estimate @ estimate.mH + 0.7 * torch.eye(24))
    assert torch.allclose(LMMSE()(estimate, 0.7), wiener / (wiener @ estimate).diagonal()[:, None])
    peak = torch.view_as_real(wiener).abs().amax((1, 2))[:, None]
    rounded = midrise(wiener, peak / 4, 3)
    assert torch.allclose(FLMMSE(3)(estimate, 0.7), rounded / (rounded @ estimate).diagonal()[:, None])


def test_each_sweep_lowers_the_mean_squared_error(generator):
    estimate = complex_normal(generator, 20, 64, 16)
    errors = []
    for sweeps in range(4):
        matrix = TunedEqualizer(2, sweeps=sweeps)(estimate, 0.5)
        errors.append(float((matrix @ estimate - torch.eye(16)).norm() ** 2 + 0.5 * matrix.norm() ** 2))
    assert errors == sorted(errors, reverse=True)
    assert errors[3] < 0.6 * errors[0]
    step = torch.full((20, 16, 1), 0.01, dtype=torch.float64)
    codes = coordinate_descent(lmmse_matrix(estimate, 0.5), estimate, torch.tensor([[0.5]]), step, 2, 3) / step
    assert torch.view_as_real(codes).round(decimals=6).unique().tolist() == [-1.5, -0.5, 0.5, 1.5]


@pytest.mark.parametrize("make", [partial(TunedEqualizer, 2), partial(PooledEqualizer, 2.5, 2, 4)])
def test_the_tuned_equalizer_and_the_pool_refuse_alike(make, generator):
    estimate = complex_normal(generator, 8, 2)
    with pytest.raises(ValueError, match=r"distortion.* must not be negative"):
        make(distortion=-0.5)(estimate, 0.1)
    with pytest.raises(ValueError, match="gain of shape"):
        make(gain=torch.ones(3))(estimate, 0.1)
    with pytest.raises(ValueError, match="sweeps must not be negative"):
        make().sweeps = -1


@pytest.mark.parametrize("model", [PowerModel(), PowerCalculator(load_scenario("los_qpsk").power).model])
def test_the_papers_powers(model):
    quoted = [
        round(model(7, 6, 256, 16)),
        round(model(8, 6, 256, 8), 1),
        round(model(8, 6, 256, 64)),
        round(model(1, 1, 232, 1), 2),
    ]
    assert quoted == [23, 26.7, 83, 0.15]
    assert model(8, 6, 256, 8) == pytest.approx(26.6, abs=0.06)  # the paper cuts 26.65 short


def test_power_gradients():
    design = torch.tensor([3.2, 2.8, 250.4], dtype=torch.float64, requires_grad=True)
    model = PowerModel(rf_chain_w=0.01)
    power = model(*design, 16)
    assert power.item() == pytest.approx(model(3, 3, 250, 16))
    power.backward()
    for axis, step in enumerate(torch.eye(3, dtype=torch.float64) * 1e-5):
        point = torch.tensor([3.0, 3.0, 250.0], dtype=torch.float64)
        slope = (model(*(point + step).tolist(), 16) - model(*(point - step).tolist(), 16)) / 2e-5
        assert design.grad[axis] == pytest.approx(slope, rel=1e-6)


def test_gradcheck_on_the_smooth_parts(generator):
    channel = complex_normal(generator, 8, 2).requires_grad_()
    noise = complex_normal(generator, 8, 2).requires_grad_()
    variance = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    qam = QAM(16).double()
    sent = qam.random((8, 2), generator=generator)
    assert torch.autograd.gradcheck(LMMSE(), (channel, variance))
    assert torch.autograd.gradcheck(BEACHES(), (channel, variance))
    assert torch.autograd.gradcheck(least_squares, (channel, variance, noise))
    assert torch.autograd.gradcheck(lambda h: PowerControl(1.01)(h), (channel,))
    assert torch.autograd.gradcheck(lambda n: qam.smooth_ber(sent + 0.3 * n, sent), (noise,))


def test_implicit_gradient_of_the_threshold():
    gain = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    snr_db = snr_at_ber(lambda db: torch.erfc((gain * 10 ** (db / 10) / 2).sqrt()) / 2, tolerance_db=1e-9)
    snr_db.backward()
    assert snr_db.item() == pytest.approx(10 * math.log10(norm.isf(0.01) ** 2 / 2))
    assert gain.grad == pytest.approx(-10 / math.log(10) / 2)
    assert snr_at_ber(lambda db: 0.02 + 0 * db) == math.inf
