import math

import pytest
import torch
from torch import nn

from dse.nn import ADC, BEACHES, LMMSE, QAM, PowerControl, TunedEqualizer, Uplink


def learnable(q=3.2, k=2.9, antennas=28.3, **options):
    return Uplink(*(nn.Parameter(torch.tensor(value)) for value in (q, k, antennas)), **options)


def inputs(generator, batch=(3,), dtype=torch.complex64, vectors=10):
    def normal(*shape):
        return torch.randn(*batch, *shape, dtype=dtype, generator=generator)

    symbols = QAM(4).random((*batch, 4, vectors), generator=generator)
    return (normal(32, 4), symbols, 6.0), {"noise": normal(32, vectors), "pilot_noise": normal(32, 4)}


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
def test_any_leading_dimensions(dtype, pilots, generator):
    (channel, symbols, _), noise = inputs(generator, (2, 3), dtype)
    uplink, snr_db = Uplink(4, 3, 29, pilots=pilots), torch.tensor([0.0, 5.0, 10.0])
    together = uplink(channel, symbols, snr_db, **noise)
    alone = uplink(channel[1, 2], symbols[1, 2], 10.0, **{name: value[1, 2] for name, value in noise.items()})
    assert (together.shape, together.dtype) == ((2, 3, 4, 10), dtype)
    assert torch.allclose(together[1, 2], alone, atol=1e-4)


def test_a_learnable_design_stays_bit_true(generator):
    arguments, noise = inputs(generator)
    assert torch.allclose(learnable()(*arguments, **noise), Uplink(3, 3, 28)(*arguments, **noise), atol=1e-6)


def test_design_gradients_agree_with_integer_steps(generator):
    (channel, symbols, snr_db), noise = inputs(generator, (400,), vectors=64)

    def log_error(uplink):
        return (uplink(channel, symbols, snr_db, **noise) - symbols).abs().square().mean().log()

    uplink = learnable(4.0, 4.0, 28.0, estimator="perfect")
    log_error(uplink).backward()
    for parameter, step in zip(
        (uplink.adc.bits, uplink.equalizer.bits, uplink.selection.active), torch.eye(3), strict=True
    ):
        more, fewer = (
            log_error(Uplink(*(torch.tensor([4, 4, 28]) + sign * step).tolist(), estimator="perfect"))
            for sign in (1, -1)
        )
        assert float(parameter.grad) == pytest.approx(float(more - fewer) / 2, rel=0.35)


@pytest.mark.parametrize(
    "make", [learnable, lambda: Uplink(q=2, equalizer=TunedEqualizer(2, clipping=nn.Parameter(torch.tensor(1.0))))]
)
@pytest.mark.parametrize("zero", ["nothing", "one user", "channel", "everything"])
def test_gradients_reach_everything_and_are_finite(make, zero, generator):
    (channel, symbols, _), noise = inputs(generator)
    channel[..., : {"nothing": 0, "one user": 1}.get(zero, 4)] = 0
    if zero == "everything":
        symbols, noise = 0 * symbols, {name: 0 * value for name, value in noise.items()}
    uplink, leaves = make(), [channel.requires_grad_(), symbols.requires_grad_(), torch.tensor(6.0, requires_grad=True)]
    estimates = uplink(*leaves, **noise)
    gradients = torch.autograd.grad((estimates - 1).abs().square().sum(), [*leaves, *uplink.parameters()])
    assert estimates.isfinite().all()
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert zero != "nothing" or all(gradient.abs().sum() > 0 for gradient in gradients)


def test_an_all_zero_estimate_gives_guesses(generator):
    (channel, symbols, _), noise = inputs(generator, (50,), vectors=100)

    class Nothing(nn.Module):
        def forward(self, estimate, error_variance):
            return BEACHES()(estimate, 1e6)

    estimates = Uplink(3, 3, estimator=Nothing())(channel, symbols, 0.0, **noise)
    assert not estimates.any()
    assert QAM(4).bit_errors(estimates, symbols).double().mean() / 2 == pytest.approx(0.5, abs=0.02)


