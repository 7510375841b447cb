"""What users stored with earlier releases, and the calls that those documented. Never regenerate the fixtures."""

import csv
import math
import pickle
import shutil
import sys
from dataclasses import asdict, astuple
from pathlib import Path

import pytest
import torch

import dse as package
from dse import Controller, load_run, load_scenario
from dse.receivers.results import as_record

DATA = Path(__file__).parent / "data" / "format_1"
FORMAT_2 = DATA.with_name("format_2")
FORMAT_3 = DATA.with_name("format_3")
STUDY = ("study", "--scenario", DATA / "scenario.toml")

# Each run of format 3 by its default folder, with the command that made it.
COMMANDS_OF_FORMAT_3 = {
    "flat-db2f53ea": "study --scenario flat.toml",
    "wideband-7ea2dbd4": "grid --scenario wideband.toml",
    "wideband-plain-0a0965dc": "grid --scenario wideband.toml --receiver mine.py:plain",
    "flat-parts-77a1330a": "grid --scenario flat.toml --receiver mine.py:parts --k 4 --pilots quantized",
    "wideband-parts-684e199a": "grid --scenario wideband.toml --receiver mine.py:parts",
    "flat-chain-986481b7": "grid --scenario flat.toml --receiver mine.py:chain --k 4 --active-antennas 15",
}
WITH_USERS_MODULES = ("flat-parts-77a1330a", "wideband-parts-684e199a", "flat-chain-986481b7")
SWEEP_OF_FORMAT_3 = (
    "sweep --scenario flat.toml --k 4 --vary estimator=beaches,ls --vary power.rf_chain_w=0,0.02 --max-loss 2 "
    "--out sweep"
)


@pytest.fixture
def run(tmp_path):
    """Where that release put this study by default."""
    return shutil.copytree(DATA / "run", tmp_path / "runs" / "scenario-0123abcd")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_run_of_format_1_opens_whole_and_unchanged(run):
    loaded = load_run(run)
    with (run / "grid.csv").open() as file:
        for row, stored in zip(loaded.grid, csv.DictReader(file), strict=True):
            assert {column: str(getattr(row, column)) for column in stored} == stored
    assert (len(loaded.trials), [v.users for v in loaded.validation], loaded.receiver) == (4, [2], "paper")
    ideal = {point.snr_db: point.value for point in loaded.curves if point.design == "ideal"}
    assert ideal[3] > 0.015 > ideal[5] > 0.005 > ideal[7]  # its ideal receiver needs 5.2 dB
    assert Controller(run).pick(2, 1.0).design == (3, 3, 15)
    assert contents(run) == contents(DATA / "run")


def test_its_command_reprices_it_without_simulating(dse, run, forbid_simulation):
    stored = load_run(run)
    forbid_simulation()
    assert run.name in dse(*STUDY).out
    dse(*STUDY, "--out", run, "--overhead-w", 2)
    for old, new in zip(stored.grid + stored.trials, load_run(run).grid + load_run(run).trials, strict=True):
        assert (new.loss_db, new.power_w) == (old.loss_db, pytest.approx(old.power_w + 2))
    assert load_run(run).curves == stored.curves


def test_its_command_extends_it_and_keeps_the_old_files(dse, run):
    stored = load_run(run)
    assert "simulated afresh" in dse(*STUDY, "--trials", 6).err
    extended = load_run(run)
    assert len(extended.trials) == 6
    assert contents(run / "earlier-1") == contents(DATA / "run")
    for old, new in zip(stored.grid, extended.grid, strict=True):
        assert new.loss_db == pytest.approx(old.loss_db, abs=old.loss_ci_db + new.loss_ci_db)


def test_an_unfinished_run_of_format_1_is_finished(dse, run):
    manifest = run / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"complete": true', '"complete": false'))
    for name in ("grid.csv", "trials.csv", "front.csv", "validation.json"):
        (run / name).unlink()
    dse(*STUDY)
    assert len(load_run(run).grid) == 8


def test_a_tuned_receiver_file_of_format_1(dse):
    words = ("evaluate", "--scenario", DATA / "scenario.toml", "--design", "3,2,16")
    assert dse.json(*words, "--receiver", DATA / "receiver.toml")[0]["loss_db"] < dse.json(*words)[0]["loss_db"] - 0.1


@pytest.mark.parametrize(("name", "receiver"), [("run", "paper"), ("own_run", "driven")])
def test_a_run_of_format_2_opens_whole_and_unchanged(name, receiver, tmp_path):
    run = shutil.copytree(FORMAT_2 / name, tmp_path / name)
    loaded = load_run(run)
    for rows, table in ((loaded.grid, "grid"), (loaded.trials, "trials"), (loaded.front, "front")):
        with (run / f"{table}.csv").open() as file:
            for row, stored in zip(rows, csv.DictReader(file), strict=True):
                *columns, energy = ((column, str(value)) for column, value in as_record(row).items())
                assert columns == list(stored.items())
                assert (energy[0], float(energy[1])) == ("energy_pj_per_bit", pytest.approx(row.power_w / 8e-3))
    assert (loaded.receiver, [v.users for v in loaded.validation], bool(loaded.curves)) == (receiver, [2], True)
    assert Controller(run).pick(2, 1.0).power_w == min(row.power_w for row in loaded.grid if row.loss_db <= 1)
    assert contents(run) == contents(FORMAT_2 / name)


