"""LLRs, information and the response of the chain, against outside truth and the bit-true chain."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.special import logsumexp
from torch import nn
from torch.testing import assert_close

from dse import AnalyticBER
from dse.nn import (
    ADC,
    BEACHES,
    FLMMSE,
    LMMSE,
    QAM,
    SoftUplink,
    Uplink,
    bit_information,
    equalized_response,
    fitted_response,
    received_variance,
    strongest_variance,
)

ORDERS = [4, 16, 64, 256]


def normal(generator, *shape):
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


def sparse_channel(generator, count, antennas, users):
    angles = 2 * math.pi * torch.rand(count, 1, users, 3, generator=generator, dtype=torch.float64)
    waves = torch.exp(1j * angles * torch.arange(antennas)[:, None, None])
    return (waves * normal(generator, count, 1, users, 3)).sum(-1)


@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize("order", ORDERS)
def test_llrs_are_sionnas(order, method, generator):
    mapping = pytest.importorskip("sionna.phy.mapping")
    qam, estimates = QAM(order), normal(generator, 3, 50)
    variance = torch.tensor([[0.01], [0.3], [5.0]], dtype=torch.float64)
    demapper = mapping.Demapper(method, "qam", qam.bits_per_symbol, precision="double", device="cpu")
    ours = qam.llrs(estimates, variance, max_log=method == "maxlog")
    assert_close(ours.flatten(-2), demapper(estimates, variance), rtol=1e-5, atol=1e-5)


def test_llrs_with_a_gain_follow_their_definition(generator):
    qam, estimates, gain = QAM(64).double(), normal(generator, 20), normal(generator, 20)
    words = (torch.arange(64)[:, None] >> torch.arange(6)) & 1
    likelihood = (-(estimates[:, None] - gain[:, None] * qam(words)).abs().square() / 0.4).exp()
    expected = (likelihood @ words.double() / (likelihood @ (1 - words).double())).log()
    assert_close(qam.llrs(estimates, 0.4, gain=gain), expected)
    assert torch.equal(qam.llrs(estimates, 0.0).gt(0).long(), qam.decide(estimates))
    assert not qam.llrs(0 * estimates, 0.0, gain=0).any()


def test_what_does_not_fit_the_estimates_is_refused(generator):
    estimates = normal(generator, 4, 10)
    for variance in (torch.ones(4), torch.ones(4, 1, 1)):
        with pytest.raises(ValueError, match="variance of shape"):
            QAM(4).llrs(estimates, variance)
    with pytest.raises(ValueError, match="must not be negative"):
        QAM(4).llrs(estimates, -1.0)
    with pytest.raises(ValueError, match="bits must have the shape"):
        bit_information(torch.ones(4, 2), torch.ones(4, 1))


def integrated_information(qam, sinrs):
    """The BICM information of one axis, by adaptive quadrature of the densities."""
    points = qam.from_levels(torch.arange(qam.levels)[:, None].expand(-1, 2))
    labels, levels = qam.decide(points)[:, ::2].numpy(), points.real.numpy()
    distances = np.sqrt(2 * sinrs)[:, None, None] * (levels[:, None] - levels)
    agree = (labels[:, None] == labels).transpose(2, 0, 1)[:, None]

    def integrand(z):
        metric = -((distances + z) ** 2) / 2
        lost = logsumexp(metric, -1) - logsumexp(np.where(agree, metric, -np.inf), -1)
        return lost.mean((0, 2)) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    return 1 - quad_vec(integrand, -8, 8, epsabs=1e-7)[0] / math.log(2)


@pytest.mark.parametrize("order", ORDERS)
def test_information_against_quadrature_and_monte_carlo(order, generator):
    qam, sinrs = QAM(order).double(), torch.logspace(-2, 3.5, 12, dtype=torch.float64)
    expected = torch.from_numpy(integrated_information(qam, sinrs.numpy()))
    assert_close(qam.information(sinrs), expected, rtol=0, atol=1e-5)
    assert_close(qam.information(sinrs.float()), expected.float(), rtol=0, atol=1e-5)

    sinr, bits = order / 4, torch.randint(2, (40_000, qam.bits_per_symbol), generator=generator)
    sampled = bit_information(qam.llrs(qam(bits) + normal(generator, 40_000) / sinr**0.5, 1 / sinr), bits)
    assert abs(sampled.mean() - qam.information(sinr)) < 4 * sampled.std() / 40_000**0.5


def test_the_ends_of_the_information():
    sinrs = torch.tensor([-3, 0, 1e30, math.inf], requires_grad=True)
    information = QAM(4).information(sinrs)
    assert information.tolist() == [0, 0, 1, 1]
    # At a low SINR, QPSK reaches the capacity log2(1 + SINR) with its two bits.
    assert torch.autograd.grad(information.sum(), sinrs)[0].tolist() == pytest.approx([0, 0.7213, 0, 0], rel=1e-3)
    assert QAM(4).information(math.nan).isnan()


@pytest.mark.parametrize("adc", [ADC(1), ADC(2), ADC(3, loading=0.7), ADC(2, per_antenna=True)], ids=repr)
def test_the_response_is_that_of_the_bit_true_chain(adc, generator):
    qam, noise_variance, error_variance = QAM(16).double(), 4.0, 0.1
    estimate = normal(generator, 48, 8) * torch.linspace(0.3, 1.5, 48)[:, None]
    matrix = FLMMSE(3)(estimate, noise_variance)
    channel = estimate + error_variance**0.5 * normal(generator, 300, 48, 8)
    sent = qam.random((300, 8, 40), generator=generator)
    received = channel @ sent + noise_variance**0.5 * normal(generator, 300, 48, 40)
    setting = (received_variance if adc.per_antenna else strongest_variance)(estimate, 4.0 + 8 * error_variance)
    estimates = matrix @ adc(received, setting)
    gain, variance = fitted_response(*(value.transpose(0, 1).flatten(1) for value in (estimates, sent)))
    expected = equalized_response(estimate, matrix, noise_variance, error_variance=error_variance, adc=adc)
    assert_close(expected[0], gain, rtol=0.03, atol=0)
    assert_close(expected[1], variance, rtol=0.06, atol=0)


def test_the_analytic_ber_honours_gain_control_for_each_antenna(generator):
    qam, channel = QAM(4).double(), normal(generator, 64, 16) * torch.logspace(-0.7, 0.7, 64)[:, None]
    sent, noise = qam.random((16, 5000), generator=generator), normal(generator, 64, 5000)
    rates = []
    for adc in (ADC(3), ADC(3, per_antenna=True)):
        matrix = LMMSE()(channel, 30.0)
        samples = Uplink(adc=adc).convert(channel, channel @ sent, 30.0, noise)
        rates.append(float(qam.bit_errors(matrix @ samples, sent).double().mean() / 2))
        assert float(AnalyticBER(qam)(channel, matrix, 30.0, adc).mean()) == pytest.approx(rates[-1], rel=0.12)
    assert rates[1] < 0.7 * rates[0]


def test_the_response_to_learned_bits_has_the_slope_between_its_neighbours(generator):
    estimate = normal(generator, 32, 4)

    def variance(bits):
        return equalized_response(estimate, LMMSE()(estimate, 1e-4), 1e-4, adc=ADC(bits))[1].mean()

    bits = nn.Parameter(torch.tensor(4.2))
    assert_close(variance(bits), variance(4))
    variance(bits).log().backward()
    assert float(bits.grad) == pytest.approx(float((variance(5) / variance(3)).log() / 2), rel=0.1)


class Shrink(nn.Module):
    """An estimator that is smooth, not linear, and far too small."""

    def forward(self, estimate, error_variance):
        beams = torch.fft.fft(estimate, dim=-2, norm="ortho")
        power = beams.abs().square()
        return torch.fft.ifft(0.5 * beams * power / (power + 3 * error_variance), dim=-2, norm="ortho")


@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
@pytest.mark.parametrize("estimator", ["perfect", "ls", BEACHES(), Shrink()], ids=str)
def test_llrs_of_the_chain_are_nearly_as_good_as_with_the_true_response(estimator, pilots, generator):
    qam, uplink = QAM(16).double(), Uplink(2, 3, 125, estimator=estimator, pilots=pilots)
    channel = sparse_channel(generator, 10, 128, 16)
    bits = torch.randint(2, (10, 16, 200, 4), generator=generator)
    llrs = SoftUplink(uplink, qam)(channel, qam(bits), 4.0, generator=generator.manual_seed(1))
    estimates = uplink(channel, qam(bits), 4.0, generator=generator.manual_seed(1))
    gain, variance = fitted_response(estimates, qam(bits))
    best = bit_information(qam.llrs(estimates, variance, gain=gain), bits).mean()
    information = bit_information(llrs, bits).mean()
    assert best - 0.025 < information < best
    # Calibrated LLRs gain nothing from being scaled.
    assert all(bit_information(factor * llrs, bits).mean() < information for factor in (0.75, 1.33))


def test_soft_outputs_train_a_design_and_survive_a_silent_user(generator):
    qam, channel = QAM(4), normal(generator, 8, 32, 4).to(torch.complex64)
    channel[0, :, 0] = 0
    design = [nn.Parameter(torch.tensor(value)) for value in (2.0, 2.0, 24.0)]
    bits = torch.randint(2, (8, 4, 100, 2), generator=generator)
    llrs = SoftUplink(Uplink(*design, estimator="perfect"), qam)(channel, qam(bits), 0.0, generator=generator)
    assert not llrs[0, 0].any()
    assert all(slope > 0 for slope in torch.autograd.grad(bit_information(llrs, bits).mean(), design))


def test_max_log_reaches_the_demapper(generator):
    qam, channel = QAM(16), normal(generator, 32, 2)
    sent = qam.random((2, 5), generator=generator)
    llrs = SoftUplink(Uplink(estimator="perfect"), qam, max_log=True)(
        channel, sent, -5.0, generator=generator.manual_seed(1)
    )
    estimates = Uplink(estimator="perfect")(channel, sent, -5.0, generator=generator.manual_seed(1))
    channel, noise_variance = Uplink().power_control(channel), 2 * 10**0.5
    gain, variance = equalized_response(channel, LMMSE()(channel, noise_variance), noise_variance)
    assert_close(llrs, qam.llrs(estimates, variance, gain=gain, max_log=True))


def test_chains_without_a_known_response_are_refused(generator):
    class Doubling(ADC):
        def forward(self, samples, variance):
            return 2 * super().forward(samples, variance)

    class Negating(Uplink):
        def forward(self, *arguments):
            return -super().forward(*arguments)

    channel = normal(generator, 8, 2)
    for adc in (Doubling(3), nn.Sequential()):
        with pytest.raises(ValueError, match=r"known only for dse\.nn\.ADC"):
            AnalyticBER(QAM(4))(channel, channel.mH, 1.0, adc)
    with pytest.raises(ValueError, match="not for Doubling"):
        SoftUplink(Uplink(adc=Doubling(3)), QAM(4))(channel, channel.mT, 0.0)
    with pytest.raises(ValueError, match="Negating has its own forward"):
        SoftUplink(Negating(), QAM(4))
