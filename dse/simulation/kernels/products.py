"""Inner products of rows, and what they tell of a receiver without an ADC. See `rows` for the layout."""

from typing import Any

import numpy as np

from dse.simulation.kernels.compiling import Array, helper, inlined, kernel
from dse.simulation.kernels.lanes import Complex
from dse.simulation.kernels.simd import NARROW, full, load, multiply_add, multiply_subtract, sum_lanes


@inlined
def _entry(rows: Array, row: int, antenna: int) -> Complex:
    at = 2 * row * rows.shape[2] + antenna
    return load(rows, at, NARROW), load(rows, at + rows.shape[2], NARROW)


@inlined
def _add_product(total: Complex, left: Complex, right: Complex) -> Complex:
    real = multiply_add(left[1], right[1], multiply_add(left[0], right[0], total[0]))
    return real, multiply_subtract(left[0], right[1], multiply_add(left[1], right[0], total[1]))


@inlined
def _summed(total: Complex) -> Any:
    return np.complex64(complex(sum_lanes(total[0]), sum_lanes(total[1])))


@inlined
def four_products(left: Array, a: int, b: int, right: Array, c: int, d: int, first: int, end: int) -> Any:
    """Return Σ left·conj(right) for the rows ac, bc, ad and bd, so that each load feeds four multiplications.

    One side must be zero outside the antennas `first` to `end`.
    """
    ac = bc = ad = bd = full(0.0, NARROW), full(0.0, NARROW)
    for antenna in range(first // NARROW * NARROW, end, NARROW):
        upper = _entry(left, a, antenna)
        lower = _entry(left, b, antenna)
        one = _entry(right, c, antenna)
        other = _entry(right, d, antenna)
        ac = _add_product(ac, upper, one)
        bc = _add_product(bc, lower, one)
        ad = _add_product(ad, upper, other)
        bd = _add_product(bd, lower, other)
    return _summed(ac), _summed(bc), _summed(ad), _summed(bd)


@helper
def couple(matrix: Array, adjoint: Array, first: Any, end: Any, out: Array) -> None:
    """Write Vᴴ·H to `out` [realization, row, user], from the rows of Vᴴ and of Hᴴ."""
    realizations, count, users = out.shape
    for drop in range(realizations):
        rows = drop * count
        columns = drop * users
        for a in range(0, count, 2):
            for c in range(0, users, 2):
                b = min(a + 1, count - 1)
                d = min(c + 1, users - 1)
                four = four_products(matrix, rows + a, rows + b, adjoint, columns + c, columns + d, first, end)
                out[drop, a, c], out[drop, b, c], out[drop, a, d], out[drop, b, d] = four


@kernel
def respond(matrix: Array, adjoint: Array, watched: Array, users: int, noise_variance: float) -> tuple[Array, Array]:
    """Follow `dse.nn.linearization.linear_response` for ideal converters."""
    realizations, count = watched.shape
    end = matrix.shape[2] - NARROW
    couplings = np.empty((realizations, count, users), np.complex64)
    couple(matrix, adjoint, np.int64(0), end, couplings)
    gains = np.empty(watched.shape, np.complex64)
    variances = np.empty(watched.shape, np.float32)
    for drop in range(realizations):
        for lane in range(count):
            row = drop * count + lane
            own = watched[drop, lane]
            gains[drop, lane] = couplings[drop, lane, own]
            couplings[drop, lane, own] = 0
            variance = noise_variance * four_products(matrix, row, row, matrix, row, row, 0, end)[0].real
            for user in range(users):
                variance += couplings[drop, lane, user].real ** 2 + couplings[drop, lane, user].imag ** 2
            variances[drop, lane] = variance
    return gains, variances