def test_the_counts_of_format_2_are_still_good(dse, tmp_path, forbid_simulation):
    run = shutil.copytree(FORMAT_2 / "run", tmp_path / "runs" / "scenario-0123abcd")
    forbid_simulation()
    assert run.name in dse("study", "--scenario", FORMAT_2 / "scenario.toml").out
    assert [row.loss_db for row in load_run(run).grid] == pytest.approx(
        [row.loss_db for row in load_run(FORMAT_2 / "run").grid], abs=1e-6
    )


def test_a_users_receiver_of_format_2_gives_its_stored_losses(dse, tmp_path):
    run = shutil.copytree(FORMAT_2 / "own_run", tmp_path / "run")
    dse("study", "--scenario", FORMAT_2 / "scenario.toml", "--receiver", f"{FORMAT_2}/mine.py:receiver", "--out", run)
    for old, new in zip(load_run(FORMAT_2 / "own_run").grid, load_run(run).grid, strict=True):
        assert (new.design, new.power_w, new.status) == (old.design, pytest.approx(old.power_w), old.status)
        assert new.loss_db == pytest.approx(old.loss_db, abs=0.2 * old.loss_ci_db)


def test_a_trained_receiver_of_format_2(dse):
    words = ("--receiver", FORMAT_2 / "trained", "--design", "3,3,16", "--precision-db", 0.05)
    (row,) = dse.json("evaluate", "--scenario", FORMAT_2 / "scenario.toml", *words)
    assert row["loss_db"] == pytest.approx(-0.003, abs=0.045)  # as that release measured it


@pytest.fixture
def format_3(tmp_path, monkeypatch):
    """The working folder of a user of that release, whose commands draw no figures here."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("dse.report.events.Events.figure", lambda *_, **__: None)
    monkeypatch.setattr("dse.report.front_figure.place_labels", lambda *_: None)
    return shutil.copytree(FORMAT_3, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))


def stored_table(path):
    if not path.exists():
        return []
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_same_table(table, stored_rows):
    """Later releases may add columns, and CPUs differ in the last digits."""
    for row, stored in zip(table, stored_rows, strict=True):
        assert [column for column in row if column in stored] == list(stored)
        for column, text in stored.items():
            if row[column] != text:
                assert float(row[column]) == pytest.approx(float(text), rel=1e-6, abs=1e-6), column


def assert_same_results(folder, stored_folder):
    for table in ("grid.csv", "trials.csv", "front.csv", "curves.csv"):
        assert_same_table(stored_table(folder / table), stored_table(stored_folder / table))
    assert not list(folder.glob("earlier-*"))


def skip_on_other_bytecode(name):
    if name in WITH_USERS_MODULES and sys.version_info[:2] != (3, 11):
        pytest.skip("users' modules count by their bytecode, and these were stored with Python 3.11")


@pytest.mark.parametrize(
    "stored", sorted(path.parent for path in FORMAT_3.glob("*/*/manifest.json")), ids=lambda path: path.name
)
def test_a_run_of_format_3_opens_whole_and_unchanged(stored, tmp_path):
    run = shutil.copytree(stored, tmp_path / "run")
    loaded = load_run(run)
    for rows, table in ((loaded.grid, "grid"), (loaded.trials, "trials"), (loaded.front, "front")):
        for row, stored_row in zip(rows, stored_table(run / f"{table}.csv"), strict=True):
            record = as_record(row)
            assert {column: str(record[column]) for column in stored_row} == stored_row
    assert [point.value for point in loaded.curves] == [float(row["value"]) for row in stored_table(run / "curves.csv")]
    assert len(loaded.validation) == (1 if loaded.trials else 0)
    cheapest_w = min(row.power_w for row in loaded.grid if row.loss_db <= 2)
    assert Controller(run).pick(2, 2.0).power_w == pytest.approx(cheapest_w, rel=1e-12)
    assert contents(run) == contents(stored)


@pytest.mark.parametrize("name", COMMANDS_OF_FORMAT_3)
def test_a_run_of_format_3_resumes_without_simulating(name, dse, format_3, forbid_simulation):
    skip_on_other_bytecode(name)
    run = format_3 / "runs" / name
    (run / "grid.csv").unlink()  # so that the losses must come from the counts
    forbid_simulation()
    assert name in dse(*COMMANDS_OF_FORMAT_3[name].split()).out
    assert {path.name for path in run.parent.iterdir()} == set(COMMANDS_OF_FORMAT_3)
    assert_same_results(run, FORMAT_3 / "runs" / name)


@pytest.mark.parametrize("name", COMMANDS_OF_FORMAT_3)
def test_a_command_of_format_3_keeps_its_default_folder(name, dse, format_3, monkeypatch):
    """Also where the folder is not there yet, since users' scripts have its name."""

    def stop(folder, *_, **__):
        raise package.InputError(f"it goes to {folder.path.name}.")

    skip_on_other_bytecode(name)
    shutil.rmtree(format_3 / "runs")
    monkeypatch.setattr("dse.statistics.experiment.Experiment.hopeless_loads", lambda _: [])
    monkeypatch.setattr("dse.campaign.exploration.explore", stop)
    assert f"it goes to {name}." in dse.refuses(*COMMANDS_OF_FORMAT_3[name].split())


