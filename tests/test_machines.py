"""Other people's machines: little memory, Windows, NFS and old locales."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch

from dse.errors import is_out_of_memory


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
        ("learning.train_learned_receiver", ["train", "mine"], False),
        ("tuning.train_receiver", ["tune", "--train", "mine.toml"], False),
        ("evaluation.evaluate_designs", ["evaluate", "--design", "3,3,256"], False),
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
