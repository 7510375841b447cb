"""The rows of the L-MMSE matrix that belong to the watched UEs. See `rows` for the layout."""

import numpy as np

from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.lanes import add_terms, add_times, get_lanes, no_terms, put_lanes, scaled, sum_of_terms
from dse.simulation.kernels.products import four_products
from dse.simulation.kernels.rows import get_tile, put_tile
from dse.simulation.kernels.simd import NARROW, TILE, full


@inlined
def _put_entry(gram: Array, row: int, column: int, value: complex) -> None:
    gram[column, row // NARROW, 0, row % NARROW] = value.real
    gram[column, row // NARROW, 1, row % NARROW] = value.imag


@helper
def _gram(matched: Array, base: int, first: int, end: int, gram: Array) -> None:
    """Write the lower triangle of ĤᴴĤ as [column, chunk of rows, real/imaginary, lane]."""
    users = len(gram)
    for c in range(0, users, 2):
        for a in range(c, users, 2):
            b = min(a + 1, users - 1)
            d = min(c + 1, users - 1)
            ac, bc, ad, bd = four_products(matched, base + a, base + b, matched, base + c, base + d, first, end)
            _put_entry(gram, a, c, ac)
            _put_entry(gram, b, c, bc)
            _put_entry(gram, a, d, ad)
            _put_entry(gram, b, d, bd)


@helper
def _factor(gram: Array, regularization: float, work: Array, lower: Array) -> None:
    """Write the Cholesky factor of gram + ρ·I to `lower`: −L below the diagonal, −Lᴴ above, and 1/L on it."""
    users = len(lower)
    chunks = gram.shape[1]
    for column in range(users):
        for chunk in range(column // NARROW, chunks):
            total = get_lanes(gram, column * chunks + chunk)
            for earlier in range(column):
                total = add_times(total, get_lanes(work, earlier * chunks + chunk), lower[earlier, column])
            put_lanes(work, column * chunks + chunk, total)
        # A Schur complement of ĤᴴĤ + ρ·I is at least ρ. The floor only undoes rounding.
        pivot = max(work[column, column // NARROW, 0, column % NARROW], np.float32(0)) + np.float32(regularization)
        inverse = np.float32(1) / np.sqrt(pivot)
        for chunk in range(column // NARROW, chunks):
            put_lanes(work, column * chunks + chunk, scaled(get_lanes(work, column * chunks + chunk), inverse))
        for row in range(column + 1, users):
            chunk = row // NARROW
            lane = row % NARROW
            lower[row, column] = -complex(work[column, chunk, 0, lane], work[column, chunk, 1, lane])
            lower[column, row] = lower[row, column].conjugate()
        lower[column, column] = inverse


@helper
def _inverse_columns(lower: Array, wanted: Array, columns: Array) -> None:
    """Write the `wanted` columns of the inverse to `columns` [row, real/imaginary, lane], one in each lane."""
    users = len(lower)
    zero = full(0.0, NARROW)
    for row in range(users):
        put_lanes(columns, row, (zero, zero))
    for lane in range(len(wanted)):
        columns[wanted[lane], 0, lane] = 1
    # Each finished entry is added to all later ones, which do not wait for each other.
    for turn in range(2 * users):
        row = turn if turn < users else 2 * users - 1 - turn
        value = scaled(get_lanes(columns, row), lower[row, row].real)
        put_lanes(columns, row, value)
        for later in range(row + 1, users) if turn < users else range(row):
            put_lanes(columns, later, add_times(get_lanes(columns, later), value, lower[later, row]))


@kernel
def solve_lmmse(
    matched: Array, users: int, watched: Array, first: int, end: int, regularizations: Array, out: Array
) -> None:
    """Write rows of Wᴴ = (ĤᴴĤ + ρ·I)⁻¹Ĥᴴ to `out` [ρ, rows], for the UEs `watched` [realization, row]."""
    chunks = (users + NARROW - 1) // NARROW
    count = watched.shape[1]
    lower = np.zeros((users, users), np.complex64)
    columns = aligned(users * 2 * NARROW, np.float32)
    gram, work = aligned(2 * users * chunks * 2 * NARROW, np.float32).reshape(2, users, chunks, 2, NARROW)
    inverse = columns.reshape(users, 2, NARROW)
    for drop in range(len(watched)):
        _gram(matched, drop * users, first, end, gram)
        for index in range(len(regularizations)):
            _factor(gram, regularizations[index], work, lower)
            matrix = out[index]
            for start in range(0, count, NARROW):
                _inverse_columns(lower, watched[drop, start : start + NARROW], inverse)
                for antenna in range(0, matched.shape[2] - NARROW, TILE):
                    for lane in range(min(NARROW, count - start)):
                        terms = no_terms()
                        for user in range(users):
                            weight = complex(inverse[user, 0, lane], -inverse[user, 1, lane])
                            terms = add_terms(terms, get_tile(matched, drop * users + user, antenna), weight)
                        put_tile(matrix, drop * count + start + lane, antenna, sum_of_terms(terms))