def test_a_sweep_of_format_3_resumes_without_simulating(dse, format_3, forbid_simulation):
    sweep = format_3 / "sweep"
    (sweep / "sweep.csv").unlink()
    forbid_simulation()
    dse(*SWEEP_OF_FORMAT_3.split())
    stored = stored_table(FORMAT_3 / "sweep" / "sweep.csv")
    assert_same_table(stored_table(sweep / "sweep.csv"), stored)
    assert {path.name for path in sweep.iterdir() if path.is_dir()} == {row["run"] for row in stored}
    for row in stored:
        assert_same_results(sweep / row["run"], FORMAT_3 / "sweep" / row["run"])


@pytest.mark.parametrize(
    ("name", "command", "run"), [("flat", "study", "flat-db2f53ea"), ("wideband", "grid", "wideband-7ea2dbd4")]
)
def test_a_complete_scenario_file_of_format_3(name, command, run, dse, format_3, forbid_simulation):
    """`dse scenarios` printed it, so it names every setting of that release."""
    complete = format_3 / f"complete_{name}.toml"
    assert load_scenario(complete).power == load_run(format_3 / "runs" / run).scenario.power
    forbid_simulation()
    dse(command, "--scenario", complete, "--out", format_3 / "runs" / run)
    assert_same_results(format_3 / "runs" / run, FORMAT_3 / "runs" / run)


def test_the_documented_calls_of_the_first_release(tmp_path, monkeypatch):
    """They stand here as its manual had them, but on a smaller array."""
    monkeypatch.chdir(tmp_path)
    dse = package

    scenario = dse.load_scenario("nlos_qpsk", users=[16], space={"antennas": "56..64:4"}, trials=30, antennas=64)
    scenario = scenario.replace(precision_db=0.3, space={"q": [3, 5, 7], "k": [3, 6]})
    run = dse.run_study(scenario)
    assert all(row.design == (row.q, row.k, row.antennas) and row.loss_ci_db > 0 for row in run.front[:3])
    rows = dse.evaluate_designs(scenario.replace(pilots="quantized"), [(3, 3, 64)])

    controller = dse.Controller(run.path)
    choice = controller.pick(users=12, max_loss_db=0.5)
    assert (choice.simulated_users, "next higher" in choice.note) == (16, True)
    saving = controller.mean_saving({4: 0.7, 16: 0.3}, max_loss_db=0.5, baseline=(7, 6, 64))
    assert saving.saved_w > 0 < saving.factor - 1
    controller.export("table.csv")
    assert dse.Controller(run.path, power={"rf_chain_w": 0.02}).pick(16, 0.5).power_w > controller.pick(16, 0.5).power_w

    from dse.nn import LSEstimator, Uplink

    mine = LSEstimator()
    own = dse.evaluate_designs(scenario, [(4, 4, 64)], uplink=lambda design: Uplink(*design, estimator=mine))
    preview = dse.evaluate_designs(
        scenario.replace(evaluator="analytic"), [(4, 4, 64)], uplink=lambda design: Uplink(*design, estimator=mine)
    )
    assert preview[0].loss_db == pytest.approx(own[0].loss_db, abs=0.3)
    dse.front_figure("64 antennas", rows, own, names=("BEACHES", "learned")).savefig("denoiser.png")
    dse.front_figure("one column", run.grid, column=True).savefig("column.pdf")

    shares = []
    dse.evaluate_designs(
        scenario, ["3,3,64", (math.inf, 4, 60)], progress=shares.append, compute=dse.Compute(device="cpu")
    )
    assert sum(shares) == pytest.approx(1)
    assert dse.pareto_front(run.grid) == dse.run_grid(scenario, out="grid", progress=False).front

    design = dse.Design(q=3, k=3, antennas=64)
    assert (design._replace(k=4), design._asdict(), design._fields) == (
        (3, 4, 64),
        vars_of(design),
        tuple(vars_of(design)),
    )
    assert {design: 1}[3, 3, 64] == 1
    assert pickle.loads(pickle.dumps(design)) == design == dse.Design._make([3, 3, 64])
    assert dse.Result(*astuple(rows[0])[:14]) == dse.Result(**asdict(rows[0])) == rows[0]
    assert len({rows[0], rows[0]}) == 1
    assert dse.Run(run.path, scenario, run.trials, run.grid, run.validation).front == run.front
    assert dse.AnalyticBER(package.nn.QAM(4))(*[torch.ones(1, 1, dtype=torch.cfloat)] * 2, 0.25) < 0.03


def vars_of(design):
    return {"q": design.q, "k": design.k, "antennas": design.antennas}
