"""Other people's machines: little memory, Windows, NFS and old locales."""

import errno
import os
from contextlib import closing, redirect_stdout
from functools import partial
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace
from unittest.mock import Mock
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import torch
from helpers import made_up_run

from dse import Receiver, load_run, load_scenario, run_grid
from dse.__main__ import main
from dse.campaign.locking import locked
from dse.campaign.manifest import ReceiverRecord
from dse.campaign.naming import run_path
from dse.compute.workers import Threads
from dse.errors import is_out_of_memory
from dse.nn import ADC, LearnedEstimator
from dse.portable import shell_words, sqlite_uri
from dse.receivers.weights import save_estimator
from dse.report.files import read_results, write_results
from dse.report.wording import tensorboard_command
from dse.statistics.store import SumStore


@pytest.mark.parametrize(
    "allocate", [lambda size: torch.empty(size, dtype=torch.uint8), lambda size: np.empty(size, "u1")]
)
def test_the_hosts_lack_of_memory_is_known(allocate):
    with pytest.raises((RuntimeError, MemoryError)) as caught:
        allocate(2**60)
    assert is_out_of_memory(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("DefaultCPUAllocator: not enough memory: you tried to allocate 85684224 bytes.", True),
        ("CUDA error: out of memory", True),
        ("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`", True),
        ("cuFFT error: CUFFT_ALLOC_FAILED", True),
        ("cuFFT error: CUFFT_INTERNAL_ERROR", True),
        ("cusolver error: CUSOLVER_STATUS_ALLOC_FAILED, when calling `cusolverDnCreate(handle)`", True),
        ("cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`", True),
        ("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED", True),
        ("cuFFT error: CUFFT_INVALID_SIZE", False),
        ("CUDA error: an illegal memory access was encountered", False),
    ],
)
def test_a_librarys_lack_of_memory_is_known_by_its_text(text, expected):
    assert is_out_of_memory(RuntimeError(text)) == expected
    assert not is_out_of_memory(ValueError(text))


def test_torchs_own_class_needs_no_text():
    assert is_out_of_memory(torch.OutOfMemoryError())


@pytest.mark.parametrize(
    ("work", "words", "resumes"),
    [
        ("exploration.run_grid", ["grid"], True),
        ("exploration.run_study", ["study"], True),
        ("reproduction.run.reproduce_paper", ["paper"], True),
        ("adaptivity.weigh_adaptivity", ["adaptivity"], True),
        ("learning.train_learned_receiver", ["train", "mine"], True),
        ("learning.train_tuned_receiver", ["tune", "--train", "mine.toml"], True),
        ("evaluation.Evaluation", ["evaluate", "--design", "3,3,256"], False),
    ],
)
def test_only_a_command_that_resumes_says_so(work, words, resumes, dse, monkeypatch):
    for error, code, cause in (
        (KeyboardInterrupt(), 130, "interrupted."),
        (OSError("No space left"), 1, "error: No space left."),
        (MemoryError(), 1, "error: out of memory (MemoryError)."),
    ):
        monkeypatch.setattr(f"dse.campaign.{work}", Mock(side_effect=error))
        last = dse(*words, code=code).err.splitlines()[-1]
        assert last.startswith(f"dse {words[0]}: {cause}")
        assert ("goes on" in last) == resumes


