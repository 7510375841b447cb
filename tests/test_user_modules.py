"""Ordinary modules of a researcher's, which must get the right loss or a refusal."""

import math
import sys
import time
from pathlib import Path

import pytest
import torch
from torch import nn

from dse import Compute, Controller, Design, InputError, Receiver, evaluate_designs, load_run, load_scenario, run_grid
from dse.compute.workers import Threads
from dse.nn import ADC, BEACHES, FLMMSE, QAM, ADCPower, SoftUplink, Uplink
from dse.simulation.metrics import metric_of
from dse.statistics.experiment import Experiment
from dse.user_code.calling import private_copy
from examples import mixed_resolution

SMALL = load_scenario("nlos_qpsk", antennas=32, users=4, precision_db=0.1)


def row_of(scenario=SMALL, design=(3, 3, 32), **parts):
    (row,) = evaluate_designs(scenario, [design], receiver=Receiver("mine", **parts) if parts else None)
    return row


class Remembering(nn.Module):
    """Keeps an intermediate result as an attribute and in a buffer, and lets other threads run meanwhile."""

    def __init__(self):
        super().__init__()
        self.beaches = BEACHES()
        self.register_buffer("variance", torch.zeros(()))

    def forward(self, estimate, variance):
        self.noisy = estimate
        self.variance.fill_(variance)
        time.sleep(1e-4)
        return self.beaches(self.noisy, float(self.variance))


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)], ids=["threads", "dask"])
@pytest.mark.long
def test_twenty_runs_of_a_module_with_state_give_one_result(workers):
    pool = Compute(workers=workers).start_workers() if workers else Threads(2)
    scenario, losses = SMALL.replace(precision_db=1), set()
    for _ in range(20):
        experiment = Experiment(scenario, Receiver("mine", estimator=Remembering), workers=lambda: pool)
        losses.add(experiment.evaluator(4).evaluate([Design(3, 3, 32)])[0].loss_db)
    pool.close()
    assert list(losses) == [pytest.approx(row_of(scenario).loss_db, abs=0.005)]


class GainControl(nn.Module):
    def __init__(self, rule):
        super().__init__()
        self.adc, self.rule, self.kept = ADC(3), rule, None

    def forward(self, samples, variance):
        return self.adc(samples, self.rule(self, variance))


def running_mean(module, variance):
    module.kept = variance if module.kept is None else (module.kept + variance) / 2
    return module.kept


def first_seen(module, variance):
    module.kept = variance if module.kept is None else module.kept
    return module.kept


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda _, variance: variance.amax(), "mixes the realizations"),
        (lambda _, variance: variance.amin(), "mixes the realizations"),
        (lambda _, variance: variance[0], "mixes the realizations"),
        (lambda _, variance: variance.mean() * (1 + torch.rand(())), "mixes the realizations"),
        (running_mean, "carries state"),
        (first_seen, "carries state"),
    ],
)
def test_a_result_that_would_depend_on_the_batches_is_refused(rule, message):
    with pytest.raises(InputError, match=message):
        row_of(adc=lambda q: GainControl(rule))


@pytest.mark.parametrize("own_generator", [False, True])
def test_a_random_module_is_measured_with_a_warning(own_generator, caplog):
    module = GainControl(lambda own, variance: variance * (1 + 0.1 * torch.rand(len(variance), generator=own.kept)))
    module.kept = torch.Generator() if own_generator else None
    assert row_of(adc=lambda q: module).loss_db == pytest.approx(0.85, abs=0.2)
    assert "will not repeat exactly" in caplog.text


class Then(nn.Module):
    def __init__(self, chain, function):
        super().__init__()
        self.chain, self.function = chain, function

    def forward(self, *arguments, **named):
        return self.function(self.chain(*arguments, **named))