def test_state_dict_repr_and_to(generator):
    source, target = learnable(5.0, 4.0, 30.0), learnable()
    target.load_state_dict(source.state_dict())
    arguments, noise = inputs(generator, dtype=torch.complex128)
    assert torch.equal(source.double()(*arguments, **noise), target.to(torch.float64)(*arguments, **noise))
    assert list(source.state_dict()) == ["selection.active", "adc.bits", "equalizer.bits"]
    assert "ADC(bits=3, loading=1.0)" in repr(Uplink(3, 2))
    assert QAM(16).double().random((1,)).dtype == torch.complex128


def test_wrong_shapes_are_named(generator):
    (channel, symbols, snr_db), _ = inputs(generator)
    with pytest.raises(ValueError, match="channel has 4 users"):
        Uplink()(channel, symbols[:, :3], snr_db)
    with pytest.raises(ValueError, match="channel must be a complex tensor"):
        Uplink()(channel.real, symbols, snr_db)
    with pytest.raises(ValueError, match="cannot select 33 of 32"):
        Uplink(antennas=33)(channel, symbols, snr_db)
    with pytest.raises(ValueError, match=r"noise must have shape \[..., 32, 10\]"):
        Uplink()(channel, symbols, snr_db, noise=channel)
    with pytest.raises(ValueError, match="not both"):
        Uplink(q=3, adc=ADC(math.inf))


@pytest.mark.parametrize("count", [3, 4, 10, 32])
@pytest.mark.parametrize("estimator", ["beaches", "perfect"])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_one_channel_at_any_number_of_snrs(count, estimator, per_antenna, generator):
    (channel, symbols, _), noise = inputs(generator, (), torch.complex128)
    uplink = Uplink(k=3, adc=ADC(3, per_antenna=per_antenna), estimator=estimator, pilots="quantized")
    together = uplink(channel, symbols, torch.linspace(0, 10, count, dtype=torch.float64), **noise)
    assert torch.allclose(together[-1], uplink(channel, symbols, 10.0, **noise))


def test_snrs_that_do_not_fit_the_batch_are_refused(generator):
    (channel, symbols, _), _ = inputs(generator)
    with pytest.raises(ValueError, match=r"snr_db of shape \[4\] does not fit the batch \[3\]"):
        Uplink()(channel, symbols, torch.zeros(4))


class Bare(nn.ModuleList):
    """A user's module that is false, as every empty container is, and has nothing but `forward`."""

    def __init__(self, function):
        super().__init__()
        self.forward = function


def test_any_module_can_be_a_part(generator):
    (channel, symbols, snr_db), noise = inputs(generator, dtype=torch.complex128)
    parts = {"adc": ADC(2), "estimator": BEACHES(), "equalizer": LMMSE(), "power_control": PowerControl(1)}
    bare = Uplink(pilots="quantized", **{name: Bare(part.forward) for name, part in parts.items()})
    expected = Uplink(pilots="quantized", **parts)(channel, symbols, snr_db, **noise)
    assert torch.allclose(bare(channel, symbols, snr_db, **noise), expected)


def test_parts_get_variances_in_the_channels_precision(generator):
    (channel, symbols, _), noise = inputs(generator)
    uplink = Uplink(estimator=Bare(lambda estimate, variance: estimate / (1 + variance[..., None, None])))
    assert uplink(channel, symbols, torch.zeros(3, dtype=torch.float64), **noise).dtype == torch.complex64


def test_unset_names_what_the_caller_left_open():
    uplink = Uplink(3, 3)
    assert (uplink.unset, uplink.pilots) == ({"antennas", "pilots", "power_control"}, "ideal")
    for name, default in {"antennas": 256, "pilots": "ideal", "power_control": PowerControl()}.items():
        assert Uplink(**{name: default}).unset == uplink.unset - {name}
    with pytest.raises(AttributeError):
        uplink.unset = frozenset()
    uplink.pilots, uplink.selection.active, uplink.power_control.ratio = "quantized", 30, 2.0
    assert not uplink.unset
