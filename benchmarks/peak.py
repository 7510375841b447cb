"""The CPU's own limit for the int8 product: the kernels' instruction, on operands that stay in its first cache."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit

from benchmarks.common import best_seconds
from dse.simulation.kernels.compiling import Array, aligned
from dse.simulation.kernels.datapath import _two_rows
from dse.simulation.kernels.simd import DOT_LANES, TILE, store

_WORDS = 32
_REPEATS = 100_000
INSTRUCTION = "VNNI" if DOT_LANES else "16-bit sums, no VNNI"


@njit(nogil=True)  # type: ignore[untyped-decorator]
def _multiply(codes: Array, words: Array, out: Array) -> None:
    for repeat in range(_REPEATS):
        sums = _two_rows(codes, words, repeat % 4, 4, 0, _WORDS)
        store(out, repeat % 4 * TILE, sums[0] + sums[1] + sums[2] + sums[3])
        words[4, 0, 0] = out[0]  # so that no repeat can be left out


def peak_operations_per_s(threads: int) -> float:
    def work(_: int) -> None:
        _multiply(aligned(_WORDS * TILE, np.int32), np.ones((5, 2, _WORDS), np.int32), aligned(4 * TILE, np.int32))

    with ThreadPoolExecutor(threads) as pool:
        seconds = best_seconds(lambda: list(pool.map(work, range(threads))), repeats=10)
    return threads * _REPEATS * _WORDS * 4 * TILE * 4 * 2 / seconds  # four sums of four products in each lane
