"""Every public name of `dse.nn` inside a user's Torch program: transforms, the compiler and dtypes."""

import os
from collections.abc import Callable
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.func import functional_call, grad, jvp, vmap
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import dse.nn
from dse import AnalyticBER
from dse.nn import (
    ADC,
    BEACHES,
    FLMMSE,
    LMMSE,
    QAM,
    ADCPower,
    AntennaSelection,
    EqualizerPower,
    LSEstimator,
    MidriseQuantizer,
    PowerControl,
    PowerModel,
    SoftUplink,
    TunedEqualizer,
    Uplink,
    bit_information,
    equalized_response,
    fitted_response,
    least_squares,
    midrise,
    optimal_step,
    received_variance,
    snr_at_ber,
    strongest_variance,
)
from dse.nn._transforms import constant

# A missing rule for vmap is a warning, and a slow loop.
pytestmark = pytest.mark.filterwarnings("error:There is a performance drop")
BACKEND = os.environ.get("DSE_TEST_COMPILE_BACKEND", "aot_eager")
ANTENNAS, USERS, TIME, MAPPED = 4, 2, 5, 3
CHANNEL, MATRIX, SAMPLES, SYMBOLS = (ANTENNAS, USERS), (USERS, ANTENNAS), (ANTENNAS, TIME), (USERS, TIME)


class Case(NamedTuple):
    """`call(module, *inputs)`, or the module itself. An input is a complex tensor's shape, or a real value."""

    make: Callable[[], nn.Module]
    inputs: tuple
    call: Callable | None = None


class Leading(dse.nn.Combiner):
    def matrix(self, covariance, noise_variance):
        return covariance[..., : self.ports, :] + noise_variance


def learned(value):
    return nn.Parameter(torch.tensor(value))


def function(call, *inputs):
    return Case(nn.Module, inputs, lambda _, *values: call(*values))


def with_noise(uplink, channel, symbols, snr_db, noise, pilot_noise):
    return uplink(channel, symbols, snr_db, noise=noise, pilot_noise=pilot_noise)


def symbol_methods(qam, estimates, variance):
    bits = qam.decide(estimates)
    return (
        qam(bits),
        qam.bit_errors(estimates, 1j * estimates),
        qam.smooth_ber(estimates, qam(bits)),
        qam.llrs(estimates, variance, gain=estimates[:, :1]),
        qam.llrs(estimates, variance, max_log=True),
        qam.information(variance),
    )


