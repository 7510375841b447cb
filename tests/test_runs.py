"""Runs resume, extend, re-price and refuse, and lose nothing."""

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from filelock import FileLock

from dse import Controller, Design, InputError, Run, load_run, run_grid, run_study
from dse.statistics import counter
from dse.statistics.experiment import Experiment

TABLES = ("front.csv", "grid.csv", "trials.csv")


def tables(folder):
    return [(Path(folder) / name).read_text() for name in TABLES]


@pytest.fixture(scope="module")
def unbroken(small, tmp_path_factory):
    return run_study(small, out=tmp_path_factory.mktemp("unbroken"), progress=False)


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken.path, tmp_path / "copy")


def hear_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job inherits "ignore"


@pytest.mark.long
def test_a_study_that_is_killed_again_and_again_ends_the_same(small_file, unbroken, tmp_path):
    command = [sys.executable, "-m", "dse.study", "--scenario", small_file, "--out", tmp_path]
    journal, draw = tmp_path / "optuna.journal", random.Random(0)
    whole = (unbroken.path / "optuna.journal").stat().st_size
    for share, how in zip(
        (0.1, 0.35, 0.6, 0.8), (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL), strict=True
    ):
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c
        )
        moment = whole * (share + 0.1 * draw.random())
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > moment):
            time.sleep(0.001)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == (130 if how == signal.SIGINT else -how)
    with journal.open("ab") as file:
        file.write(b'{"op_code":5,"worker')
    (tmp_path / "optuna.journal.lock").touch()
    subprocess.run(command, check=True, capture_output=True)
    assert tables(tmp_path) == tables(unbroken.path)


def test_a_full_disk_keeps_the_old_files(dse, small_file, copy, unbroken, monkeypatch):
    real_fsync = os.fsync

    def full_disk(descriptor):
        if (copy / ".grid.csv.part").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        real_fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        assert "No space left" in dse("study", "--scenario", small_file, "--out", copy, code=1).err
    assert tables(copy) == tables(unbroken.path)
    dse("study", "--scenario", small_file, "--out", copy)
    assert tables(copy) == tables(unbroken.path)


def test_a_long_stage_is_saved_as_it_goes(small, tmp_path, monkeypatch):
    monkeypatch.setattr(counter, "_SAVE_EVERY_S", 0)
    done = []

    def interrupt(share):
        done.append(share)
        if sum(done) > 0.6:
            raise KeyboardInterrupt

    with Experiment(small) as experiment:
        points, broken = (
            [(experiment.assembly.chain(Design(3, 3, 32), 2), 2)],
            experiment.evaluator(2, tmp_path / "sums"),
        )
        broken.counter.on_progress = interrupt
        with pytest.raises(KeyboardInterrupt):
            broken.counter.shares(points, 160)
        resumed = experiment.evaluator(2, tmp_path / "sums").counter
        assert (resumed.shares(points, 160) == experiment.evaluator(2).counter.shares(points, 160)).all()
    assert resumed.simulated <= 80


def test_a_finished_run_is_not_simulated_again(small, copy, unbroken, forbid_simulation):
    forbid_simulation()
    run_study(small.replace(precision_db=0.5, trials=3), out=copy, progress=False)
    assert tables(copy) == tables(unbroken.path)


@pytest.mark.parametrize("change", [{"trials": 23}, {"precision_db": 0.08}])
@pytest.mark.long
def test_more_trials_or_a_finer_precision_extend_a_run(change, small, copy, unbroken, tmp_path):
    run_study(small.replace(**change), out=copy, progress=False)
    run_study(small.replace(**change), out=tmp_path / "fresh", progress=False)
    assert tables(copy) == tables(tmp_path / "fresh") != tables(unbroken.path)


def test_a_new_power_model_reprices_without_simulating(small, copy, unbroken, forbid_simulation, caplog):
    forbid_simulation()
    run = run_study(small.replace(power={"rf_chain_w": 0.5, "overhead_w": 2}), out=copy, progress=False)
    for old, new in zip(unbroken.grid + unbroken.trials, run.grid + run.trials, strict=True):
        assert (new.loss_db, new.power_w) == (old.loss_db, pytest.approx(old.power_w + 0.5 * old.antennas + 2))
    assert [record.levelname for record in caplog.records if "re-priced in place" in record.message] == ["WARNING"]


@pytest.mark.long
def test_another_power_model_gets_its_own_default_folder_and_the_counts(small, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    scenario, simulated, extend = small.replace(users=2), [], counter.ErrorCounter._extend
    first = run_grid(scenario, progress=False)
    before = (first.path / "grid.csv").read_text()
    monkeypatch.setattr(
        counter.ErrorCounter, "_extend", lambda *given: (simulated.extend(given[1].values()), extend(*given))
    )
    second = run_grid(scenario.replace(power={"rf_chain_w": 0.5}), progress=False)
    assert second.path != first.path
    assert (first.path / "grid.csv").read_text() == before
    assert [row.loss_db for row in second.grid] == [row.loss_db for row in first.grid]
    assert all(set(blocks) == {8} for blocks in simulated)  # only the curves of its other cheapest designs
    assert "starts with the counts" in caplog.text
    assert run_grid(scenario, progress=False).path == first.path


@pytest.mark.long
def test_the_search_goes_the_same_way_beside_a_grid_that_is_there(small, unbroken, tmp_path):
    run_grid(small, out=tmp_path, progress=False)
    assert run_study(small, out=tmp_path, progress=False).trials == unbroken.trials


def test_a_run_is_loaded_whole(unbroken):
    assert load_run(unbroken.path) == unbroken
    assert Run(unbroken.path, unbroken.scenario).front == unbroken.front != []
    ideal = [point.value for point in unbroken.curves if (point.users, point.design) == (2, "ideal")]
    assert ideal[0] > 0.03 > 0.003 > ideal[-1]
    with pytest.raises(InputError, match="not a run"):
        Run(unbroken.path / "nothing", unbroken.scenario)


def test_an_unfinished_run_serves_its_finished_loads(dse, small, tmp_path, monkeypatch, unbroken):
    evaluator = Experiment.evaluator

    def interrupted(experiment, users, *others):
        if users == 2 and others:
            raise KeyboardInterrupt
        return evaluator(experiment, users, *others)

    monkeypatch.setattr(Experiment, "evaluator", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_study(small, out="run", progress=False)
    assert load_run("run").missing_loads == (2,)
    assert Controller("run").pick(4, 1.0) == Controller(unbroken.path).pick(4, 1.0)
    assert "lacks U = 2" in dse("pick", "run", "--users", 4, "--max-loss", 1).err
    assert "lacks U = 2" in dse.refuses("pick", "run", "--users", 2, "--max-loss", 1)


def test_other_settings_are_refused_by_name(dse, small_file, copy, unbroken):
    message = dse.refuses("study", "--scenario", small_file, "--out", copy, "--seed", 5, "--pilots", "quantized")
    assert "seed is 0 there and 5 here" in message
    assert "pilots is ideal there and quantized here" in message
    assert tables(copy) == tables(unbroken.path)


def test_a_folder_takes_one_process_and_no_foreign_files_are_overwritten(small, copy, tmp_path):
    with FileLock(copy / ".lock"), pytest.raises(InputError, match="another process"):
        run_study(small, out=copy)
    (tmp_path / "grid.csv").write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        run_grid(small, out=tmp_path)


def test_a_newer_or_damaged_manifest_is_refused(copy):
    manifest = copy / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        Controller(copy)
    manifest.write_text("[")
    with pytest.raises(InputError, match="damaged"):
        Controller(copy)
