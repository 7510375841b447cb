"""OFDM: the modules, the backends that stand in for them, users' modules, power and settings."""

import math
from pathlib import Path

import pytest
import torch
from helpers import (
    DIRTY,
    LEARNED_ESTIMATOR,
    OWN_EQUALIZER,
    OWN_ESTIMATOR,
    TUNED,
    Calling,
    backends,
    everything,
    normal,
    read,
    simulate,
)
from torch import nn

from dse import Compute, Controller, Design, InputError, Receiver, evaluate_designs, load_run, load_scenario
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import ADC, BEACHES, FLMMSE, QAM, OFDMUplink, Uplink, ofdm
from dse.scenario.template import scenario_template
from dse.simulation.executor import Executor
from dse.simulation.link import Case
from dse.simulation.simulator import Request
from dse.statistics.experiment import Experiment
from dse.testing.counting import count_on_meta

INF = math.inf
SETTINGS = {
    "antennas": 16,
    "users": 2,
    "precision_db": 0.3,
    "unreachable_db": 6,
    "channel": {"array_rows": 4},
    "ofdm": {"fft_size": 32, "subcarriers": 24, "spacing_hz": 240e3, "group": 2},
    "space": {"q": [3, 5], "k": [3, 4], "antennas": [12, 16], "fft_bits": [3, 5], "group": [2, 4]},
}
SMALL = load_scenario("fr2_nlos", **SETTINGS)
DESIGN = Design(4, 4, 16, fft_bits=4, group=2)


def row_of(scenario=SMALL, design=DESIGN, environment=None, compute=None, **parts):
    receiver = Receiver("mine", **parts) if parts else None
    (row,) = evaluate_designs(scenario, [design], receiver=receiver, environment=environment, compute=compute)
    return row


def test_the_used_bins_start_at_minus_half_and_the_transform_is_unitary(generator):
    used, unused = torch.zeros(5, 1, 1, dtype=torch.cfloat), torch.zeros(3, 1, 1, dtype=torch.cfloat)
    used[0] = 1
    torch.testing.assert_close(ofdm.to_time(used, unused)[0], torch.exp(-4j * math.pi * torch.arange(8) / 8) / 8**0.5)
    used = normal(generator, 2, 5, 4, 3)
    torch.testing.assert_close(ofdm.to_subcarriers(ofdm.to_time(used, normal(generator, 3, 4, 3)), 8, 5), used)


@pytest.mark.parametrize("estimator", ["beaches", "ls", "perfect"])
def test_the_module_on_one_subcarrier_is_the_flat_one(estimator, generator):
    channel, noise, pilot_noise = (normal(generator, 5, 32, columns).cdouble() for columns in (3, 20, 4))
    symbols, snr_db = normal(generator, 5, 3, 20).cdouble(), torch.linspace(0, 12, 5)
    flat = Uplink(3, 4, 30, estimator=estimator)(channel, symbols, snr_db, noise=noise, pilot_noise=pilot_noise)
    wide = OFDMUplink(3, 4, 30, estimator=estimator, fft_size=1)(
        channel[:, None], symbols[:, None], snr_db, noise=noise[:, None], pilot_noise=pilot_noise[:, None]
    )
    torch.testing.assert_close(wide[:, 0], flat, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"pilots": "quantized", "target_rate": 0.8, "pilot_symbols": 6}], ids=str)
def test_one_subcarrier_gives_the_flat_losses(settings):
    flat = load_scenario("nlos_qpsk", antennas=32, users=4, precision_db=0.1, **settings)
    wide = flat.replace(ofdm={"fft_size": 1, "subcarriers": 1, "group": 1})
    designs = ["3,3,32", "5,4,28"]
    for a, b in zip(
        evaluate_designs(flat, designs), evaluate_designs(wide, [f"{d},fft_bits=inf" for d in designs]), strict=True
    ):
        assert b.loss_db == pytest.approx(a.loss_db, abs=a.loss_ci_db + b.loss_ci_db)
        assert b.snr_db == pytest.approx(a.snr_db, abs=a.snr_ci_db + b.snr_ci_db)


