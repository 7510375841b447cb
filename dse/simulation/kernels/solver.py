"""The rows of the L-MMSE matrix that belong to the watched UEs. See `rows` for the layout.

Matrices of U × U values are kept "in chunks": float32 [column, chunk, real/imaginary, lane], where the row is
chunk·NARROW + lane.
"""

import numpy as np

from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.lanes import (
    add_terms,
    add_times,
    complex_zero,
    get_lanes,
    no_terms,
    put_lanes,
    scaled,
    sum_of_terms,
)
from dse.simulation.kernels.products import four_products
from dse.simulation.kernels.rows import get_tile, put_tile
from dse.simulation.kernels.simd import NARROW, TILE


@inlined
def _put_entry(gram: Array, row: int, column: int, value: np.complex64) -> None:
    gram[column, row // NARROW, 0, row % NARROW] = value.real
    gram[column, row // NARROW, 1, row % NARROW] = value.imag


@helper
def _gram(matched: Array, base: int, first: int, end: int, gram: Array) -> None:
    """Write the lower triangle of ĤᴴĤ in chunks, for the rows of Ĥᴴ that start at `matched[base]`."""
    users = len(gram)
    for c in range(0, users, 2):
        for a in range(c, users, 2):
            # The last of an odd number is paired with itself.
            b = min(a + 1, users - 1)
            d = min(c + 1, users - 1)
            four = four_products(matched, base + a, base + b, matched, base + c, base + d, first, end)
            _put_entry(gram, a, c, four.ac)
            _put_entry(gram, b, c, four.bc)
            _put_entry(gram, a, d, four.ad)
            _put_entry(gram, b, d, four.bd)


@helper
def _factor(gram: Array, regularization: float, work: Array, factor: Array) -> None:
    """Factor gram + ρ·I = L·Lᴴ by Cholesky's method, one column at a time.

    Args:
        work: Room for L, in chunks.
        factor: Complex [U, U]. It gets what the substitutions multiply by: −L below the diagonal, −Lᴴ above, and
            1/L on it.
    """
    users = len(factor)
    chunks = gram.shape[1]
    for column in range(users):
        for chunk in range(column // NARROW, chunks):
            total = get_lanes(gram, column * chunks + chunk)
            for earlier in range(column):
                total = add_times(total, get_lanes(work, earlier * chunks + chunk), factor[earlier, column])
            put_lanes(work, column * chunks + chunk, total)
        # A Schur complement of ĤᴴĤ + ρ·I is at least ρ. The floor only undoes rounding.
        diagonal = work[column, column // NARROW, 0, column % NARROW]
        pivot = max(diagonal, np.float32(0)) + np.float32(regularization)
        inverse = np.float32(1) / np.sqrt(pivot)
        for chunk in range(column // NARROW, chunks):
            at = column * chunks + chunk
            put_lanes(work, at, scaled(get_lanes(work, at), inverse))
        for row in range(column + 1, users):
            chunk = row // NARROW
            lane = row % NARROW
            factor[row, column] = -complex(work[column, chunk, 0, lane], work[column, chunk, 1, lane])
            factor[column, row] = factor[row, column].conjugate()
        factor[column, column] = inverse


@helper
def _inverse_columns(factor: Array, wanted: Array, columns: Array) -> None:
    """Write up to NARROW `wanted` columns of (L·Lᴴ)⁻¹ to `columns` [row, real/imaginary, lane], one in each lane.

    Each finished entry is added to all that remain, which do not wait for each other.
    """
    users = len(factor)
    for row in range(users):
        put_lanes(columns, row, complex_zero())
    for lane in range(len(wanted)):
        columns[wanted[lane], 0, lane] = 1
    for row in range(users):  # forward substitution, with L
        finished = scaled(get_lanes(columns, row), factor[row, row].real)
        put_lanes(columns, row, finished)
        for below in range(row + 1, users):
            put_lanes(columns, below, add_times(get_lanes(columns, below), finished, factor[below, row]))
    for row in range(users - 1, -1, -1):  # back substitution, with Lᴴ
        finished = scaled(get_lanes(columns, row), factor[row, row].real)
        put_lanes(columns, row, finished)
        for above in range(row):
            put_lanes(columns, above, add_times(get_lanes(columns, above), finished, factor[above, row]))


@kernel
def solve_lmmse(
    matched: Array, users: int, watched: Array, first: int, end: int, regularizations: Array, out: Array
) -> None:
    """Write the watched UEs' rows of Wᴴ = (ĤᴴĤ + ρ·I)⁻¹Ĥᴴ, for each ρ.

    Args:
        matched: The rows of Ĥᴴ, `users` for each realization.
        watched: The UEs whose rows are wanted, [realization, watched].
        regularizations: [ρ].
        out: [ρ, rows], with one row for each entry of `watched`.
    """
    chunks = (users + NARROW - 1) // NARROW
    watched_count = watched.shape[1]
    factor = np.zeros((users, users), np.complex64)
    inverse = aligned(users * 2 * NARROW, np.float32).reshape(users, 2, NARROW)
    gram, work = aligned(2 * users * chunks * 2 * NARROW, np.float32).reshape(2, users, chunks, 2, NARROW)
    for realization in range(len(watched)):
        first_user = realization * users
        _gram(matched, first_user, first, end, gram)
        for index in range(len(regularizations)):
            _factor(gram, regularizations[index], work, factor)
            matrix = out[index]
            for start in range(0, watched_count, NARROW):
                _inverse_columns(factor, watched[realization, start : start + NARROW], inverse)
                first_row = realization * watched_count + start
                for antenna in range(0, matched.shape[2] - NARROW, TILE):
                    for lane in range(min(NARROW, watched_count - start)):
                        terms = no_terms()
                        for user in range(users):
                            # The inverse is Hermitian, so its row is the conjugate of its column.
                            weight = complex(inverse[user, 0, lane], -inverse[user, 1, lane])
                            terms = add_terms(terms, get_tile(matched, first_user + user, antenna), weight)
                        put_tile(matrix, first_row + lane, antenna, sum_of_terms(terms))
