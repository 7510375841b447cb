"""From a channel estimate to the built-in equalizers' matrices, laid out for the datapath."""

from typing import Any, NamedTuple

import numpy as np

from dse.nn.pool import WIDTHS
from dse.simulation.kernels.compiling import Array, helper, kernel
from dse.simulation.kernels.lanes import times
from dse.simulation.kernels.rows import level, window_mask
from dse.simulation.kernels.simd import (
    NARROW,
    full,
    load,
    maximum,
    multiply_add,
    multiply_subtract,
    store,
    sum_lanes,
    truncate,
)

# How one matrix is made.
RECIPE = np.dtype(
    [
        ("solve", "i4"),  # which L-MMSE matrix it starts from
        ("bits", "i4"),  # that every row has at least, or 0 for no quantization
        ("spare_bits", "i4"),  # that a pool gives out
        ("by_rms", "i4"),  # the step follows the row's RMS value, and not its peak
        ("relative_steps", "f4", len(WIDTHS)),  # by the bits that a row gets from the pool
        ("gain", "f4"),
        ("integer", "i4"),  # it goes to the bank's `words`, and not to its `rows`
        ("slot", "i4"),
    ]
)


class Bank(NamedTuple):
    """Finished matrices, by slot. An integer matrix has odd entries x."""

    words: Array  # [slot, row, 2, word]: the bytes (Re x, −Im x) that give Re(x·z), and (Im x, Re x)
    sums: Array  # [slot, row, 2]: the sums of those bytes
    scales: Array  # [slot, row]: gain/(xᴴĥ)
    rows: Array  # [slot, rows]: the other matrices, already scaled


@helper
def _row_sizes(matrix: Array, first: int, end: int, peaks: Array, rms: Array) -> None:
    """Write the largest and the RMS value among each row's real and imaginary parts, or one for zero."""
    lanes = np.empty(NARROW, np.float32)
    for row in range(len(peaks)):
        peak = energy = full(0.0, NARROW)
        for part in range(2 * row, 2 * row + 2):
            for antenna in range(first // NARROW * NARROW, end, NARROW):
                value = load(matrix, part * matrix.shape[2] + antenna, NARROW)
                peak = maximum(maximum(value, 0.0 - value), peak)
                energy = multiply_add(value, value, energy)
        store(lanes, 0, peak)
        mean_square = sum_lanes(energy) / np.float32(2 * (end - first))
        largest = np.float32(0)
        for lane in range(NARROW):
            largest = max(largest, lanes[lane])
        peaks[row], rms[row] = (largest, np.sqrt(mean_square)) if mean_square > 0 else (np.float32(1), np.float32(1))


@helper
def _finish(
    matrix: Array, steps: Array, bits: Array, matched: Array, owners: Array, active: Array, recipe: Any, bank: Bank
) -> None:
    """Quantize the rows, and scale each for its UE, whose row of Ĥᴴ is `matched[owners[row]]`."""
    pairs = bank.words.view(np.int16)
    width = 2 * bank.words.shape[3]
    stride = matrix.shape[2]
    slot = recipe.slot
    count = len(steps)
    for row in range(count):
        inverse = np.float32(1) / steps[row]
        packed = 2 * (slot * count + row) * width
        plain = 2 * (slot * bank.rows.shape[1] + row) * stride
        half = np.float32((1 << bits[row]) >> 1)
        sum_real = sum_imag = gain_real = gain_imag = full(0.0, NARROW)
        for antenna in range(0, width, NARROW):
            at = 2 * row * stride + antenna
            mask = load(active, antenna, NARROW) * 2.0
            real = load(matrix, at, NARROW) * inverse
            imag = load(matrix, at + stride, NARROW) * inverse
            if recipe.bits:
                real = level(real, half) * mask
                imag = level(imag, half) * mask
            if recipe.integer:
                code_real = truncate(real)
                code_imag = truncate(imag)
                store(pairs, packed + antenna, (code_real & 255) | ((0 - code_imag) << 8))
                store(pairs, packed + width + antenna, (code_imag & 255) | (code_real << 8))
            else:
                store(bank.rows, plain + antenna, real)
                store(bank.rows, plain + stride + antenna, imag)
            at = 2 * owners[row] * stride + antenna
            own_real = load(matched, at, NARROW)
            own_imag = load(matched, at + stride, NARROW)
            sum_real = sum_real + real
            sum_imag = sum_imag + imag
            gain_real = multiply_add(real, own_real, multiply_add(imag, own_imag, gain_real))
            gain_imag = multiply_subtract(real, own_imag, multiply_add(imag, own_real, gain_imag))
        own_gain = complex(np.float64(sum_lanes(gain_real)), -np.float64(sum_lanes(gain_imag)))
        energy = own_gain.real**2 + own_gain.imag**2
        scale = np.complex64(own_gain * (recipe.gain / energy if energy > 1e-36 else 0.0))
        if recipe.integer:
            bank.sums[slot, row, 0] = sum_lanes(sum_real - sum_imag)
            bank.sums[slot, row, 1] = sum_lanes(sum_real + sum_imag)
            bank.scales[slot, row] = scale
        else:
            for at in range(plain, plain + width, NARROW):
                real, imag = times((load(bank.rows, at, NARROW), load(bank.rows, at + stride, NARROW)), scale)
                store(bank.rows, at, real)
                store(bank.rows, at + stride, imag)


@kernel
def row_steps(solved: Array, ranks: Array, first: int, end: int, recipes: Array) -> tuple[Array, Array]:
    """Return the quantizers' steps and bits [recipe, row] for the L-MMSE matrices `solved`.

    `ranks` [matrix, row, bit] are those of `dse.nn.pool.bit_ranks`. Only a pool reads them.
    """
    count = ranks.shape[1]
    sizes = np.empty((len(solved), 2, count), np.float32)
    steps = np.empty((len(recipes), count), np.float32)
    bits = np.empty((len(recipes), count), np.int32)
    for index in range(len(solved)):
        _row_sizes(solved[index], first, end, sizes[index, 0], sizes[index, 1])
    for index in range(len(recipes)):
        recipe = recipes[index]
        for row in range(count):
            more = 0
            for bit in range(ranks.shape[2] if recipe.spare_bits else 0):
                more += ranks[recipe.solve, row, bit] < recipe.spare_bits
            steps[index, row] = sizes[recipe.solve, recipe.by_rms, row] * recipe.relative_steps[more]
            bits[index, row] = recipe.bits + more
    return steps, bits


@kernel
def finish_matrices(
    matrices: Array,
    steps: Array,
    bits: Array,
    matched: Array,
    owners: Array,
    first: int,
    end: int,
    recipes: Array,
    bank: Bank,
) -> None:
    """Put each recipe's matrix in the bank. It starts from `matrices[recipe.solve]`."""
    active = window_mask(matched, first, end)
    for index in range(len(recipes)):
        _finish(
            matrices[recipes[index].solve], steps[index], bits[index], matched, owners, active, recipes[index], bank
        )
