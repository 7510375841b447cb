import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from dse.nn import ADC, FLMMSE, MidriseQuantizer, TunedEqualizer, midrise, optimal_step, strongest_variance
from dse.nn.quantizers import gaussian_response

# J. Max, "Quantizing for minimum distortion", 1960, Table II: step and mean squared error.
MAX_TABLE = {1: (1.596, 0.3634), 2: (0.9957, 0.1188), 3: (0.5860, 0.03744), 4: (0.3352, 0.01154), 5: (0.1881, 0.003490)}


@pytest.mark.parametrize("bits", MAX_TABLE)
def test_step_and_error_match_max(bits):
    gain, power = gaussian_response(torch.tensor(optimal_step(bits), dtype=torch.float64), bits)
    assert (optimal_step(bits), float(1 - 2 * gain + power)) == pytest.approx(MAX_TABLE[bits], rel=2e-3)


def test_steps_beyond_max_table():
    assert [round(optimal_step(bits), 4) for bits in (6, 7, 8)] == [0.1041, 0.0569, 0.0308]
    assert all(0.5 < optimal_step(bits + 1) / optimal_step(bits) < 0.6 for bits in range(8, 16))


def test_thresholds_belong_to_the_level_above():
    x = torch.tensor([-2.5, -2.0, -1.0, 0.0, 1.0, 2.0, math.inf])
    assert midrise(x, 1.0, 2).tolist() == [-1.5, -1.5, -0.5, 0.5, 1.5, 1.5, 1.5]


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=20), st.floats(1e-3, 1e3), st.integers(1, 12))
def test_output_is_the_nearest_level(values, step, bits):
    x = torch.tensor(sorted(values), dtype=torch.float64)
    y = midrise(x, step, bits)
    levels = step * (torch.arange(2**bits, dtype=torch.float64) - (2**bits - 1) / 2)
    assert torch.allclose((y - x).abs(), (levels - x[:, None]).abs().amin(1), atol=1e-9 * step)
    assert torch.isin(y, levels).all()
    assert torch.equal(midrise(y, step, bits), y)
    assert torch.equal(midrise(x.requires_grad_(), step, bits), y)


def test_straight_through_gradients():
    x = torch.tensor([-3.0, -0.3, 0.0, 1.9, 2.1], requires_grad=True)
    step = torch.ones(5, requires_grad=True)
    midrise(x, step, 2).sum().backward()
    assert x.grad.tolist() == [0, 1, 1, 1, 0]
    assert step.grad.tolist() == pytest.approx([-1.5, -0.2, 0.5, -0.4, 1.5])


def test_learnable_bits_are_rounded_and_their_gradient_follows_the_error(generator):
    samples = torch.randn(64, 2000, dtype=torch.cfloat, generator=generator)
    adc = ADC(nn.Parameter(torch.tensor(4.3)))
    assert torch.equal(adc(samples, 1.0), ADC(4)(samples, 1.0))
    error = {bits: (ADC(bits)(samples, 1.0) - samples).abs().square().mean() for bits in (3, 5)}
    (adc(samples, 1.0) - samples).abs().square().mean().log().backward()
    assert float(adc.bits.grad) == pytest.approx(float((error[5] / error[3]).log() / 2), rel=0.1)


def test_gain_control_follows_the_strongest_antenna():
    variance = strongest_variance(torch.tensor([[1, 1j], [2j, 1]]), 3.0)
    assert variance == 8
    assert ADC(2)(torch.tensor([[0.1 + 100j]]), variance).item() == pytest.approx(2 * 0.9957 * (0.5 + 1.5j), rel=1e-4)


@pytest.mark.parametrize("bits", [0, 2.5, 17, -math.inf, math.nan])
def test_impossible_bits_are_refused(bits):
    with pytest.raises(ValueError, match="whole number"):
        MidriseQuantizer(bits)


@pytest.mark.parametrize("learned", [False, True])
def test_the_clipping_edge_has_the_gradients_of_the_inside(learned, monkeypatch):
    """FLMMSE puts the peak of every row exactly there. The `clamp` here has no slope on its bounds."""
    clamp = torch.Tensor.clamp

    def open_clamp(value, low, high):
        clamped = clamp(value, low, high)
        return torch.where((value == low) | (value == high), clamped.detach(), clamped)

    monkeypatch.setattr(torch.Tensor, "clamp", open_clamp)
    x = torch.tensor([-2 - 2**-22, -2, 2, 2 + 2**-22], requires_grad=True)
    step = torch.ones(4, requires_grad=True)
    bits = torch.full((4,), 2.0, requires_grad=True)
    midrise(x, step, bits if learned else 2).sum().backward()
    assert x.grad.tolist() == pytest.approx([0, 1, 1, 0])
    assert step.grad.tolist() == pytest.approx([-1.5, 0.5, -0.5, 1.5])
    if learned:
        assert bits.grad.tolist() == pytest.approx([-2 * math.log(2), 0, 0, 2 * math.log(2)])


@pytest.mark.parametrize(
    ("module", "bits"),
    [
        (ADC(1), 1),
        (ADC(16, loading=0.7), 16),
        (ADC(torch.tensor([1.2, 2, 3, 4, 5, 7.9])), [1, 2, 3, 4, 5, 8]),
        (FLMMSE(1), 1),
        (FLMMSE(16), 16),
        (FLMMSE(nn.Parameter(torch.tensor([1.0, 2.6, 6.0]))), [1, 3, 6]),
        (TunedEqualizer(3, gain=torch.tensor([0.5, 1.0, 2.0]), clipping=0.8), 3),
    ],
)
def test_codes_are_odd_integers_that_give_the_output(module, bits, generator):
    matrices = torch.randn(4, 6, 3, dtype=torch.cfloat, generator=generator)
    matrices[0] = 0
    variance = torch.tensor([0.1, 0.2, 0.5, 1.0])
    codes, scale, widths = module.codes(matrices, variance)
    assert codes.dtype == widths.dtype == torch.int32
    assert scale.shape == widths.shape == (*codes.shape[:2], 1)
    assert (widths[..., 0] == torch.tensor(bits)).all()
    assert (codes % 2 == 1).all()
    assert (codes.abs() < 2 ** widths[..., None]).all()
    torch.testing.assert_close(scale * (codes[..., 0] + 1j * codes[..., 1]), module(matrices, variance))


@pytest.mark.parametrize("kind", [ADC, FLMMSE, TunedEqualizer])
def test_infinite_bits_have_no_codes(kind):
    with pytest.raises(ValueError, match="no integer codes"):
        kind(math.inf).codes(torch.ones(3, 2, dtype=torch.cfloat), 1.0)
