"""Inside other people's programs, and on shared machines."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import optuna
import pytest
import torch

from dse import InputError, evaluate_designs, load_run, load_scenario, run_grid, tune_design
from dse.campaign import progress
from dse.search.storage import open_database

TINY = load_scenario("nlos_qpsk", antennas=16, users=2, precision_db=0.5, space={"q": [3, 5], "k": [4], "antennas": 16})
EVALUATE = ("-m", "dse.evaluate", "--antennas", "16", "--users", "2", "--precision-db", "0.5", "--design", "3,4,16")


def python(*words, **environment):
    return subprocess.run([sys.executable, *words], env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.long
def test_the_callers_default_dtype_and_grad_mode_change_nothing(tmp_path):
    def results(out):
        return evaluate_designs(TINY, [(3, 3, 15)]), tune_design(
            TINY, 2, 1.0, out=tmp_path / out, progress=False
        ).trials

    plain, state = results("plain"), torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            assert results("double") == plain
    finally:
        torch.set_default_dtype(torch.float32)
    with torch.inference_mode():
        assert results("inference") == plain
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.long
def test_without_numbas_compiler_the_torch_backend_runs():
    result = python(*EVALUATE, NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT is set" in result.stderr
    expected = evaluate_designs(TINY, [(3, 4, 16)])[0]
    row = result.stdout.splitlines()[-2]  # the last line has the assumptions
    assert float(row.split()[-4]) == pytest.approx(expected.loss_db, abs=expected.loss_ci_db)


NO_CACHE = """
from numba.core import caching
def read_only(self):
    raise PermissionError
getattr(caching, "_CacheLocator").ensure_cache_path = read_only
from dse.simulation.kernels.rows import empty_rows
from dse.simulation.kernels.status import compilation_notice
print(empty_rows(3, 5).ndim, compilation_notice())
"""


@pytest.mark.long
def test_the_kernels_compile_where_no_cache_can_be_written():
    result = python("-c", NO_CACHE)
    assert result.stdout.startswith("3 There is no writable folder"), result.stderr


def test_a_file_system_without_locks(tmp_path, monkeypatch, caplog):
    fcntl = pytest.importorskip("fcntl")

    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    assert len(run_grid(TINY, out=tmp_path / "run", progress=False).grid) == 2
    assert "has no locks" in caplog.text
    (tmp_path / "run" / ".in-use").write_text(f"{os.getpid()}\n")
    with pytest.raises(InputError, match=r"another process .* delete it"):
        run_grid(TINY, out=tmp_path / "run", progress=False)


RACE = """
import sys, time
from pathlib import Path
import optuna
from dse.search.storage import open_database
optuna.storages.RDBStorage("sqlite://")  # imports all that it needs
Path(sys.argv[2]).touch()
while len(list(Path(sys.argv[2]).parent.glob("ready*"))) < 3:
    time.sleep(0.001)
optuna.create_study(storage=open_database(sys.argv[1]), study_name=sys.argv[2])
"""


@pytest.mark.long
def test_jobs_that_start_together_on_a_new_database(tmp_path):
    url = f"sqlite:///{tmp_path}/studies.db"
    command = [sys.executable, "-c", RACE, url]
    jobs = [subprocess.Popen([*command, tmp_path / f"ready{i}"], stderr=subprocess.PIPE, text=True) for i in range(3)]
    assert [(job.communicate()[1].count("Traceback"), job.returncode) for job in jobs] == [(0, 0)] * 3
    assert len(optuna.get_all_study_names(open_database(url))) == 3


@pytest.mark.long
def test_a_hopeless_default_load_is_left_out_and_a_named_one_refused(dse):
    words = ("grid", "--antennas", 4, "--modulation", "256-QAM", "--q", 8, "--k", 6, "--precision-db", 1)
    assert "U = 4 is left out" in dse(*words).err
    (folder,) = Path("runs").iterdir()
    assert (load_run(folder).scenario.users, load_run(folder).scenario.modulation) == ((1, 2), "256qam")
    dse(*words)
    assert list(Path("runs").iterdir()) == [folder]
    assert "even the ideal receiver" in dse.refuses(*words, "--users", "1,2,4")


def test_a_log_file_gets_progress_while_nothing_advances_and_no_early_estimate(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_EVERY_S", 0.01)

    def next_line():
        while not (lines := capsys.readouterr().err.splitlines()):
            time.sleep(0.01)
        return lines[-1]

    with progress.progress_bar("study", True) as bar:
        bar.advance(0.01)
        assert "left" not in next_line()
        bar.advance(0.49)
        while not (line := next_line()).startswith("study: 50.0%"):
            pass
        assert "left" in line


def test_small_faults_of_the_commands(dse, caplog):
    assert evaluate_designs(TINY, [(3, 4, 16)], progress=True) == evaluate_designs(TINY, [(3, 4, 16)], progress=False)
    assert "bits is above the limit of 16" in dse.refuses("grid", "--q", "1..99999999999")
    evaluate_designs(TINY.replace(estimator="perfect", pilots="quantized"), [(3, 4, 16)])
    assert "the perfect estimator uses no pilots" in caplog.text
