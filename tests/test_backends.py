"""One contract for both backends: they count what `Uplink` does, whatever the company."""

import copy
import math
from collections import Counter

import pytest
import torch
from helpers import (
    DIRTY,
    LEARNED_ESTIMATOR,
    OWN_ADC,
    OWN_EQUALIZER,
    OWN_ESTIMATOR,
    TUNED,
    Around,
    backends,
    everything,
    simulate,
)
from torch import nn

from dse import Compute, Design, InputError, evaluate_designs, load_scenario
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import ADC, BEACHES, FLMMSE, ADCImpairments, Uplink
from dse.receivers.user_modules import UserModule
from dse.simulation.accelerators import BACKENDS
from dse.simulation.executor import Executor
from dse.simulation.kernel_estimators import use_beaches_kernel
from dse.simulation.link import Case, Link
from dse.simulation.simulator import Request
from dse.statistics.experiment import Experiment

INF = math.inf


@backends
@pytest.mark.parametrize(
    ("users", "snr_db", "receiver", "settings"),
    [
        (1, -11, None, {"modulation": "qpsk"}),
        (1, -30, None, {"modulation": "qpsk", "antennas": 64}),  # many estimates are all zero
        (3, 3, None, {"pilots": "quantized"}),
        (16, 6, None, {}),
        (16, 0, None, {"target_rate": 0.8, "antennas": 64}),
        (64, 13, None, {"pilots": "quantized"}),
        (5, 17, None, {"antennas": 37, "modulation": "64qam", "estimator": "ls"}),
        (20, 22, None, {"antennas": 100, "modulation": "256qam", "estimator": "perfect"}),
        (12, 38, None, {"antennas": 24, "modulation": "256qam", "estimator": "ls"}),  # solved in double precision
        (70, 13, None, {}),
        (2, 4, TUNED, {"antennas": 40}),
        (16, 9, TUNED, {"antennas": 66, "pilots": "quantized"}),
        (4, 8, OWN_ESTIMATOR, {"antennas": 33, "pilots": "quantized"}),
        (4, 8, LEARNED_ESTIMATOR, {"antennas": 33, "pilots": "quantized"}),
        (4, 8, OWN_EQUALIZER, {"antennas": 33}),
        (4, 8, OWN_ADC, {"antennas": 33, "pilots": "quantized"}),
        (4, 8, None, {"antennas": 33, "pilot_symbols": 11, "impairments": DIRTY}),
        (1, 0, None, {"antennas": 33, "pilots": "quantized", "impairments": {"gain_error_db": -4, "interferers": 1}}),
        (6, 9, TUNED, {"antennas": 40, "pilots": "quantized", "pilot_symbols": 11, "impairments": DIRTY}),
        (4, 8, OWN_ADC, {"antennas": 33, "pilots": "quantized", "impairments": DIRTY}),
        (4, 8, None, {"antennas": 64, "impairments": {"interferers": 1, "interferer_db": 50}}),
        (4, 8, None, {"antennas": 64, "impairments": {"interferers": 3, "interferer_db": 40}}),
        (4, 8, None, {"antennas": 33, "environment": everything, "pilots": "quantized", "pilot_symbols": 6}),
        (4, 8, None, {"antennas": 33, "environment": everything, "estimator": "perfect", "target_rate": 0.8}),
        (8, 4, None, {"antennas": 33, "target_rate": 0.8, "coverage": 0.6, "snr_step_db": 1}),
    ],
)
def test_a_backend_counts_what_the_uplink_module_does(backend, users, snr_db, receiver, settings):
    environment = (settings := dict(settings)).pop("environment", None)
    scenario = load_scenario("los_16qam", users=users, **settings)
    total = scenario.antennas
    bits = [(1, 1, 7), (3, 2, 0), (3, 2, 1), (3, 4, 1), (8, 6, 2), (8, 7, 2), (5, 7, 0), (INF, INF, 0), (INF, 3, 1)]
    designs = [Design(q, k, total - off) for q, k, off in [*bits, (9, INF, 0)]]
    with Experiment(scenario, receiver, Compute(backend=backend), environment=environment) as experiment:
        simulator, (counted,) = simulate(experiment, users, designs, [snr_db], range(1, 2))
    batch, metric, modules = simulator.blocks.batch(range(1, 2)), simulator.metric, experiment.assembly.modules
    double = snr_db > 30 or scenario.impairments.interferer_db > 30
    frame = {name: x[:, 0].to(torch.cdouble if double else x.dtype) for name, x in batch.frame.tensors().items()}
    channel, symbols, unit = frame.pop("channel"), frame.pop("transmitted"), WEIGHT_UNIT * metric.resolution
    link = {"pilots": scenario.pilots, "impairments": ADCImpairments.of(scenario.impairments)}
    for design, count in zip(designs, counted / unit, strict=True):
        _, estimator, equalizer, adc, *_ = experiment.assembly.chain(design, users)
        parts = {"estimator": modules.get(estimator, "perfect"), "equalizer": modules[equalizer], "adc": modules[adc]}
        uplink = Uplink(antennas=design.antennas, power_control=nn.Identity(), **link, **parts)
        with torch.no_grad():
            estimates = uplink(channel, symbols, snr_db + 10 * math.log10(scenario.heard(users) / users), **frame)
        estimates[estimates.abs() < 1e-5] = 0  # one-bit products cancel exactly in integers, but not in scaled floats
        lost = metric.count(batch.watched_rows(estimates), batch.watched_levels)
        expected = int(batch.weighted_sums(lost)) / unit
        # Rounding in float32 moves the odd sample across a threshold.
        assert expected > 10
        assert abs(count - expected) <= 3 + 0.004 * expected, design