@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
def test_a_groups_pilots_leave_an_error_of_n0_over_their_number(pilots, generator):
    channel, seen = normal(generator, 50, 1, 16, 6).expand(-1, 12, -1, -1), []
    uplink = OFDMUplink(
        12, fft_size=16, group=4, pilot_symbols=2, estimator="ls", pilots=pilots, power_control=nn.Identity()
    )
    uplink.estimator.register_forward_hook(lambda _, given, result: seen.append(given))
    uplink(channel, normal(generator, 12, 6, 1), 0.0, generator=generator)
    ((estimate, variance),) = seen
    assert variance == pytest.approx(6 / 8)
    assert (estimate - channel[:, :3]).abs().square().mean().item() == pytest.approx(6 / 8, rel=0.03)


def test_the_steps_follow_the_power_in_time_and_on_a_subcarrier(generator):
    channel, seen = torch.ones(24, 1, 2, dtype=torch.cfloat), {}
    uplink = OFDMUplink(8, fft_size=32, fft_bits=8, blocker_db=10)
    for name in ("adc", "fft"):
        getattr(uplink, name).register_forward_hook(lambda _, given, result, name=name: seen.update({name: given}))
    uplink(channel, normal(generator, 24, 2, 2000), 0.0, generator=generator)
    for name, expected in (("adc", 2 + 10 * 2 * 0.75 + 2 * 0.75), ("fft", 2 + 2)):
        samples, variance = seen[name]
        assert variance.item() == pytest.approx(expected)
        assert samples.abs().square().mean().item() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
def test_gradients_reach_all_bits_and_a_users_module(pilots, device, generator):
    q, k, w, scale = (nn.Parameter(torch.tensor(value, device=device)) for value in (2.0, 2.0, 2.0, 0.9))
    estimator, qam = Calling(lambda values, variance: values * scale + values.roll(1, -2) * (1 - scale)), QAM(16)
    uplink = OFDMUplink(q, k, fft_size=16, fft_bits=w, group=2, estimator=estimator, pilots=pilots).to(device)
    channel = normal(generator, 20, 1, 16, 2).expand(-1, 12, -1, -1).to(device)
    symbols = qam.random((20, 12, 2, 8), generator=generator).to(device)
    estimates = uplink(channel, symbols, 20.0, generator=generator if device == "cpu" else None)
    (estimates - symbols).abs().square().mean().backward()
    assert all(value.grad.is_meta if device == "meta" else value.grad < 0 for value in (q, k, w, scale))


def test_the_modules_refuse_what_does_not_fit(generator):
    channel, symbols = normal(generator, 12, 8, 4), normal(generator, 12, 4, 2)
    for settings, message in [
        ({"fft_size": 8}, "do not fit"),
        ({"fft_size": 16, "group": 5}, "do not fit"),
        ({"fft_size": 16, "group": 3, "pilot_symbols": 1}, "cannot tell 4 UEs apart"),
        ({"fft_size": 12, "blocker_db": 3}, "fill the FFT"),
    ]:
        with pytest.raises(ValueError, match=message):
            OFDMUplink(4, **settings)(channel, symbols, 0.0)
    with pytest.raises(ValueError, match="subcarriers, antennas, users"):
        OFDMUplink(fft_size=16)(channel[0], symbols[0], 0.0)


BER = {"target_rate": None}


