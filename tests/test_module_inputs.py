"""`dse.nn` with settings and inputs that are unusual: vectors, late changes, raw gains and wrong values."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dse.nn import (
    ADC,
    BEACHES,
    FLMMSE,
    LMMSE,
    QAM,
    ADCPower,
    AntennaSelection,
    EqualizerPower,
    LearnedEstimator,
    PowerControl,
    PowerModel,
    TunedEqualizer,
    WienerEstimator,
    bit_information,
    equalized_response,
    fitted_response,
    least_squares,
    midrise,
    received_variance,
    snr_at_ber,
)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))


def test_modules_show_their_settings():
    assert repr(ADC(torch.tensor(3.0), per_antenna=True)) == "ADC(bits=3 (tensor), loading=1.0, per_antenna=True)"
    assert repr(TunedEqualizer(2)) == "TunedEqualizer(bits=2, clipping=1.0, distortion=0.0, gain=1.0, sweeps=3)"
    assert repr(AntennaSelection()) == "AntennaSelection(active=None)"
    assert "width=8, layers=4, patch=16\n" in repr(LearnedEstimator(8))


@pytest.mark.parametrize(
    ("kind", "first", "later"),
    [
        *((ADC, *pair) for pair in [(1, 8), (math.inf, 3), (3, math.inf), (torch.tensor(2.0), 5)]),
        (ADC, 1, nn.Parameter(torch.tensor(4.0))),
        (FLMMSE, 1, 4),
        (TunedEqualizer, 1, 4),
        (TunedEqualizer, math.inf, 3),
    ],
)
def test_bits_set_later_are_as_if_given_at_first(kind, first, later):
    module, values = kind(first), normal(16, 4)
    module(values, 1.0)
    module.bits = later
    assert_close(module(values, 1.0), kind(later)(values, 1.0))


@pytest.mark.parametrize(
    ("module", "name", "value", "reason"),
    [
        *((QAM(16), name, 4, "is fixed") for name in ("order", "bits_per_symbol", "levels", "spacing")),
        *((LearnedEstimator(2), name, 8, "is fixed") for name in ("width", "layers", "patch")),
        (PowerControl(), "ratio", 0.5, "at least 1"),
        (AntennaSelection(), "active", 2.5, "whole number"),
        (TunedEqualizer(2), "bits", 2.5, "whole number"),
        (TunedEqualizer(2), "bits", torch.tensor(2.0), "fixed number of bits"),
    ],
)
def test_what_cannot_be_set_later_is_refused(module, name, value, reason):
    with pytest.raises((AttributeError, ValueError), match=reason):
        setattr(module, name, value)


def test_impossible_bits_set_later_are_refused_when_used():
    adc, estimate = ADC(3), normal(4, 2)
    adc.bits = 2.5
    with pytest.raises(ValueError, match="whole number"):
        equalized_response(estimate, estimate.mH, 1.0, adc=adc)


WIDTHS = [1, 2, 5, 8]


@pytest.mark.parametrize("shape", [(4, 4), (4, 7), (4, 4, 4)])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_a_width_and_a_loading_for_each_antenna(shape, per_antenna):
    samples, loadings = normal(*shape), [0.5, 1.0, 1.5, 2.0]
    adc = ADC(torch.tensor(WIDTHS), loading=torch.tensor(loadings), per_antenna=per_antenna)
    rows = [ADC(WIDTHS[b], loading=loadings[b], per_antenna=per_antenna)(samples)[..., b, :] for b in range(4)]
    assert_close(adc(samples), torch.stack(rows, -2))


@pytest.mark.parametrize(
    "make", [FLMMSE, lambda value: TunedEqualizer(3, clipping=value / 4, gain=value, sweeps=0)], ids=["k", "tuned"]
)
def test_a_setting_for_each_ue(make):
    estimate = normal(3, 4, 4)
    rows = [make(width)(estimate, 0.5)[:, user] for user, width in enumerate(WIDTHS)]
    assert_close(make(torch.tensor(WIDTHS))(estimate, 0.5), torch.stack(rows, 1))


@pytest.mark.parametrize("kind", [ADC, FLMMSE])
def test_a_batch_of_widths_is_a_batch_of_designs(kind):
    values = normal(4, 4)
    designs = kind(torch.tensor(WIDTHS)[:, None, None])(values, 1.0)
    assert_close(designs, torch.stack([kind(width)(values, 1.0) for width in WIDTHS]))


@pytest.mark.parametrize("shape", [(6,), (1, 4), (4, 6), (3, 1)])
def test_widths_along_another_axis_are_refused(shape):
    with pytest.raises(ValueError, match=r"bits of shape .*\[4\] for each antenna"):
        ADC(torch.ones(shape))(normal(4, 6))
    with pytest.raises(ValueError, match=r"bits of shape .*\[4\] for each UE"):
        FLMMSE(torch.ones(shape))(normal(6, 4), 1.0)


def test_the_power_of_a_width_for_each_antenna_is_their_sum():
    q, model = torch.tensor(WIDTHS, dtype=torch.float64, requires_grad=True), PowerModel(rf_chain_w=0.01)
    assert ADCPower()(q, 4).item() == pytest.approx(70.8e-15 * 2e9 * 2 * (2 + 4 + 32 + 256))
    assert model(q, 3, 4, 2).item() == pytest.approx(sum(model(width, 3, 1, 2) for width in WIDTHS))
    model(q, 3, 4, 2).backward()
    assert (q.grad.diff() > 0).all()


def test_other_tensors_are_priced_as_a_batch_of_designs():
    bits, model = torch.tensor(WIDTHS), PowerModel()
    assert model(bits, 3, 32, 4).tolist() == pytest.approx([model(q, 3, 32, 4) for q in WIDTHS])
    assert model(bits[:, None], 3, 4, 4)[:, 0].tolist() == pytest.approx([model(q, 3, 4, 4) for q in WIDTHS])
    assert model(bits, bits, 4, 4).tolist() == pytest.approx([model(q, q, 4, 4) for q in WIDTHS])
    assert model(bits, 3, bits, 4).tolist() == pytest.approx([model(q, 3, q, 4) for q in WIDTHS])


def test_the_power_of_a_width_for_each_ue():
    k, model = torch.tensor(WIDTHS), EqualizerPower()
    with pytest.raises(ValueError, match="one for each UE, or a sweep"):
        model(3, k, 32, 4)
    assert model(3, k[:, None], 32, 4).mean().item() == pytest.approx(sum(model(3, bits, 32, 1) for bits in WIDTHS))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_gives_the_values_of_float32(dtype):
    x, step = torch.linspace(-1, 1, 4001).to(dtype), torch.tensor([0.03], dtype=dtype)
    for bits in (7, 12, torch.tensor(16.0, dtype=dtype)):
        assert_close(midrise(x, 3e-4, bits), midrise(x.float(), 3e-4, float(bits)))
        assert_close(midrise(x, step, bits), midrise(x.float(), step.float(), float(bits)))

    def modules():
        knobs = [nn.Parameter(torch.tensor(value)) for value in (7.0, 0.75, 0.125)]
        tuned = TunedEqualizer(5, clipping=knobs[1], distortion=knobs[2])
        return nn.ModuleList([ADC(knobs[0], loading=knobs[1]), FLMMSE(knobs[0]), tuned])

    for half, single in zip(modules().to(dtype), modules(), strict=True):
        assert_close(half(normal(16, 4), 0.3), single(normal(16, 4), 0.3))
    bits = torch.tensor([1, 0, 0, 1])
    assert_close(QAM(16).to(dtype)(bits), QAM(16)(bits))
    assert ADCPower()(torch.tensor(16.0, dtype=dtype), 250).item() == pytest.approx(ADCPower()(16, 250))


@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_complex_half_precision_is_widened_or_refused():
    values = normal(4, 1000).chalf()
    assert_close(midrise(values, 0.003, 10), midrise(values.cfloat(), 0.003, 10))
    assert_close(QAM(256).llrs(values, 0.01), QAM(256).llrs(values.cfloat(), 0.01))
    with pytest.raises(ValueError, match=r"complex64 or wider, got torch\.complex32"):
        ADC(8)(values, 0.01)


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e-10, 1e25])
def test_soft_outputs_are_the_same_at_any_scale(scale):
    qam, qpsk, gain = QAM(16), QAM(4), torch.tensor([[0.9 + 0.1j], [1.2]])
    sent = qpsk.random((2, 50), generator=torch.Generator().manual_seed(1))
    estimates = gain * sent + 0.6 * normal(2, 50)

    def outputs(scale):
        given = estimates.clone().requires_grad_()
        variance = torch.tensor([[0.3], [2.0]], dtype=torch.float64) * scale**2
        values = [
            qam.llrs(given * scale, 0.3 * scale**2, gain=scale),
            qam.llrs(given * scale, variance, gain=gain * scale, max_log=True),
            qpsk.smooth_ber(given * scale, sent),
            fitted_response(given * scale, sent * scale)[0].real,
        ]
        return values, [torch.autograd.grad(value.sum(), given) for value in values]

    assert_close(outputs(scale), outputs(1.0), rtol=1e-5, atol=1e-5)


def test_variances_at_a_physical_gain():
    def outputs(scale):
        values, variance = (1 + normal(16, 2)) * scale, torch.tensor(0.5 * scale**2)
        gain, noise = equalized_response(values, values.mH / scale**2, variance, adc=ADC(2))
        fitted = fitted_response(values.mT, normal(2, 16, seed=1))[1] / scale**2
        rate = QAM(4).error_rate(torch.tensor(scale + 0j), variance)
        return ADC(3)(values, variance) / scale, WienerEstimator()(values, variance) / scale, gain, noise, fitted, rate

    assert_close(outputs(2.0**-36), outputs(1.0), rtol=1e-4, atol=0)


def test_the_smooth_ber_has_the_fixed_thresholds_of_decide():
    qam = QAM(16)
    sent = qam.random((1, 20_000), generator=torch.Generator().manual_seed(1))
    estimates = 1e-10 * (sent + 0.3 * normal(1, 20_000))
    counted = qam.bit_errors(estimates, sent).float().mean() / 4
    assert qam.smooth_ber(estimates, sent).item() == pytest.approx(counted.item(), rel=0.02)


@pytest.mark.parametrize("variance", [-0.1, torch.tensor(-0.1), nn.Parameter(torch.tensor([1.0, -0.1, 1.0]))])
@pytest.mark.parametrize(
    "call",
    [
        *(ADC(3), BEACHES(), WienerEstimator(), LearnedEstimator(2), LMMSE(), FLMMSE(3), received_variance),
        TunedEqualizer(3, distortion=1.0),
        lambda h, variance: ADC(3, per_antenna=True)(h, torch.ones(3, 8) * torch.as_tensor(variance)[..., None]),
        lambda h, variance: least_squares(h, variance, h),
        lambda h, variance: equalized_response(h, h.mH, 1.0, error_variance=variance),
        lambda h, variance: QAM(16).llrs(h[:, 0, 0], variance),
        lambda h, variance: QAM(16).error_rate(h[:, 0, 0], torch.as_tensor(variance)),
    ],
)
def test_a_negative_variance_is_refused(call, variance):
    with pytest.raises(ValueError, match=r"variance must not be negative, got -0\.1"):
        call(normal(3, 8, 2), variance)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: QAM(16)(torch.tensor([-1, 1, 1, -1])), "0 or 1, got -1"),
        (lambda: QAM(4)(torch.tensor([0.5, 1])), "0 or 1, got 0.5"),
        (lambda: bit_information(torch.ones(2), torch.tensor([1, -1])), "0 or 1, got -1"),
        (lambda: QAM(4).smooth_ber(normal(1, 2), torch.tensor([[1 + 1j, 1 - 1j]])), "symbols of unit energy"),
        (lambda: QAM(4).llrs(normal(2), math.nan), "variance must"),
        (lambda: fitted_response(normal(2, 1), normal(2, 1)), "T > 1"),
        (lambda: midrise(torch.ones(2), 0.0, 3), "step must be positive"),
        (lambda: ADC(3, loading=0.0)(normal(2, 2)), "step must be positive"),
        (lambda: TunedEqualizer(3, sweeps=-1), "sweeps must not be negative"),
        (lambda: TunedEqualizer(3, distortion=-0.5)(normal(4, 2), 0.1), "distortion.* must not be negative"),
        (lambda: PowerModel()(3, -1, 256, 16), "bits or antennas must not be negative"),
        (lambda: ADCPower()(3, -8), "bits or antennas must not be negative"),
        (lambda: snr_at_ber(torch.exp, 1.0), "target must be between"),
    ],
)
def test_wrong_values_are_refused(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()