CHAIN = (CHANNEL, SYMBOLS, 5.0, SAMPLES, CHANNEL)
# A name, then after a space what is special about the case.
FLAWS = dse.nn.ADCImpairments(gain_error_db=2, lost_bits=0.5)
CASES = {
    "ADC": Case(lambda: ADC(learned(3.0), loading=learned(0.9)), (SAMPLES, 1.0)),
    "ADC per antenna": Case(lambda: ADC(3, per_antenna=True), (SAMPLES,)),
    "ADCImpairments": Case(
        lambda: Uplink(3, estimator="ls", pilots="quantized", power_control=nn.Identity(), impairments=FLAWS),
        CHAIN,
        with_noise,
    ),
    "ADCPower": Case(lambda: ADCPower(figure_of_merit_j=learned(1e-12)), (3.0, 200.0)),
    "AnalyticBER": Case(
        lambda: nn.ModuleList([AnalyticBER(QAM(16)), ADC(3, loading=learned(0.9))]),
        (CHANNEL, MATRIX, 0.5),
        lambda modules, *inputs: modules[0](*inputs, modules[1]),
    ),
    "AntennaSelection": Case(lambda: AntennaSelection(3), (CHANNEL,)),
    "BEACHES": Case(BEACHES, (CHANNEL, 0.2)),
    "Beamspace": Case(  # the choice of beams has no gradient, but the samples behind it have
        lambda: dse.nn.Beamspace(2, rows=2),
        ((ANTENNAS, ANTENNAS),),
        lambda combiner, factor: combiner(factor @ factor.mH, 0.5) @ factor,
    ),
    "Combiner": Case(lambda: Leading(2), ((ANTENNAS, ANTENNAS), 0.5)),
    "DelayDenoiser": Case(lambda: dse.nn.DelayDenoiser(4), ((6, *CHANNEL), 0.2)),
    "Eigenbeams": Case(
        lambda: dse.nn.Eigenbeams(2, bits=learned(3.0)),
        ((ANTENNAS, ANTENNAS),),
        lambda combiner, factor: combiner(factor @ factor.mH, 0.5),
    ),
    "EqualizerPower": Case(EqualizerPower, (3.0, 4.0, 200.0), lambda model, *design: model(*design, 16)),
    "FLMMSE": Case(lambda: FLMMSE(learned(3.0)), (CHANNEL, 0.5)),
    "FixedPointFFT": Case(lambda: dse.nn.FixedPointFFT(learned(5.0)), ((2, 32),), lambda fft, words: fft(8 * words)),
    "LMMSE": Case(LMMSE, (CHANNEL, 0.5)),
    "LSEstimator": Case(LSEstimator, (CHANNEL,), lambda estimator, estimate: estimator(estimate, 0.1)),
    "LearnedEstimator": Case(  # a white estimate would bypass the network
        lambda: dse.nn.LearnedEstimator(2, 1, 4),
        (CHANNEL, 0.2),
        lambda net, noise, variance: net(1 + noise / 3, variance),
    ),
    "MidriseQuantizer": Case(lambda: MidriseQuantizer(learned(2.0)), (SAMPLES, 0.4)),
    "OFDMPower": Case(
        lambda: dse.nn.OFDMPower(sampling_rate_hz=1e9, spacing_hz=1e6, used=0.75),
        (5.0, 4.0, 200.0, 5.0),
        lambda model, q, k, antennas, fft_bits: model(q, k, antennas, 16, fft_bits, 4),
    ),
    "OFDMUplink": Case(  # without unused bins, it draws nothing
        lambda: dse.nn.OFDMUplink(3, 3, fft_size=2, fft_bits=4, group=2, estimator="ls", power_control=nn.Identity()),
        ((2, *CHANNEL), (2, *SYMBOLS), 5.0, (2, *SAMPLES), (2, *CHANNEL)),
        with_noise,
    ),
    "OFDMUplink with a fixed FFT": Case(
        lambda: dse.nn.OFDMUplink(3, fft_size=2, fft_word=learned(6.0), estimator="ls", power_control=nn.Identity()),
        ((2, *CHANNEL), (2, *SYMBOLS), 5.0, (2, *SAMPLES), (2, *CHANNEL)),
        with_noise,
    ),
    "PooledEqualizer": Case(
        lambda: dse.nn.PooledEqualizer(2.5, 2, 4, clipping=learned(0.9), distortion=learned(0.1), gain=learned(1.1)),
        (CHANNEL, 0.5),
    ),
    "PowerControl": Case(lambda: PowerControl(1.1), (CHANNEL,)),
    "PowerModel": Case(PowerModel, (3.0, 4.0, 200.0), lambda model, *design: model(*design, 16)),
    "QAM": Case(lambda: QAM(16), (SYMBOLS, 0.5), symbol_methods),
    "SoftUplink": Case(lambda: SoftUplink(Uplink(3, power_control=nn.Identity()), QAM(4)), CHAIN, with_noise),
    "TunedEqualizer": Case(
        lambda: TunedEqualizer(2, clipping=learned(0.9), distortion=learned(0.1), gain=learned(1.1), sweeps=1),
        (CHANNEL, 0.5),
    ),
    "Uplink": Case(
        lambda: Uplink(3, 3, 3, estimator="ls", pilots="quantized", power_control=nn.Identity()), CHAIN, with_noise
    ),
    "WienerEstimator": Case(dse.nn.WienerEstimator, (CHANNEL, 0.2)),
    "bit_information": function(lambda z: bit_information(z.real, z.imag > 0), SYMBOLS),
    "equalized_response": Case(
        lambda: ADC(3, per_antenna=True),
        (CHANNEL, MATRIX, 0.5, 0.1),
        lambda adc, *known: equalized_response(*known[:3], error_variance=known[3], adc=adc),
    ),
    "fitted_response": function(fitted_response, SYMBOLS, SYMBOLS),
    "least_squares": function(least_squares, CHANNEL, 0.5, CHANNEL),
    "midrise": function(midrise, SAMPLES, 0.4, 2.0),
    "optimal_step": function(lambda x: x * optimal_step(3) + optimal_step(bits=4), 1.0),
    "received_variance": function(received_variance, CHANNEL, 0.5),
    "strongest_variance": function(strongest_variance, CHANNEL, 0.5),
}


def threshold(gain):
    return snr_at_ber(lambda db: torch.erfc((gain * 10 ** (db / 10) / 2).sqrt()) / 2)