@backends
@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
@pytest.mark.parametrize("receiver", [None, TUNED, OWN_ESTIMATOR, OWN_ADC], ids=lambda r: r and r.name)
def test_a_count_is_the_same_in_any_company(backend, receiver, pilots):
    scenario = load_scenario("los_qpsk", antennas=24, users=3, pilots=pilots)
    designs = [Design(q, k, antennas) for q, k in ((1, 2), (4, 2), (4, 7)) for antennas in (9, 23, 24)]
    with Experiment(scenario, receiver, Compute(backend=backend)) as experiment:
        simulator, together = simulate(experiment, 3, designs, (0, 1), range(7, 10))
        for index in (0, 7, 17):
            point = (experiment.assembly.chain(designs[index // 2], 3), index % 2)
            assert Request([point], experiment.assembly.modules)(simulator, range(9, 10)).item() == together[2, index]


def test_the_executor_needs_no_accelerator_and_computes_each_stage_once():
    with Experiment(load_scenario("nlos_16qam", antennas=24, users=4)) as experiment:
        simulator, assembly = experiment.evaluator(4).counter.simulator, experiment.assembly
    designs = [Design(q, k, antennas) for k in (2, 4) for antennas in (20, 24) for q in (3, 4, 5)]
    cases = [Case(assembly.chain(design, 4), 0.3) for design in designs]
    link, calls = Link(simulator.scenario, 4, simulator.metric, assembly.modules, torch.device("cpu")), Counter()
    for module in assembly.modules.values():
        module.register_forward_hook(lambda module, *_: calls.update([type(module)]))
    batch = simulator.blocks.batch(range(2))
    plain, fast = (Executor(cases, link, kind).sums(batch) / WEIGHT_UNIT for kind in (None, BACKENDS["kernels"]))
    torch.testing.assert_close(plain, fast, atol=3, rtol=0.004)
    assert calls == {BEACHES: 2, FLMMSE: 4, ADC: 6}


def test_each_window_takes_the_adc_step_of_its_own_strongest_antenna():
    with Experiment(load_scenario("nlos_16qam", antennas=24, users=2)) as experiment:
        simulator, assembly = experiment.evaluator(2).counter.simulator, experiment.assembly
    cases = [Case(assembly.chain(Design(2, k, antennas), 2), 0.1) for k in (2, 4) for antennas in range(3, 25)]
    link = Link(simulator.scenario, 2, simulator.metric, assembly.modules, torch.device("cpu"))
    batch = simulator.blocks.batch(range(2))
    assert (batch.peaks[:, 3:].diff() > 0).sum(1).max() >= 3
    with torch.no_grad():
        kernels, in_torch = (kind.flat(cases, link).sums(batch) / WEIGHT_UNIT for kind in BACKENDS.values())
    torch.testing.assert_close(in_torch, kernels, atol=3, rtol=0.004)


@pytest.mark.parametrize("receiver", [None, TUNED, OWN_EQUALIZER], ids=lambda r: r and r.name)
def test_the_backends_give_the_same_analytic_estimate(receiver):
    designs, values = [Design(2, 3, 30), Design(4, 2, 32), Design(INF, INF, 32)], []
    for backend in ("kernels", "torch"):
        with Experiment(load_scenario("los_16qam", antennas=32, users=8), receiver, Compute(backend=backend)) as ready:
            values.append(simulate(ready, 8, designs, (10, 12), range(2), analytic=True)[1])
    assert values[0] == pytest.approx(values[1], rel=0.005)


@pytest.mark.parametrize("users", [1, 3, 8, 21])
def test_the_backends_give_the_same_linear_response(users):
    with Experiment(load_scenario("los_16qam", antennas=45, users=users)) as experiment:
        simulator, assembly = experiment.evaluator(users).counter.simulator, experiment.assembly
    cases = [Case(assembly.chain(Design(INF, INF, antennas), users), n0) for antennas, n0 in ((45, 0.3), (38, 0.7))]
    link = Link(simulator.scenario, users, simulator.metric, assembly.modules, torch.device("cpu"))
    kernels, in_torch = (
        kind.flat(cases, link).linear_responses(simulator.blocks.batch(range(2))) for kind in BACKENDS.values()
    )
    torch.testing.assert_close(kernels, in_torch, rtol=2e-3, atol=1e-4)


def test_the_backends_give_the_same_losses(small):
    designs = [(3, 3, 31), (INF, 2, 32)]
    kernels, in_torch = (evaluate_designs(small, designs, compute=Compute(backend=name)) for name in ("auto", "torch"))
    assert [row.loss_db for row in in_torch] == pytest.approx([row.loss_db for row in kernels], abs=0.003)


def test_a_backend_that_cannot_do_the_work_is_refused(small):
    with pytest.raises(InputError, match="whole chain"):
        evaluate_designs(small, [(3, 3, 32)], uplink=lambda design: Uplink(*design), compute=Compute(backend="kernels"))
    with pytest.raises(InputError, match="CPU only"):
        evaluate_designs(small, [(3, 3, 32)], compute=Compute(device="cuda", backend="kernels"))
    with pytest.raises(InputError, match="auto, kernels or torch"):
        Compute(backend="numba")


@torch.no_grad()
def test_beaches_keeps_its_kernel_inside_a_users_module_unless_it_was_altered(generator):
    calls, hooked = [], BEACHES()
    hooked.register_forward_hook(lambda *_: calls.append("inner"))
    plain, altered = Around(Around(BEACHES())), Around(hooked)
    plain.register_forward_hook(lambda *_: calls.append("outer"))
    plain.inner.inner.note = "mine"
    fast, values = copy.deepcopy(plain), 1 + torch.randn(3, 45, 5, dtype=torch.cfloat, generator=generator)
    for module in (fast, altered):
        use_beaches_kernel(UserModule(module, "estimator", "mine", 2))
    assert type(altered.inner) is BEACHES is not type(fast.inner.inner)
    assert fast.inner.inner.note == "mine"
    for given, variance in ((values, 1.0), (values.conj(), 0.5), (values[0], 1.0), (values, torch.tensor([0.5, 1, 2]))):
        torch.testing.assert_close(fast(given, variance), BEACHES()(given, variance), rtol=1e-3, atol=1e-4)
    assert calls == ["outer"] * 4
    with torch.enable_grad():
        assert fast(values.requires_grad_(), 1.0).requires_grad
