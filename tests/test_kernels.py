"""Single kernels against the Torch code that they repeat. `test_backends` ties the others to `Uplink`."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch

from dse import load_estimator
from dse.nn import BEACHES, LearnedEstimator, TunedEqualizer
from dse.receivers.user_modules import UserModule
from dse.simulation.kernel_estimators import estimator_kernel, use_beaches_kernel
from dse.simulation.kernels.beaches import beaches_plan, denoise
from dse.simulation.kernels.compiling import kernel
from dse.simulation.kernels.descent import fast_descent
from dse.simulation.kernels.rows import adjoint_rows


def to_rows(estimate):
    return adjoint_rows(estimate.numpy())


@pytest.mark.parametrize(
    ("count", "first"),
    [
        (1, 3),
        (2, 0),
        (16, 7),
        (17, 15),
        (32, 16),
        (64, 0),
        (64, 5),
        (100, 0),
        (128, 64),
        (233, 11),
        (256, 0),
        (257, 20),
    ],
)
def test_beaches_kernel(count, first, generator):
    padded = torch.zeros(1, first + count + 5, 20, dtype=torch.cfloat)
    window = slice(first, first + count)
    padded[:, window] = torch.randn(count, 20, dtype=torch.cfloat, generator=generator) + torch.linspace(0, 2, 20)
    rows = to_rows(padded)
    denoise(rows, first, 0.8, *beaches_plan(count))
    padded[:, window] = BEACHES()(padded[:, window], 0.8)
    assert np.allclose(rows, to_rows(padded), atol=2e-5)


def test_beaches_gets_its_kernel_under_each_of_its_names():
    shared = BEACHES()
    estimator = torch.nn.ModuleDict({"first": shared, "again": shared, "listed": torch.nn.ModuleList([shared])})
    use_beaches_kernel(UserModule(estimator, "estimator", "mine", 2))
    for stand_in in (estimator["first"], estimator["again"], estimator["listed"][0]):
        assert isinstance(stand_in, BEACHES)
        assert type(stand_in) is not BEACHES


@pytest.mark.parametrize(("count", "first"), [(1, 3), (3, 0), (17, 15), (64, 0), (233, 11), (256, 0), (257, 20)])
@pytest.mark.parametrize("sizes", [None, (5, 6, 2), (12, 1, 64)], ids=str)
def test_learned_estimator_kernel(sizes, count, first, generator):
    estimator = LearnedEstimator(*sizes).requires_grad_(False) if sizes else load_estimator()
    refine = estimator_kernel(UserModule(estimator, "estimator", "a network", 2))
    padded = torch.zeros(1, first + count + 5, 20, dtype=torch.cfloat)
    window = slice(first, first + count)
    directions = 6 * torch.rand(20, generator=generator)
    wave = torch.exp(1j * torch.arange(count)[:, None] * directions) * torch.linspace(0, 2, 20)
    padded[:, window] = torch.randn(count, 20, dtype=torch.cfloat, generator=generator) + wave
    for variance in (1.0, 0.2, 1e-5):  # matched, taken for fading, and beyond the trained SNRs
        rows = to_rows(padded)
        refine(rows, window, variance)
        expected = padded.clone()
        expected[:, window] = estimator(padded[:, window], variance)
        assert np.allclose(rows, to_rows(expected), atol=5e-4)


def _hooked(estimator):
    estimator.head.register_forward_hook(lambda module, inputs, output: 2 * output)


@pytest.mark.parametrize(
    "change",
    [
        _hooked,
        lambda estimator: estimator.double(),
        lambda estimator: estimator.gate.__setitem__(1, torch.nn.ReLU()),
        lambda estimator: estimator.convolutions.pop(0),
        lambda estimator: estimator.head.bias.fill_(torch.nan),
    ],
)
def test_an_altered_network_has_no_kernel(change):
    estimator = load_estimator()
    change(estimator)
    assert estimator_kernel(UserModule(estimator, "estimator", "a network", 2)) is None


@pytest.mark.parametrize("users", [1, 3, 20])
def test_descent_kernel(users, generator):
    estimate = torch.randn(4, 45, users, dtype=torch.cfloat, generator=generator)
    for bits in (1, 2, 4):
        plain = TunedEqualizer(bits)(estimate, 0.4)
        fast = TunedEqualizer(bits, descent=fast_descent)(estimate, 0.4)
        equal_rows = torch.isclose(plain, fast, atol=1e-6).all(-1)
        assert equal_rows.float().mean() >= 0.95


DOT_PRODUCT = '''
import numpy as np
from numba import njit
from dse.simulation.kernels.datapath import _products
from dse.simulation.kernels.simd import TILE, exact_run, store

@njit
def product(codes, words, run, out):
    sums = _products(codes, words, 0, 1, 0, words.shape[2], run)
    for i in range(4):
        store(out, i * TILE, sums[i])

def check(codes, matrix, q, k):
    """Codes are [word, lane, byte], and the matrix is [sum, word, byte]."""
    words = matrix.astype(np.int8).view(np.int32).reshape(2, 2, -1)
    out = np.empty((4, TILE), np.int32)
    product(codes.astype(np.uint8).view(np.int32), words, exact_run(q, k), out)
    assert (out == np.einsum("wlb,rwb->rl", codes, matrix)).all(), (q, k, matrix[0, 0])

random = np.random.default_rng(0)
for q, k in [(8, 6), (7, 7), (3, 3), (1, 1), (5, 4)]:
    codes = random.integers(0, 2**q, (4096, TILE, 4))
    matrix = random.integers(1 - 2**k, 2**k, (4, 4096, 4))
    check(codes, matrix, q, k)
    for entry in (2**k - 1, 1 - 2**k):  # the largest values would overflow 16-bit sums first
        check(np.full_like(codes, 2**q - 1), np.full_like(matrix, entry), q, k)
'''


@pytest.mark.parametrize("cpu", ["host", "generic", "avx2"])
def test_the_int8_product_is_exact_with_and_without_vnni(cpu):
    if cpu == "avx2" and (platform.machine() != "x86_64" or torch.backends.cpu.get_cpu_capability() == "DEFAULT"):
        pytest.skip("this CPU has no AVX2")
    target = {
        "host": {},
        "generic": {"NUMBA_CPU_NAME": "generic"},
        "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
    }
    result = subprocess.run(
        [sys.executable, "-c", DOT_PRODUCT], env=os.environ | target[cpu], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def garbled_code(content):
    """Leaves every pickle whole, and changes one byte of the machine code's file."""
    return content.replace(b"triple", b"tripla", 1)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nb[ic]", lambda content: content[:40]),
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:30] + content[:29:-1]),
        ("*.nbc", lambda content: content[: len(content) // 2]),
        ("*.nbc", lambda content: bytes(len(content))),
        ("*.nbc", garbled_code),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(pattern, damage, tmp_path, monkeypatch):
    def comes_from_the_cache():
        def triple(value):
            return 3 * value

        compiled = kernel(triple)
        assert compiled(14) == 42
        return bool(compiled.stats.cache_hits)

    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]
    for path in tmp_path.rglob(pattern):
        path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]