def test_no_function_of_the_output_gains_rate():
    def each_part(function):
        return lambda x: torch.view_as_complex(function(torch.view_as_real(x)))

    coded = SMALL.replace(target_rate=0.8)
    functions = (torch.clone, lambda x: 1e-9j * x, each_part(lambda x: (3 * x).tanh()), each_part(torch.sign))
    plain, scaled, squashed, hard = (
        row_of(coded, uplink=lambda q, k, f=f: Then(Uplink(q, k), f)).loss_db for f in functions
    )
    assert (plain, scaled) == pytest.approx((row_of(coded).loss_db,) * 2, abs=0.04)
    assert min(squashed - 0.1, hard - 1) > plain


@pytest.mark.parametrize(("modulation", "sinr"), [("qpsk", 0.5), ("qpsk", 4), ("16qam", 12)])
def test_fitted_llrs_give_the_information_of_awgn_from_few_symbols(modulation, sinr, generator):
    metric = metric_of(SMALL.replace(target_rate=0.8, modulation=modulation))
    levels = torch.randint(metric.qam.levels, (8000, 64, 2), generator=generator)
    noise = torch.randn(8000, 64, dtype=torch.cfloat, generator=generator) / math.sqrt(sinr)
    counts = metric.count_any(0.3j * (metric.qam.from_levels(levels) + noise), levels)
    lost = counts.double().mean().item() / (64 * metric.qam.bits_per_symbol * metric.resolution)
    assert lost == pytest.approx(1 - metric.qam.information(sinr).item(), abs=0.002)


@pytest.mark.parametrize("settings", [{}, {"target_rate": 0.8}], ids=str)
def test_a_whole_chain_may_return_llrs(settings):
    scenario = SMALL.replace(estimator="perfect", **settings)
    soft = row_of(scenario, uplink=lambda q, k: SoftUplink(Uplink(q, k), QAM(4)))
    assert soft.loss_db == pytest.approx(row_of(scenario).loss_db, abs=0.05)


@pytest.mark.parametrize("estimator", ["ls", "perfect"])
def test_an_uplink_gets_the_scenarios_estimator_unless_it_has_its_own(estimator):
    scenario = SMALL.replace(estimator=estimator)
    built_in, wrapped = row_of(scenario), row_of(scenario, uplink=lambda q, k: Then(Uplink(q, k), torch.clone))
    assert wrapped.loss_db == pytest.approx(built_in.loss_db, abs=0.03)
    own = row_of(scenario, uplink=lambda q, k: Uplink(q, k, estimator="beaches"))
    assert abs(own.loss_db - built_in.loss_db) > 0.5


class TwoModes(nn.Module):
    """Above an SNR, a worse estimator takes over."""

    def __init__(self, switch_db, worse):
        super().__init__()
        self.switch, self.worse, self.beaches = 10 ** (-switch_db / 10), worse, BEACHES()

    def forward(self, estimate, variance):
        denoised = self.beaches(estimate, variance)
        return denoised if variance > self.switch else denoised + self.worse * (estimate - denoised)


@pytest.mark.parametrize("worse", [1.0, 1.6])
@pytest.mark.parametrize("above_db", [0.2, 0.5, 0.9])
def test_a_curve_with_a_step_gives_its_lowest_crossing_or_is_not_ok(above_db, worse):
    scenario = SMALL.replace(antennas=64)
    plain = row_of(scenario, (4, 4, 64))
    row = row_of(scenario, (4, 4, 64), estimator=lambda: TwoModes(plain.snr_db + above_db, worse))
    assert abs(row.loss_db - plain.loss_db) <= row.loss_ci_db
    assert row.status != "ok" or row.loss_ci_db <= 0.1


@pytest.mark.long
def test_smooth_curves_are_not_taken_for_steps():
    designs = [(q, k, 32) for q in (1, 2, 3, 6) for k in (1, 2, 4)]
    own = Receiver("mine", equalizer=lambda k: Then(FLMMSE(k), torch.clone))
    rows, built_in = (evaluate_designs(SMALL, designs, receiver=receiver) for receiver in (own, None))
    assert [row.status for row in rows] == [row.status for row in built_in]


