import csv
import json
import math
import re
from pathlib import Path

import pytest
import torch

from dse import Design, InputError, Range, Receiver, evaluate_designs, load_scenario, tune_design
from dse.nn import ADC, FLMMSE
from dse.receivers.design import design_space
from dse.scenario.loading import PAPER_SCENARIOS
from dse.scenario.tuning import load_tuning
from dse.search.pareto import cheapest_within
from dse.search.training_loss import TrainingLoss
from dse.statistics.experiment import Experiment


def test_the_descent_finds_the_grids_best_design(dse):
    Path("mine.toml").write_text('extends = "nlos_qpsk"\nantennas = 64\nusers = 8\nprecision_db = 0.1')
    dse("tune", "--scenario", "mine.toml", "--max-loss", 0.7, "--out", "run")
    result, scenario = json.loads(Path("run/result.json").read_text()), load_scenario("mine.toml")
    best = cheapest_within(evaluate_designs(scenario, design_space(scenario)), 0.7)
    assert result["best"]["loss_db"] <= 0.7
    assert result["best"]["power_w"] <= 1.05 * best.power_w
    assert result["bit_true_designs"] <= 15
    assert list(Path("run/tensorboard/overview").iterdir())


@pytest.fixture
def tune(small, tmp_path):
    def run(*budget, settings=(), **named):
        scenario = small.replace(**{"precision_db": 0.3, **dict(settings)})
        return tune_design(scenario, 4, *budget, out=tmp_path / "run", progress=False, **named)

    return run


def test_a_power_budget_gets_the_least_loss(small, dse, small_file):
    rows = evaluate_designs(small.replace(users=4), design_space(small))
    least = min(row.loss_db for row in rows if row.power_w <= 0.2)
    assert (
        "Best within 0.2 W"
        in dse("tune", "--scenario", small_file, "--users", 4, "--max-power", 0.2, "--out", "run").out
    )
    best = json.loads(Path("run/result.json").read_text())["best"]
    assert best["power_w"] <= 0.2
    assert best["loss_db"] == pytest.approx(least, abs=0.05)


@pytest.mark.parametrize("budget", [{"max_loss_db": -3}, {"max_power_w": 1e-4}])
def test_a_budget_that_nothing_meets_has_no_design(budget, tune):
    result = tune(**budget)
    assert (result.best, len(result.trials)) == (None, 1)


@pytest.mark.parametrize(
    "budget", [{}, {"max_loss_db": 1, "max_power_w": 1}, {"max_power_w": 0}, {"max_loss_db": math.nan}]
)
def test_a_wrong_budget_is_refused(budget, tune):
    with pytest.raises(InputError, match="budget"):
        tune(**budget)


@pytest.mark.parametrize("reached", [True, False])
def test_a_continuous_knob_follows_its_gradient_or_is_searched_and_named(reached, tune, caplog):
    tensors = []

    def adc(q, loading):
        tensors.append(isinstance(loading, torch.Tensor) and loading.requires_grad)
        return ADC(q, loading=loading if reached else torch.as_tensor(loading).item())

    receiver = Receiver("mine", knobs={"loading": Range(0.5, 8)}, adc=adc)
    result = tune(max_power_w=1, receiver=receiver, settings={"space": {"q": [3], "k": [4], "antennas": [32]}})
    assert any(tensors)
    assert 0.6 < result.best.knobs["loading"] < 1.2  # from 4.25
    assert result.without_gradient == (() if reached else ("loading",))
    assert ("no gradient reaches the knob 'loading'" in caplog.text) != reached
    with (result.path / "path.csv").open() as file:
        assert float(next(csv.DictReader(file))["dloss_dloading"]) > 0


@pytest.fixture
def training_loss(small):
    receiver = Receiver("mine", knobs={"loading": Range(0.5, 8)}, adc=lambda q, loading: ADC(q, loading=loading))
    with Experiment(small, receiver) as experiment:
        yield TrainingLoss(experiment, 4, 0.0)