# These read a value on the host, and their refusals say which.
ON_HOST = {
    "snr_at_ber": (function(threshold, 2.0), "value of the BER"),
    "AntennaSelection learned": (Case(lambda: AntennaSelection(learned(3.0)), (CHANNEL,)), "sets a shape"),
    "equalized_response learned": (
        Case(lambda: ADC(learned(3.0)), (CHANNEL, MATRIX), lambda adc, h, v: equalized_response(h, v, 0.5, adc=adc)),
        "a learned q",
    ),
}
ALL = CASES | {name: case for name, (case, _) in ON_HOST.items()}


class Program(nn.Module):
    """A case with all of its results in one real vector."""

    def __init__(self, name):
        super().__init__()
        self.case = ALL[name]
        self.module = self.case.make()

    def forward(self, *inputs):
        results = self.case.call(self.module, *inputs) if self.case.call else self.module(*inputs)
        parts = [part for x in tree_leaves(results) for part in ((x.real, x.imag) if x.is_complex() else (x,))]
        return torch.cat([part.flatten() for part in parts])

    def inputs(self, dtype, seed=0):
        generator = torch.Generator().manual_seed(seed)
        return [
            torch.randn(value, dtype=torch.complex128, generator=generator).to(dtype)
            if isinstance(value, tuple)
            else torch.tensor(value * (1 + seed / 4), dtype=dtype.to_real())
            for value in self.case.inputs
        ]


def score(values):
    """Weigh the values unequally, so that errors do not cancel."""
    return (values * torch.arange(1, values.shape[-1] + 1).cos()).sum()


def backward(run, point):
    point = tree_map(lambda value: value.detach().requires_grad_(), point)
    values = run(point)
    return values.detach(), list(torch.autograd.grad(score(values), tree_leaves(point)))


@cache
def eager(name):
    """Return a case as a function of its inputs and parameters, some points, and the eager results there."""
    program = Program(name).double()

    def run(point):
        return functional_call(program, point[0], tuple(point[1]))

    points = [
        (
            {key: value.detach() * (1 + seed / 4) for key, value in program.named_parameters()},
            program.inputs(torch.complex128, seed),
        )
        for seed in range(MAPPED)
    ]
    results = [backward(run, point) for point in points]
    assert all(gradient.any() for gradient in results[0][1]), "a zero gradient would prove nothing"
    return run, points, results


def stacked(trees):
    return tree_map(lambda *values: torch.stack(values), *trees)


def test_every_public_name_has_a_case():
    assert {name.split()[0] for name in ALL} | {"Codes"} == {*dse.nn.__all__, "AnalyticBER"}


@pytest.mark.parametrize("name", CASES)
def test_vmap(name):
    run, points, results = eager(name)
    mapped, (values, gradients) = stacked(points), stacked(results)
    with torch.no_grad():
        assert_close(vmap(run)(mapped), values)
    assert_close(backward(vmap(run), mapped), (values, gradients))
    assert_close(tree_leaves(grad(lambda point: score(vmap(run)(point)))(mapped)), gradients)
    assert_close(tree_leaves(vmap(grad(lambda point: score(run(point))))(mapped)), gradients)


@pytest.mark.parametrize("name", [name for name in ALL if name != "snr_at_ber"])
def test_vmap_over_the_first_input_alone(name):
    run, points, _ = eager(name)
    parameters, (_, *others) = points[0]

    def partial(first):
        return run((parameters, [first, *others]))

    firsts = [inputs[0] for _, inputs in points]
    values, (gradient,) = stacked([backward(partial, first) for first in firsts])
    assert_close(backward(vmap(partial), torch.stack(firsts)), (values, [gradient]))


@pytest.mark.parametrize("name", ALL)
def test_grad_and_forward_mode(name):
    run, (point, direction, _), ((values, gradients), *_) = eager(name)
    assert_close(tree_leaves(grad(lambda point: score(run(point)))(point)), gradients)
    slope = sum((g.conj() * d).real.sum() for g, d in zip(gradients, tree_leaves(direction), strict=True))
    for mode in (torch.enable_grad, torch.no_grad):
        with mode():
            primal, tangent = jvp(run, (point,), (direction,))
        assert_close((primal, score(tangent)), (values, slope))
    with torch.no_grad(), forward_ad.dual_level():
        dual = run(tree_map(forward_ad.make_dual, point, direction))
        assert_close(score(forward_ad.unpack_dual(dual).tangent), slope)


def compiled(name, **options):
    torch.compiler.reset()
    program = Program(name).double()
    inputs = [value.requires_grad_() for value in program.inputs(torch.complex128)]
    values = torch.compile(program, **options)(*inputs)
    return values, list(torch.autograd.grad(score(values), [*program.parameters(), *inputs]))