@backends
@pytest.mark.parametrize(
    ("users", "receiver", "settings"),
    [
        (2, None, {}),
        (1, None, BER | {"pilots": "ideal"}),
        (3, None, BER | {"antennas": 21, "channel": {"array_rows": 1}, "estimator": "ls"}),
        (3, None, {"estimator": "perfect", "ofdm": {"fft_size": 27}}),  # no kernel has this transform
        (3, None, BER | {"impairments": DIRTY | {"blocker_db": 10}}),
        (2, None, {"impairments": DIRTY | {"blocker_db": 10}, "pilots": "ideal", "coverage": 0.6, "snr_step_db": 1}),
        (2, None, BER | {"environment": everything}),
        (2, None, BER | {"environment": everything, "pilots": "ideal"}),
        *((2, receiver, BER) for receiver in (TUNED, OWN_ESTIMATOR, OWN_EQUALIZER, LEARNED_ESTIMATOR)),
    ],
)
def test_a_backend_counts_what_the_module_does(backend, users, receiver, settings):
    environment = (settings := dict(settings)).pop("environment", None)
    scenario = SMALL.replace(users=users, **settings)
    values = [(1, 1, 3, 2, 2), (3, 2, 0, 3, 2), (3, 4, 1, 4, 2), (3, 4, 1, 4, 6), (8, 6, 2, 8, 3), (5, 7, 0, 9, 4)]
    values += [(INF, INF, 0, INF, 2), (INF, 3, 1, 4, 2), (4, 3, 1, INF, 2)]
    designs = [Design(q, k, scenario.antennas - off, fft_bits=w, group=group) for q, k, off, w, group in values]
    with Experiment(scenario, receiver, Compute(backend=backend), environment=environment) as experiment:
        simulator, (counted,) = simulate(experiment, users, designs, [6], range(1, 2))
    cases = [Case(experiment.assembly.chain(design, users), users * 10**-0.6) for design in designs]
    with torch.no_grad():
        plain = Executor(cases, simulator._link(experiment.assembly.modules), None).sums(simulator.batch(range(1, 2)))
    unit = WEIGHT_UNIT * simulator.metric.resolution
    for design, count, expected in zip(designs, counted / unit, (plain[:, 0] / unit).tolist(), strict=True):
        assert expected > 10
        assert abs(count - expected) <= 3 + 0.004 * expected, design