EDITS = {
    "an import as it runs": "from helper import DRIVE as drive",
    "getattr": "drive = getattr(__import__('hel' + 'per'), 'DRI' + 'VE')",
    "a data file": "drive = float(open('helper.py').read().split('=')[1])",
}


@pytest.mark.parametrize("out", [("--out", "run"), ()], ids=["in place", "borrowed"])
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.long
def test_an_edit_leaves_no_stale_count(edit, out, dse, monkeypatch):
    Path("mine.py").write_text(
        "import dse, dse.nn, torch\n"
        "class Mine(torch.nn.Module):\n"
        "    def forward(self, samples, variance):\n"
        f"        {EDITS[edit]}\n"
        "        return dse.nn.ADC(3)(samples, variance / drive**2)\n"
        "receiver = dse.Receiver('mine', adc=Mine)\n"
    )
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def loss_db(drive, *words):
        Path("helper.py").write_text(f"DRIVE = {drive}")
        space = ("--antennas", 32, "--users", 4, "--q", 3, "--k", 3, "--active-antennas", 32, "--precision-db", 0.3)
        output = dse("grid", *space, "--receiver", "mine.py:receiver", *words).out
        sys.modules.pop("helper", None)
        return load_run(output.split("Results are in ")[1].split(":")[0]).grid[0].loss_db

    before = loss_db(1.0, *out)
    assert loss_db(1.02, *out or ("--overhead-w", 1)) == loss_db(1.02, "--out", "other") != before


def test_a_change_of_built_in_code_leaves_no_stale_count(tmp_path, monkeypatch, caplog):
    scenario = SMALL.replace(space={"q": [3], "k": [3], "antennas": [32]}, precision_db=0.3)
    before = run_grid(scenario, out=tmp_path, progress=False)
    run_grid(scenario, out=tmp_path, progress=False, compute=Compute(backend="torch"))
    assert "afresh" not in caplog.text  # other rounding is no change
    monkeypatch.setattr(ADC, "unit_step", lambda self, like: 0.2)
    assert run_grid(scenario, out=tmp_path, progress=False).grid[0].loss_db > before.grid[0].loss_db + 0.3
    assert load_run(tmp_path / "earlier-1").grid == before.grid


def test_the_least_sample_can_be_raised():
    rough = SMALL.replace(precision_db=1)
    assert row_of(rough).symbols * 8 == row_of(rough.replace(min_realizations=8 * 512)).symbols


@pytest.mark.parametrize(
    "power", [{"model": "todays_adcs", "sampling_rate_hz": 4e8}, {"adc_watts": {3: 1e-3, 6: 0.01}}]
)
def test_a_power_function_gets_the_scenarios_model(power, tmp_path):
    scenario = SMALL.replace(power=power, precision_db=1, space={"q": [3, 6], "k": [3], "antennas": [32]})
    coarse, fine = evaluate_designs(scenario, [(3, 3, 32), (6, 3, 32)])
    (mixed,) = evaluate_designs(scenario, ["3,3,32,fine=8"], receiver=mixed_resolution.receiver)
    assert mixed.power_w == pytest.approx(0.75 * coarse.power_w + 0.25 * fine.power_w)
    assert coarse.adc_power_w != pytest.approx(ADCPower()(3, 32))
    own = Receiver("half", power={"adc": lambda q, antennas, power_model: power_model.adc(q, antennas) / 2})
    with pytest.raises(InputError, match="only the code of receiver"):
        Controller(run_grid(scenario, receiver=own, out=tmp_path, progress=False).path, power={"model": "paper"})


def test_equal_weights_move_to_a_device_once():
    network, weights = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)), {}
    first, second = (private_copy(nn.Sequential(network, ADC(q)), weights, "meta") for q in (3, 4))
    assert first[0][0].weight.is_meta
    assert (first[0][0].weight is second[0][0].weight, network[0].weight.is_cpu) == (True, True)
