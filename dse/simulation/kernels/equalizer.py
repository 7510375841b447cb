"""From the channel estimate to packed integer matrices. See `rows` for the layout."""

import numpy as np

from dse.simulation.kernels.rows import get_tile, level, put_tile
from dse.simulation.kernels.simd import (
    NARROW,
    TILE,
    Array,
    add_times,
    aligned,
    full,
    get_lanes,
    helper,
    kernel,
    load,
    maximum,
    multiply_add,
    multiply_subtract,
    put_lanes,
    store,
    sum_lanes,
    truncate,
)


@helper
def _factor(
    matched: Array, first_row: int, low: int, high: int, regularization: float, lower: Array, gram: Array
) -> None:
    """Write the Cholesky factor of ĤᴴĤ + ρ·I to `lower`, in the form that substitution adds.

    That is −L below the diagonal and −Lᴴ above it. `gram` is scratch space [column, chunk, 2, lane]."""
    users, chunks = len(lower), gram.shape[1]
    for column in range(users):
        for row in range(column, users):
            real = imag = full(0.0, TILE)
            for antenna in range(low, high, TILE):
                left_real, left_imag = get_tile(matched, first_row + row, antenna)
                right_real, right_imag = get_tile(matched, first_row + column, antenna)
                real = multiply_add(left_imag, right_imag, multiply_add(left_real, right_real, real))
                imag = multiply_subtract(left_real, right_imag, multiply_add(left_imag, right_real, imag))
            gram[column, row // NARROW, 0, row % NARROW] = sum_lanes(real)
            gram[column, row // NARROW, 1, row % NARROW] = sum_lanes(imag)
    for column in range(users):
        for chunk in range(column // NARROW, chunks):
            real, imag = get_lanes(gram, column * chunks + chunk)
            for earlier in range(column):
                factor_real, factor_imag = get_lanes(gram, earlier * chunks + chunk)
                real, imag = add_times(real, imag, factor_real, factor_imag, lower[earlier, column])
            put_lanes(gram, column * chunks + chunk, (real, imag))
        # A Schur complement of ĤᴴĤ + ρ·I is at least ρ. The floor only undoes rounding.
        pivot = np.sqrt(
            max(gram[column, column // NARROW, 0, column % NARROW], np.float32(0)) + np.float32(regularization)
        )
        inverse = np.float32(1) / pivot
        for chunk in range(column // NARROW, chunks):
            real, imag = get_lanes(gram, column * chunks + chunk)
            put_lanes(gram, column * chunks + chunk, (real * inverse, imag * inverse))
        for row in range(column + 1, users):
            lower[row, column] = -complex(
                gram[column, row // NARROW, 0, row % NARROW], gram[column, row // NARROW, 1, row % NARROW]
            )
            lower[column, row] = lower[row, column].conjugate()
        lower[column, column] = pivot


@kernel
def solve_lmmse(
    matched: Array, realizations: int, users: int, first: int, end: int, regularization: float, out: Array
) -> None:
    """Write Wᴴ = (ĤᴴĤ + ρ·I)⁻¹Ĥᴴ for the tiles that hold antennas `first` to `end`."""
    low, chunks = first // TILE * TILE, (users + NARROW - 1) // NARROW
    lower = np.zeros((users, users), np.complex64)
    gram = aligned(users * chunks * 2 * NARROW, np.float32).reshape(users, chunks, 2, NARROW)
    for base in range(0, realizations * users, users):
        gram[:] = 0
        _factor(matched, base, low, end, regularization, lower, gram)
        for antenna in range(low, end, TILE):
            for row in range(users):
                real, imag = get_tile(matched, base + row, antenna)
                for known in range(row):
                    known_real, known_imag = get_tile(out, base + known, antenna)
                    real, imag = add_times(real, imag, known_real, known_imag, lower[row, known])
                inverse = np.float32(1) / lower[row, row].real
                put_tile(out, base + row, antenna, real * inverse, imag * inverse)
            for row in range(users - 1, -1, -1):
                real, imag = get_tile(out, base + row, antenna)
                for known in range(row + 1, users):
                    known_real, known_imag = get_tile(out, base + known, antenna)
                    real, imag = add_times(real, imag, known_real, known_imag, lower[row, known])
                inverse = np.float32(1) / lower[row, row].real
                put_tile(out, base + row, antenna, real * inverse, imag * inverse)


@kernel
def row_sizes(matrix: Array, count: int, first: int, end: int) -> Array:
    """Return [2, row]: the largest and the RMS value among a row's real and imaginary parts, or one for zero."""
    sizes, lanes = np.ones((2, count), np.float32), np.empty(NARROW, np.float32)
    for row in range(count):
        peak = energy = full(0.0, NARROW)
        for part in range(2 * row, 2 * row + 2):
            for antenna in range(first // NARROW * NARROW, end, NARROW):
                value = load(matrix, part * matrix.shape[2] + antenna, NARROW)
                peak, energy = maximum(maximum(value, 0.0 - value), peak), multiply_add(value, value, energy)
        store(lanes, 0, peak)
        mean_square = sum_lanes(energy) / np.float32(2 * (end - first))
        if mean_square > 0:
            sizes[0, row], sizes[1, row] = lanes.max(), np.sqrt(mean_square)
    return sizes


@kernel
def pack_matrices(
    matrix: Array, matched: Array, active: Array, sizes: Array, recipes: Array, words: Array, sums: Array, scales: Array
) -> None:
    """Quantize `matrix` to odd integers x in several ways, and lay each out for `count_errors`.

    Args:
        matched: Ĥᴴ, for the unbiased scaling.
        active: One on the active antennas, zero elsewhere.
        recipes: [recipe, 4], each (matrix index, k, step in units of the row's entry in `sizes`, gain).
        words: Out, [matrix, row, 2, word]: the bytes (Re x, −Im x) that give Re(x·z), and (Im x, Re x).
        sums: Out, [matrix, row, 2]: the sums of those bytes.
        scales: Out, [matrix, row]: gain/(xᴴĥ).
    """
    pairs, width = words.view(np.int16), 2 * words.shape[3]
    for row in range(len(sizes)):
        for recipe in recipes:
            slot, half = int(recipe[0]), np.float32(1 << (int(recipe[1]) - 1))
            inverse, out = (np.float32(1) / (sizes[row] * np.float32(recipe[2])), 2 * (slot * len(sizes) + row) * width)
            sum_real = sum_imag = gain_real = gain_imag = full(0.0, NARROW)
            for antenna in range(0, width, NARROW):
                at, mask = 2 * row * matrix.shape[2] + antenna, load(active, antenna, NARROW) * 2.0
                real = level(load(matrix, at, NARROW) * inverse, half) * mask
                imag = level(load(matrix, at + matrix.shape[2], NARROW) * inverse, half) * mask
                code_real, code_imag = truncate(real), truncate(imag)
                store(pairs, out + antenna, (code_real & 255) | ((0 - code_imag) << 8))
                store(pairs, out + width + antenna, (code_imag & 255) | (code_real << 8))
                own_real, own_imag = load(matched, at, NARROW), load(matched, at + matrix.shape[2], NARROW)
                sum_real, sum_imag = sum_real + real, sum_imag + imag
                gain_real = multiply_add(real, own_real, multiply_add(imag, own_imag, gain_real))
                gain_imag = multiply_subtract(real, own_imag, multiply_add(imag, own_real, gain_imag))
            sums[slot, row, 0], sums[slot, row, 1] = (sum_lanes(sum_real - sum_imag), sum_lanes(sum_real + sum_imag))
            own = complex(sum_lanes(gain_real), sum_lanes(gain_imag))
            scales[slot, row] = recipe[3] / own if own != 0 else 0