# The chains hold most of the other names.
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if "Uplink" in name else pytest.mark.slow) for name in CASES]
)
@pytest.mark.long
def test_compile_as_one_graph(name):
    assert_close(compiled(name, backend=BACKEND, fullgraph=True), eager(name)[2][0])


@pytest.mark.parametrize("name", ON_HOST)
def test_values_read_on_the_host_are_refused_by_name(name):
    (run, points, _), reason = eager(name), ON_HOST[name][1]
    with pytest.raises(ValueError, match=f"{reason}.*vmap cannot"):
        vmap(run)(stacked(points))
    with pytest.raises(RuntimeError, match=f"{reason}.*without fullgraph"):
        compiled(name, backend="eager", fullgraph=True)


@pytest.mark.parametrize("name", ["snr_at_ber", "AntennaSelection learned"])
def test_values_read_on_the_host_only_break_the_graph(name):
    assert_close(compiled(name, backend="eager"), eager(name)[2][0])


def test_one_graph_can_hold_several_tables():
    def rates(sinr):
        return [qam.information(sinr) for qam in qams]

    qams, sinr = [QAM(4), QAM(16)], torch.tensor(2.0)
    assert_close(torch.compile(rates, backend=BACKEND, fullgraph=True)(sinr), rates(sinr))


def test_a_constant_first_needed_inside_a_mode_is_a_plain_tensor():
    ones = constant(lambda count: torch.ones(count))
    with FakeTensorMode(), torch.inference_mode():
        ones(2)
    assert type(ones(2)) is torch.Tensor
    assert not ones(2).is_inference()


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes = [], set()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        self.names.append(operation.__name__.split(".")[0])
        self.dtypes |= {leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        return result


def test_no_grad_spends_nothing_on_gradients():
    x = torch.ones(3)
    with torch.no_grad(), Operations() as operations:
        midrise(x, 0.5, 3)
    assert operations.names == ["div", "floor", "clamp", "add_", "mul"]


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("name", ALL)
def test_double_precision_by_default_or_by_a_complex_dtype(name):
    expected = eager(name)[2][0][0]
    converted = Program(name).to(torch.complex128)
    assert all(parameter.dtype == torch.float64 for parameter in converted.parameters())
    assert_close(converted(*converted.inputs(torch.complex128)), expected)
    with default_dtype(torch.float64):
        program = Program(name)
        program.load_state_dict(converted.state_dict())
        assert_close(program(*program.inputs(torch.complex128)), expected)


@pytest.mark.parametrize("name", CASES)
def test_single_precision_needs_no_double_and_no_values_on_the_host(name):
    """Meta tensors have no values, and do not mix with the CPU's. Doubles do not exist on some devices."""
    with default_dtype(torch.float64):
        program = Program(name).to("meta", torch.float32)
        inputs = [value.to("meta").requires_grad_() for value in program.inputs(torch.complex64)]
        with Operations() as operations:
            program(*inputs).sum().backward()
    assert not operations.dtypes & {torch.float64, torch.complex128}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("name", ALL)
def test_a_module_built_on_the_meta_device_needs_only_its_state_dict(name, assign):
    source = Program(name)
    with torch.device("meta"):
        program = Program(name)
    if not assign:
        for buffer in program.to_empty(device="cpu").buffers():
            buffer.zero_()
    program.load_state_dict(source.state_dict(), assign=assign)
    inputs = source.inputs(torch.complex64)
    assert_close(program(*inputs), source(*inputs))
    assert list(source.state_dict()) == [key for key, _ in source.named_parameters()]  # as released files have it


@pytest.mark.parametrize("name", ALL)
def test_autocast_changes_no_value_and_no_gradient(name):
    program, results = Program(name), []
    for enabled in (False, True):
        inputs = [value.requires_grad_() for value in program.inputs(torch.complex64)]
        with torch.autocast("cpu", dtype=torch.bfloat16, enabled=enabled):
            values = program(*inputs)
        results.append((values, torch.autograd.grad(score(values), [*program.parameters(), *inputs])))
    assert_close(*results, rtol=1e-6, atol=1e-9)


def test_a_compiled_power_model_takes_changing_numbers():
    torch.compiler.reset()
    model = PowerModel()
    watts = torch.compile(
        lambda q, antennas: torch.ones(()) * model(q, q, antennas, 4), backend="eager", fullgraph=True
    )
    for q, antennas in ((3, 32), (4, 48), (5, 64)):
        assert watts(q, antennas).item() == pytest.approx(model(q, q, antennas, 4))
