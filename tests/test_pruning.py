"""Designs that are plainly behind get few blocks, say so, and never pass for measured ones."""

import math
import shutil

import optuna
import pytest
from helpers import read
from optuna.trial import TrialState

from dse import Controller, evaluate_designs, load_run, load_scenario, pareto_front, run_grid, run_study
from dse.search.pruning import measure_contenders
from dse.search.storage import open_journal
from dse.statistics.experiment import Experiment

SCENARIO = """\
extends = "fr2_nlos"
antennas = 16
users = [2]
precision_db = 0.15
trials = 30
[channel]
array_rows = 4
[ofdm]
fft_size = 64
subcarriers = 48
[space]
q = "3..5"
k = "3..5"
antennas = [16]
fft_bits = "3..6"
group = [4]
fft_word = "5..7"
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("pruning") / "wide.toml"
    path.write_text(SCENARIO)
    return path


@pytest.fixture(scope="module")
def full(file):
    return {row.design: row for row in run_grid(file, out=file.parent / "full", progress=False).grid}


@pytest.fixture(scope="module")
def first_study(file):
    return run_study(file, out=file.parent / "study", progress=False)


@pytest.fixture
def study(first_study, tmp_path):
    return load_run(shutil.copytree(first_study.path, tmp_path / "study"))


@pytest.fixture
def evaluator(file, full):
    """It has the full grid's counts, so it simulates only what pruning adds."""
    with Experiment(load_scenario(file)) as ready:
        yield ready.evaluator(2, file.parent / "full" / "counts.sqlite")


@pytest.mark.long
def test_a_grid_measures_every_design_unless_asked(full, file, dse):
    assert not any(row.is_pruned for row in full.values())
    assert "designs were plainly behind the front" in dse("grid", "--scenario", file, "--prune", "--out", "run").out
    assert "pruned" in {row["status"] for row in read("run/grid.csv")}
    assert {row["status"] for row in read("run/front.csv")} == {"ok"}


def test_pruning_keeps_the_front_and_its_losses_on_fewer_blocks(full, evaluator):
    rows = measure_contenders(evaluator, list(full))
    pruned = [row for row in rows if row.is_pruned]
    assert pareto_front(rows) == pareto_front(full.values())
    assert all(row == full[row.design] for row in rows if not row.is_pruned)
    assert len(pruned) > len(rows) / 2
    assert sum(row.symbols for row in pruned) < sum(full[row.design].symbols for row in pruned) / 2

    finite = [row for row in pruned if math.isfinite(row.loss_db) and full[row.design].status == "ok"]
    covered = [abs(row.loss_db - full[row.design].loss_db) <= row.loss_ci_db for row in finite]
    assert len(finite) > 20
    assert sum(covered) >= 0.9 * len(finite)


def test_kept_designs_are_measured_however_far_behind(full, evaluator):
    worst = max((row for row in full.values() if row.status == "ok"), key=lambda row: row.loss_db * row.power_w)
    assert worst not in measure_contenders(evaluator, list(full))
    assert worst in measure_contenders(evaluator, list(full), kept={worst.design})


@pytest.mark.long
def test_a_study_prunes_through_optuna_and_resumes_without_simulating(study, file, full, forbid_simulation):
    storage = open_journal(study.path / "optuna.journal")
    (name,) = optuna.get_all_study_names(storage)
    trials = optuna.load_study(study_name=name, storage=storage).get_trials(states=[TrialState.PRUNED])
    assert len(trials) == sum(row.is_pruned for row in study.trials) > 0
    assert all(row == full[row.design] for row in study.front)
    assert not study.validation[0].fell_short

    forbid_simulation()
    again = run_study(file, out=study.path, progress=False)
    assert (again.trials, again.grid) == (study.trials, study.grid)
    assert load_run(study.path).grid == study.grid


@pytest.mark.long
def test_pruned_designs_are_measured_on_request(study, file, full):
    pruned = next(row for row in study.grid if row.is_pruned and math.isfinite(row.loss_db))
    assert evaluate_designs(file, [pruned.design]) == [full[pruned.design]]
    measured = run_study(file, out=study.path, prune=False, progress=False)
    assert measured.grid == list(full.values())
    assert not any(row.is_pruned for row in measured.trials)


@pytest.mark.long
def test_other_prices_never_make_a_pruned_design_the_pick(study, file, full):
    dear_adcs = {"adc_figure_of_merit_j": 3e-11}
    warned = 0
    for budget_db in (0.6, 0.8, 1.0, 1.4, 2.0):
        best = Controller(file.parent / "full", power=dear_adcs).pick(2, budget_db)
        choice = Controller(study.path, power=dear_adcs).pick(2, budget_db)
        assert choice.loss_db == full[choice.design].loss_db
        assert choice.design == best.design or "--no-prune" in choice.note
        assert "pruned" not in Controller(study.path).pick(2, budget_db).note
        warned += "--no-prune" in choice.note
    assert warned

    repriced = run_study(load_scenario(file, power=dear_adcs), out=study.path, progress=False)
    copy = shutil.copytree(file.parent / "full", study.path.parent / "dear")
    expected = run_grid(load_scenario(file, power=dear_adcs), out=copy, progress=False)
    assert pareto_front(repriced.rows) == expected.front