@backends
def test_a_count_is_the_same_in_any_company(backend):
    with Experiment(SMALL, None, Compute(backend=backend)) as experiment:
        designs = experiment.designs()
        simulator, together = simulate(experiment, 2, designs, (5, 6), range(7, 10))
        for index in (0, 17, 63):
            point = (experiment.assembly.chain(designs[index // 2], 2), 5 + index % 2)
            assert Request([point], experiment.assembly.modules)(simulator, range(9, 10)).item() == together[2, index]


@pytest.mark.parametrize("own", [None, Receiver("own", adc=lambda q: ADC(q, per_antenna=True))], ids=["stock", "own"])
@pytest.mark.parametrize("settings", [{}, BER | {"pilots": "ideal", "impairments": DIRTY | {"blocker_db": 3}}], ids=str)
def test_the_torch_backend_stays_on_its_device_and_reads_no_value(settings, own):
    with Experiment(SMALL.replace(**settings), own) as experiment:
        counts, _ = count_on_meta(experiment, 2, [(design, 5) for design in experiment.designs()[::5]], 2)
    assert counts.waits == 1


def test_the_ideal_receiver_has_the_scenarios_group_and_a_better_one_gains():
    scenario = SMALL.replace(channel={"model": "rayleigh", "array_rows": 1})  # one tap, so larger groups only help
    same, wider = (row_of(scenario, f"inf,inf,16,fft_bits=inf,group={group}") for group in (2, 12))
    assert same.loss_db == pytest.approx(0, abs=1e-3)
    assert wider.loss_db < -0.2


def test_only_the_adc_notices_a_blocker():
    blocked = SMALL.replace(impairments={"blocker_db": 20})
    assert row_of(blocked, DESIGN._replace(q=5)).loss_db > row_of(SMALL, DESIGN._replace(q=5)).loss_db + 1
    assert row_of(blocked, DESIGN._replace(q=INF)).loss_db == row_of(SMALL, DESIGN._replace(q=INF)).loss_db


class Smoothing(nn.Module):
    across_subcarriers = True

    def forward(self, estimate, variance):
        return estimate.mean(-3, keepdim=True).expand_as(estimate)


def test_a_module_may_work_across_subcarriers():
    flat_fading = SMALL.replace(channel={"model": "rayleigh", "array_rows": 1}, estimator="ls", pilots="ideal")
    pooled = row_of(flat_fading, estimator=Smoothing)
    assert pooled.loss_db < row_of(flat_fading).loss_db - 0.2
    assert pooled.loss_db == pytest.approx(row_of(flat_fading, DESIGN._replace(group=24)).loss_db, abs=0.1)


def test_a_module_that_mixes_subcarriers_without_saying_so_is_refused():
    with pytest.raises(InputError, match="realization"):
        row_of(estimator=lambda: Calling(Smoothing().forward))


@pytest.mark.long
def test_flat_parts_give_the_built_in_loss():
    def detect(samples, estimate, variance):
        return QAM(16).llrs(FLMMSE(4)(estimate, variance) @ samples, 1.0, max_log=True)

    scenario = SMALL.replace(target_rate=None, target_ber=0.05)
    built_in = row_of(scenario)
    for parts in (
        {"adc": lambda q: Calling(lambda adc, *given: adc(*given), ADC(q))},
        {"estimator": lambda: Calling(lambda inner, *given: inner(*given), BEACHES())},
        {"detector": lambda: Calling(detect)},
        {"uplink": lambda q, k, antennas: Uplink(q, k, antennas)},
    ):
        assert row_of(scenario, **parts).loss_db == pytest.approx(built_in.loss_db, abs=0.3 * built_in.loss_ci_db)


def test_a_whole_chain_that_cannot_be_taken_apart_is_refused():
    with pytest.raises(InputError, match="flat chain"):
        row_of(uplink=lambda q, k: Calling(lambda inner, *given, **named: inner(*given, **named), Uplink(q, k)))


def test_a_receivers_functions_may_ask_for_the_waveforms_knobs():
    power = {"buffer": lambda fft_bits, group: 0.01 * fft_bits * group}
    assert row_of(power=power).power_w == pytest.approx(row_of().power_w + 0.08)
    with pytest.raises(InputError, match="only a scenario with OFDM"):
        row_of(load_scenario("nlos_qpsk", users=1), (3, 3, 256), power=power)


def test_each_part_has_its_power():
    rate, design = 491.52e6, Design(3, 4, 12, fft_bits=5, group=4)

    def power(scenario, design):
        with Experiment(scenario) as experiment:
            return experiment.assembly.power(design, 2)

    alone = SMALL.replace(ofdm={"carrier_occupancy": None}, power={"fft_memory_bit_energy_j": 0})
    wide = power(alone.replace(power={"coherence_samples": 10**6}), design)
    flat = load_scenario("nlos_qpsk", antennas=16, users=2, pilot_symbols=16, power={"sampling_rate_hz": rate})
    flat = flat.replace(power={"coherence_samples": 10**6})
    assert wide.adc_w == pytest.approx(power(flat, Design(3, 4, 12)).adc_w)
    assert wide.equalizer_w == pytest.approx(0.75 * power(flat, Design(5, 4, 12)).equalizer_w)
    assert wide.parts_w == pytest.approx(
        {
            "fft": 12 * rate * 1.5 * 11 * 0.66e-12,
            "memory": 2 * 4 * 12 * 2 * rate * 0.75 / 4 * 0.1e-12,
            "preprocessing": 2048 * 0.75 / 4 * power(flat, Design(3, 4, 12)).parts_w["preprocessing"],
        }
    )
    assert wide.total_w == pytest.approx(wide.adc_w + wide.equalizer_w + sum(wide.parts_w.values()))
    other = power(alone.replace(power={"fft_guard_bits": 11, "memory_bit_energy_j": 0.3e-12}), design).parts_w
    assert other == pytest.approx({"fft": 4 * wide.parts_w["fft"], "memory": 3 * wide.parts_w["memory"]})


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("fr2_nlos", {"ofdm": {"subcarriers": 300}}, "do not fit an fft_size"),
        ("fr2_nlos", {"space": {"group": [4, 5]}}, "a group of 5 does not divide"),
        ("fr2_nlos", {"space": {"group": [1]}}, "needs 8 pilots"),
        ("fr2_nlos", {"ofdm": {"fft_size": 192}, "impairments": {"blocker_db": 0}}, "fill the FFT"),
        ("fr2_nlos", {"ofdm": {"fft_size": 8192}}, "wider than power.sampling_rate_hz"),
        ("fr2_nlos", {"ofdm": {"fft_size": 4096}, "antennas": 2048}, "above the limit"),
        ("fr2_nlos", {"ofdm": {"fft_size": 10**9}}, "fft_size"),
        ("fr2_nlos", {"evaluator": "analytic"}, "does not follow OFDM"),
        ("fr2_nlos", {"channel": {"taps": 3}}, "for Rayleigh"),
        ("nlos_qpsk", {"impairments": {"blocker_db": 0}}, "only with OFDM"),
        ("nlos_qpsk", {"space": {"fft_bits": [4]}}, "only with OFDM"),
        ("nlos_qpsk", {"power": {"fft_guard_bits": 1}}, "only with OFDM"),
    ],
)
def test_settings_that_do_not_fit_are_refused(name, settings, message):
    with pytest.raises(InputError, match=message):
        load_scenario(name, **settings)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("evaluate --scenario fr2_nlos --design 4,4,64", "needs a value for the knob 'fft_bits'"),
        ("evaluate --scenario fr2_nlos --design 4,4,64,fft_bits=0,group=4", "fft_bits must be"),
        ("evaluate --scenario fr2_nlos --design 4,4,64,fft_bits=4,group=0", "does not divide"),
        ("tune --scenario fr2_nlos --train mine.toml", "flat link"),
        ("train mine --scenario fr2_nlos", "without OFDM"),
        ("paper --set ofdm.group=2", "flat link"),
        ("adaptivity --set ofdm.group=2", "flat link"),
    ],
)
def test_commands_refuse_what_they_cannot_follow(dse, words, message):
    assert message in dse.refuses(*words.split())
    assert not Path("runs").exists()