def test_a_lack_of_memory_is_one_line_and_a_bug_keeps_its_traceback(dse, monkeypatch):
    monkeypatch.setattr("dse.campaign.exploration.run_grid", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    (line,) = dse("grid", code=1).err.splitlines()
    assert "out of memory" in line
    assert f"{2**60} bytes" in line
    monkeypatch.setattr("dse.campaign.exploration.run_grid", lambda *_, **__: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError, match="size"):
        dse("grid")


def test_a_weights_file_is_whole_or_absent(tmp_path, monkeypatch):
    estimator = LearnedEstimator(2)
    monkeypatch.setattr(os, "fsync", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        save_estimator(estimator, tmp_path / "estimator.json", "")
    assert not list(tmp_path.iterdir())


def test_sqlite_is_given_no_server_and_the_whole_path(tmp_path):
    share = PureWindowsPath(r"\\server\share\my runs\counts.sqlite")
    parts = urlsplit(sqlite_uri(SimpleNamespace(absolute=lambda: share), "nolock=1"))
    assert (parts.netloc, unquote(parts.path), parts.query) == ("", str(share), "nolock=1")
    path = tmp_path / "50% ü?#.sqlite"
    assert SumStore(path, "main", 1).load() == []
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("platform", "expected"),
    [("win32", r'runs\a "C:\my runs" "R&D"'), ("linux", r"'runs\a' 'C:\my runs' 'R&D'")],
)
def test_printed_commands_have_the_shells_quotes(platform, expected, monkeypatch):
    monkeypatch.setattr("dse.portable.sys", SimpleNamespace(platform=platform))
    assert shell_words(r"runs\a", r"C:\my runs", "R&D") == expected
    assert tensorboard_command(Path("my run")).endswith(f"tensorboard{expected[-1]}")


def test_an_nfs_mount_without_a_lock_server_is_noticed(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def flock(file, operation):
        unreadable = fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_WRONLY
        raise OSError(errno.EBADF if unreadable and operation & fcntl.LOCK_SH else errno.ENOLCK, "NFS")

    monkeypatch.setattr(fcntl, "flock", flock)
    with locked(tmp_path):
        assert (tmp_path / ".in-use").exists()


def test_a_table_that_excel_holds_ends_no_run_and_is_never_read_stale(small, tmp_path, monkeypatch, caplog):
    def grid(loading):
        receiver = Receiver("mine", adc=lambda q: ADC(q, loading=loading))
        return run_grid(small.replace(users=2, evaluator="analytic"), receiver=receiver, out=tmp_path, progress=False)

    def unless_held(method):
        def guarded(*paths, **options):
            if tmp_path / "grid.csv" in paths:
                raise PermissionError(errno.EACCES, "Access is denied")
            return method(*paths, **options)

        return guarded

    monkeypatch.setattr("dse.campaign.outputs.Outputs.finish", Mock())  # figures take seconds
    monkeypatch.setattr("dse.campaign.outputs.Outputs.show_loads", Mock())
    first = grid(1.0)
    with monkeypatch.context() as excel:
        excel.setattr(Path, "replace", unless_held(Path.replace))
        excel.setattr(Path, "unlink", unless_held(Path.unlink))
        second, third = grid(0.5), grid(0.7)
    assert "grid.csv is out of date" in caplog.text
    assert load_run(tmp_path).grid == third.grid != first.grid
    assert load_run(tmp_path / "earlier-2").grid == second.grid != first.grid
    grid(0.7)
    assert not list(tmp_path.glob(".*.new"))
    assert load_run(tmp_path).grid == third.grid


def test_any_word_of_a_knob_comes_back_from_a_table(tmp_path):
    knobs = {"law": ["a\rb", "c\r", "\rd", "e\r\nf", "g\n", 'h,"i"']}
    rows = made_up_run(tmp_path, knobs=knobs)[0].grid
    write_results(tmp_path / "grid.csv", rows)
    assert read_results(tmp_path / "grid.csv", knobs=knobs) == rows


@pytest.mark.parametrize(("letters", "kept"), [(21, 21), (22, 19), (200, 19)])
def test_a_long_name_is_cut_only_where_it_would_not_fit(letters, kept, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manifest = made_up_run(tmp_path)[1]
    manifest.settings["name"] = "波" * 200
    manifest.receiver = ReceiverRecord(name="束" * letters, own=True, modules_digest="0")
    path = run_path(manifest, None)
    assert path.name[:-9] == f"{'波' * 60}-{'束' * kept}"
    path.mkdir(parents=True)
    manifest.write(path)
    assert run_path(manifest, None) == path


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_a_printed_scenario_loads_again_in_any_locale(encoding, tmp_path):
    (tmp_path / "mine.toml").write_text('description = "Zürich, 北京 📡"', encoding="utf-8")
    with (tmp_path / "printed.toml").open("w", encoding=encoding) as file, redirect_stdout(file):
        assert main(["scenarios", str(tmp_path / "mine.toml")]) == 0
    assert load_scenario(tmp_path / "printed.toml").description == "Zürich, 北京 📡"


def test_no_layer_uses_tf32_until_the_last_of_two_overlapping_runs_ends(request):
    cudnn, mkldnn = torch.backends.cudnn, torch.backends.mkldnn
    owners = (torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn)
    for owner, precision in ((torch.backends.cuda.matmul, "tf32"), (mkldnn.conv, "bf16")):
        request.addfinalizer(partial(setattr, owner, "fp32_precision", "none"))
        owner.fp32_precision = precision
    first, second = Threads(1), Threads(1)
    first.close()
    with closing(second):
        assert [owner.fp32_precision for owner in owners] == ["ieee"] * 6
        with cudnn.flags(enabled=False):  # as recurrent modules do
            assert not cudnn.enabled
    assert [owner.fp32_precision for owner in owners] == ["tf32", "tf32", "tf32", "none", "bf16", "none"]
    assert (cudnn.allow_tf32, cudnn.fp32_precision) == (True, "none")
