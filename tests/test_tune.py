import json
from pathlib import Path

import pytest

from dse import evaluate_designs, load_scenario
from dse.receivers.design import design_space
from dse.scenario.loading import PAPER_SCENARIOS
from dse.scenario.tuning import load_tuning
from dse.search.pareto import cheapest_within


def test_the_descent_finds_the_grids_best_design(dse):
    Path("mine.toml").write_text('extends = "nlos_qpsk"\nantennas = 64\nusers = 8\nprecision_db = 0.1')
    dse("tune", "--scenario", "mine.toml", "--max-loss", 0.7, "--out", "run")
    result, scenario = json.loads(Path("run/result.json").read_text()), load_scenario("mine.toml")
    best = cheapest_within(evaluate_designs(scenario, design_space(scenario)), 0.7)
    assert result["best"]["loss_db"] <= 0.7
    assert result["best"]["power_w"] <= 1.05 * best.power_w
    assert result["bit_true_designs"] <= 15
    assert list(Path("run/tensorboard/overview").iterdir())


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
