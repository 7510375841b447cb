"""Other people's machines: little memory, Windows, NFS and old locales."""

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