@pytest.mark.long
def test_a_study_resumes_and_is_priced_again_and_picked_from(dse, forbid_simulation):
    Path("mine.toml").write_text(scenario_template(SMALL.replace(trials=20, space={"fft_word": 7})))
    dse("study", "--scenario", "mine.toml", "--out", "run", "--no-prune")
    run, (first, *_) = load_run("run"), read("run/grid.csv")
    assert (len(run.grid), run.validation[0].largest_loss_difference_db) == (32, 0)
    assert {"fft_bits", "group", "fft_power_w", "memory_power_w"} <= first.keys()
    assert row_of(design=run.grid[9].design).loss_db == pytest.approx(run.grid[9].loss_db, abs=1e-4)
    best = min((row for row in run.grid if row.loss_db <= 1), key=lambda row: row.power_w)
    assert Controller("run").pick(2, 1).design == best.design
    assert "fft_bits" in Path("run/report.html").read_text(encoding="utf-8")
    forbid_simulation()
    dse("grid", "--scenario", "mine.toml", "--out", "run")  # the study's grid is whole already
    assert (load_run("run").trials, load_run("run").grid) == (run.trials, run.grid)
    dse("study", "--scenario", "mine.toml", "--out", "run", "--set", "power.memory_bit_energy_j=2e-13")
    assert float(read("run/grid.csv")[0]["memory_power_w"]) == pytest.approx(2 * float(first["memory_power_w"]), 1e-3)


@pytest.mark.long
def test_dask_gives_the_same_row():
    pytest.importorskip("distributed")
    assert row_of(compute=Compute(workers=1)) == row_of()