def test_a_lack_of_memory_is_not_taken_for_a_lack_of_gradients(training_loss, monkeypatch):
    def exhausted(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr("dse.training.smooth.SmoothChain.lost_share", exhausted)
    with pytest.raises(torch.OutOfMemoryError):
        training_loss.gradient(Design(3, 4, 32, loading=3.0), "loading")


def test_slopes_do_not_depend_on_the_size_of_a_devices_tasks(training_loss, monkeypatch):
    design = Design(3, 4, 32, loading=3.0)
    on_cpu = training_loss.gradient(design, "loading")
    monkeypatch.setattr("dse.simulation.simulator.Placement.blocks_in_a_task", 32)
    assert training_loss.gradient(design, "loading") == on_cpu > 0


def test_the_manuals_receiver_is_tuned_in_fifteen_lines(dse, small_file):
    page = (Path(__file__).parents[1] / "docs" / "gradients.md").read_text(encoding="utf-8")
    code, command = re.search(r"```python\n(.*?)```\s*```console\n\$ dse (.*?)\n", page, re.DOTALL).groups()
    assert len(code.splitlines()) + 1 <= 15
    Path("loading.py").write_text(code, encoding="utf-8")
    printed = dse(*command.split(), "--scenario", small_file, "--precision-db", 0.3).out
    assert re.search(r"Cheapest within 0.5 dB: \(\d, \d, \d+, loading=[\d.]+\)", printed)


def test_each_element_of_a_vector_goes_its_own_way(tune):
    class Weighted(torch.nn.Module):
        """Only the first UE's row gets worse with fewer bits."""

        def __init__(self, widths):
            super().__init__()
            self.bits = torch.cat([widths[:1], 6 + widths[1:] / 100])

        def forward(self, estimate, noise_variance):
            return FLMMSE(self.bits)(estimate, noise_variance)

    receiver = Receiver("mine", knobs={"k": Range(1, 4, step=1, size="users")}, equalizer=lambda k: Weighted(k))
    result = tune(0.3, receiver=receiver, settings={"space": {"q": [5], "k": "1..4", "antennas": [32]}})
    assert result.best.k[0] >= 3
    assert result.best.k[1:] == (1, 1, 1)


def test_a_knob_may_set_the_power_of_every_part(tune):
    """Here more bits cost nothing, and the middle value of the knob is the cheapest."""
    watts = {4: 0.3, 8: 0.1, 12: 0.2, 16: 0.4}
    power = {"adc": lambda ports: watts[ports], "equalizer": lambda ports: 2 * watts[ports]}
    best = tune(1.0, receiver=Receiver("mine", knobs={"ports": list(watts)}, power=power)).best
    assert (best.knobs["ports"], best.power_w) == (8, pytest.approx(0.3))
    assert (best.q, best.k) == (5, 4)


@pytest.mark.long
def test_words_and_ofdms_knobs_are_tuned(tune):
    receiver = Receiver("mine", knobs={"kind": ["beaches", "ls"]}, estimator=lambda kind: kind)
    ofdm = {"fft_size": 16, "subcarriers": 12, "spacing_hz": 120e3, "group": 2}
    space = {"q": "3..4", "k": [4], "antennas": [32], "fft_bits": "2..5", "group": [1, 2]}
    settings = {"ofdm": ofdm, "space": space, "pilot_symbols": 4, "target_rate": 0.7}
    result = tune(0.6, receiver=receiver, settings=settings)
    assert result.best.loss_db <= 0.6
    assert (result.best.knobs["kind"], result.best.knobs["group"]) == ("beaches", 2)
    assert result.best.knobs["fft_bits"] < 5


@pytest.mark.long
def test_training_beats_the_papers_receiver(dse):
    Path("mine.toml").write_text(
        'extends = "los_16qam"\nantennas = 64\nusers = 4\nprecision_db = 0.1\n[space]\nq = 4\nk = 2'
    )
    losses = []
    for steps in (1, 50):
        dse("tune", "--scenario", "mine.toml", "--train", f"{steps}.toml", "--steps", steps)
    for receiver in ("paper", "1.toml", "50.toml"):
        losses.append(
            dse.json("evaluate", "--scenario", "mine.toml", "--receiver", receiver, "--design", "4,2,64")[0]["loss_db"]
        )
    assert losses[2] < losses[1] < losses[0] - 0.3
    assert "exists" in dse.refuses("tune", "--scenario", "mine.toml", "--train", "50.toml")
    assert "trained for 16qam" in dse.refuses("evaluate", "--receiver", "50.toml", "--design", "4,2,64")


@pytest.mark.parametrize("name", PAPER_SCENARIOS)
def test_the_shipped_receivers_lose_less(name):
    scenario = load_scenario(name, users=16, precision_db=0.1)
    assert tuple(load_tuning(scenario.replace(receiver="tuned")).users) == load_scenario(name).users
    (paper,), (tuned,) = (
        evaluate_designs(scenario.replace(receiver=receiver), [(4, 2, 256)]) for receiver in ("paper", "tuned")
    )
    assert tuned.loss_db + tuned.loss_ci_db < paper.loss_db - paper.loss_ci_db
    assert (tuned.power_w, tuned.ideal_snr_db) == (paper.power_w, paper.ideal_snr_db)
