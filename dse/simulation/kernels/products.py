"""Inner products of rows, and what they tell of a receiver without an ADC. See `rows` for the layout."""

from typing import NamedTuple

import numpy as np

from dse.simulation.kernels.compiling import Array, Index, helper, inlined, kernel
from dse.simulation.kernels.lanes import Complex, complex_zero
from dse.simulation.kernels.simd import NARROW, load, multiply_add, multiply_subtract, sum_lanes


class FourProducts(NamedTuple):
    """The inner products of two rows a and b with two rows c and d."""

    ac: np.complex64
    bc: np.complex64
    ad: np.complex64
    bd: np.complex64


@inlined
def _entries(rows: Array, row: int, antenna: int) -> Complex:
    """Read NARROW entries of a row, from `antenna` on."""
    at = 2 * row * rows.shape[2] + antenna
    return Complex(load(rows, at, NARROW), load(rows, at + rows.shape[2], NARROW))


@inlined
def _add_product(total: Complex, left: Complex, right: Complex) -> Complex:
    """Return total + left·conj(right)."""
    real = multiply_add(left.real, right.real, total.real)
    real = multiply_add(left.imag, right.imag, real)
    imag = multiply_add(left.imag, right.real, total.imag)
    imag = multiply_subtract(left.real, right.imag, imag)
    return Complex(real, imag)


@inlined
def _summed(total: Complex) -> np.complex64:
    return np.complex64(complex(sum_lanes(total.real), sum_lanes(total.imag)))


@inlined
def four_products(left: Array, a: int, b: int, right: Array, c: int, d: int, first: Index, end: Index) -> FourProducts:
    """Return Σ left·conj(right) over the antennas, for the rows a and b of `left` and c and d of `right`.

    Four are made at once so that each load feeds four multiplications. One side must be zero outside the antennas
    `first` to `end`.
    """
    ac = bc = ad = bd = complex_zero()
    for antenna in range(first // NARROW * NARROW, end, NARROW):
        of_a = _entries(left, a, antenna)
        of_b = _entries(left, b, antenna)
        of_c = _entries(right, c, antenna)
        of_d = _entries(right, d, antenna)
        ac = _add_product(ac, of_a, of_c)
        bc = _add_product(bc, of_b, of_c)
        ad = _add_product(ad, of_a, of_d)
        bd = _add_product(bd, of_b, of_d)
    return FourProducts(_summed(ac), _summed(bc), _summed(ad), _summed(bd))


@helper
def couple(matrix: Array, adjoint: Array, first: Index, end: Index, out: Array) -> None:
    """Write Vᴴ·H to complex `out` [realization, watched, user], from the rows of Vᴴ and of Hᴴ."""
    realizations, watched_count, users = out.shape
    for realization in range(realizations):
        rows = realization * watched_count
        columns = realization * users
        for a in range(0, watched_count, 2):
            for c in range(0, users, 2):
                # The last of an odd number is paired with itself.
                b = min(a + 1, watched_count - 1)
                d = min(c + 1, users - 1)
                four = four_products(matrix, rows + a, rows + b, adjoint, columns + c, columns + d, first, end)
                out[realization, a, c] = four.ac
                out[realization, b, c] = four.bc
                out[realization, a, d] = four.ad
                out[realization, b, d] = four.bd


@kernel
def respond(matrix: Array, adjoint: Array, watched: Array, users: int, noise_variance: float) -> tuple[Array, Array]:
    """Return the gains and the variances [realization, watched] of `dse.nn.linearization.linear_response`.

    With ideal converters, UE u's row vᴴ has the gain vᴴh_u, and the variance N0·‖v‖² + Σ_{j≠u} |vᴴh_j|².

    Args:
        matrix: The rows of Vᴴ, one for each watched UE.
        adjoint: The rows of Hᴴ, one for each of the `users`.
        watched: The UE of each row, [realization, watched].
    """
    realizations, watched_count = watched.shape
    end = matrix.shape[2] - NARROW
    couplings = np.empty((realizations, watched_count, users), np.complex64)
    couple(matrix, adjoint, np.int64(0), end, couplings)
    gains = np.empty(watched.shape, np.complex64)
    variances = np.empty(watched.shape, np.float32)
    for realization in range(realizations):
        for place in range(watched_count):
            row = realization * watched_count + place
            own = watched[realization, place]
            gains[realization, place] = couplings[realization, place, own]
            couplings[realization, place, own] = 0
            row_energy = four_products(matrix, row, row, matrix, row, row, 0, end).ac.real
            variance = noise_variance * row_energy
            for user in range(users):
                leak = couplings[realization, place, user]
                variance += leak.real**2 + leak.imag**2
            variances[realization, place] = variance
    return gains, variances
