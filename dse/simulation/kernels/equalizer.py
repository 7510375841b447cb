"""From L-MMSE matrices to the built-in equalizers' matrices, laid out for the datapath. See `rows` for the layout."""

from typing import NamedTuple

import numpy as np

from dse.nn.pool import WIDTHS
from dse.simulation.kernels.compiling import Array, Record, helper, inlined, kernel
from dse.simulation.kernels.lanes import Complex, complex_zero, plus, scaled, times
from dse.simulation.kernels.rows import complex_level, window_mask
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
    """Finished matrices, by slot.

    An integer matrix has odd entries x, and a word holds four bytes: those of two neighbouring antennas. It is stored
    twice. With the bytes (Re z, Im z) of a sample, (Re x, −Im x) give Re(x·z), and (Im x, Re x) give Im(x·z).
    """

    words: Array  # int32 [slot, row, real/imaginary, word]
    sums: Array  # int32 [slot, row, real/imaginary]: the sums of those bytes
    scales: Array  # complex [slot, row]: gain/(x·ĥ), which makes the row unbiased
    rows: Array  # [slot, rows]: the matrices of floats, already scaled


@helper
def _row_sizes(matrix: Array, first: int, end: int, peaks: Array, rms: Array) -> None:
    """Write the largest and the RMS value [row] among each row's real and imaginary parts, or one for a zero row."""
    peak_by_lane = np.empty(NARROW, np.float32)
    for row in range(len(peaks)):
        peak = energy = full(0.0, NARROW)
        for part in range(2 * row, 2 * row + 2):
            for antenna in range(first // NARROW * NARROW, end, NARROW):
                value = load(matrix, part * matrix.shape[2] + antenna, NARROW)
                magnitude = maximum(value, 0.0 - value)
                peak = maximum(magnitude, peak)
                energy = multiply_add(value, value, energy)
        store(peak_by_lane, 0, peak)
        mean_square = sum_lanes(energy) / np.float32(2 * (end - first))
        largest = np.float32(0)
        for lane in range(NARROW):
            largest = max(largest, peak_by_lane[lane])
        if mean_square > 0:
            peaks[row] = largest
            rms[row] = np.sqrt(mean_square)
        else:
            peaks[row] = 1
            rms[row] = 1


@inlined
def _add_gain(total: Complex, entries: Complex, matched: Complex) -> Complex:
    """Return total + x·ĥ, given entries of Ĥᴴ."""
    real = multiply_add(entries.imag, matched.imag, total.real)
    real = multiply_add(entries.real, matched.real, real)
    imag = multiply_add(entries.imag, matched.real, total.imag)
    imag = multiply_subtract(entries.real, matched.imag, imag)
    return Complex(real, imag)


@inlined
def _unbiasing_scale(own_gain: Complex, wanted_gain: float) -> np.complex64:
    """Return the wanted gain over the sum of the lanes' gains, or zero for a row that does not hear its UE."""
    conjugate = complex(np.float64(sum_lanes(own_gain.real)), -np.float64(sum_lanes(own_gain.imag)))
    energy = conjugate.real**2 + conjugate.imag**2
    factor = wanted_gain / energy if energy > 1e-36 else 0.0
    return np.complex64(conjugate * factor)


@helper
def _finish(
    matrix: Array, steps: Array, bits: Array, matched: Array, owners: Array, active: Array, recipe: Record, bank: Bank
) -> None:
    """Do `finish_matrices` for one recipe. `steps` and `bits` are [row], and `active` is a `window_mask`."""
    byte_pairs = bank.words.view(np.int16)  # one for each antenna
    width = 2 * bank.words.shape[3]  # the antennas with their padding
    stride = matrix.shape[2]  # from a real part to its imaginary part
    slot = recipe.slot
    count = len(steps)
    for row in range(count):
        per_step = np.float32(1) / steps[row]
        in_words = 2 * (slot * count + row) * width
        in_rows = 2 * (slot * bank.rows.shape[1] + row) * stride
        half = np.float32((1 << bits[row]) >> 1)
        total = own_gain = complex_zero()
        for antenna in range(0, width, NARROW):
            at = 2 * row * stride + antenna
            two_if_active = load(active, antenna, NARROW) * 2.0  # twice a level is odd
            entries = scaled(Complex(load(matrix, at, NARROW), load(matrix, at + stride, NARROW)), per_step)
            if recipe.bits:
                entries = scaled(complex_level(entries, half), two_if_active)
            if recipe.integer:
                real = truncate(entries.real)
                imag = truncate(entries.imag)
                store(byte_pairs, in_words + antenna, (real & 255) | ((0 - imag) << 8))
                store(byte_pairs, in_words + width + antenna, (imag & 255) | (real << 8))
            else:
                store(bank.rows, in_rows + antenna, entries.real)
                store(bank.rows, in_rows + stride + antenna, entries.imag)
            at = 2 * owners[row] * stride + antenna
            own_channel = Complex(load(matched, at, NARROW), load(matched, at + stride, NARROW))
            total = plus(total, entries)
            own_gain = _add_gain(own_gain, entries, own_channel)

        scale = _unbiasing_scale(own_gain, recipe.gain)
        if recipe.integer:
            bank.sums[slot, row, 0] = sum_lanes(total.real - total.imag)
            bank.sums[slot, row, 1] = sum_lanes(total.real + total.imag)
            bank.scales[slot, row] = scale
        else:
            for at in range(in_rows, in_rows + width, NARROW):
                entries = Complex(load(bank.rows, at, NARROW), load(bank.rows, at + stride, NARROW))
                unbiased = times(entries, scale)
                store(bank.rows, at, unbiased.real)
                store(bank.rows, at + stride, unbiased.imag)


@kernel
def row_steps(solved: Array, ranks: Array, first: int, end: int, recipes: Array) -> tuple[Array, Array]:
    """Return the quantizers' steps and bits, each [recipe, row].

    A row's step is its peak or its RMS value, times the recipe's relative step at the row's width.

    Args:
        solved: The L-MMSE matrices [solve, rows].
        ranks: [solve, row, bit], from `dse.nn.pool.bit_ranks`. A row gets each bit whose rank is below the pool's
            spare bits. Without a pool only the shape is read.
        recipes: Of `RECIPE`.
    """
    count = ranks.shape[1]
    sizes = np.empty((len(solved), 2, count), np.float32)  # [solve, peak/RMS, row]
    steps = np.empty((len(recipes), count), np.float32)
    bits = np.empty((len(recipes), count), np.int32)
    for solve in range(len(solved)):
        _row_sizes(solved[solve], first, end, sizes[solve, 0], sizes[solve, 1])
    for index in range(len(recipes)):
        recipe = recipes[index]
        for row in range(count):
            extra_bits = 0
            if recipe.spare_bits:
                for bit in range(ranks.shape[2]):
                    if ranks[recipe.solve, row, bit] < recipe.spare_bits:
                        extra_bits += 1
            steps[index, row] = sizes[recipe.solve, recipe.by_rms, row] * recipe.relative_steps[extra_bits]
            bits[index, row] = recipe.bits + extra_bits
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
    """Put each recipe's matrix in the bank: a row w becomes x = Q(w), with the scale gain/(x·ĥ) for its own UE.

    Args:
        matrices: [solve, rows]. A recipe starts from `matrices[recipe.solve]`.
        steps, bits: Of Q, [recipe, row], from `row_steps`.
        matched: The rows of Ĥᴴ.
        owners: [row]: for each row of a matrix, its UE's row in `matched`.
        recipes: Of `RECIPE`.
    """
    active = window_mask(matched, first, end)
    for index in range(len(recipes)):
        recipe = recipes[index]
        _finish(matrices[recipe.solve], steps[index], bits[index], matched, owners, active, recipe, bank)
