"""The layout that the preprocessing kernels share.

"Rows" are float32 [row, real/imaginary, antenna], with one row for each UE of each realization in turn. They hold
Ĥᴴ or Wᴴ at the antennas' own indices, and zero on inactive antennas and in the padding. BEACHES and the ADC commute
with conjugation, so estimates are made on conjugate rows from the start.

The active antennas are always given as `first` and `end`, like the bounds of a range.
"""

import numpy as np

from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.lanes import Complex
from dse.simulation.kernels.simd import NARROW, TILE, Vector, clamp, floor, load, store, transpose


@kernel
def empty_rows(count: int, antennas: int) -> Array:
    """Return zeros for `count` rows, padded to a multiple of NARROW rows, and to whole TILEs of antennas.

    Each row has NARROW more entries at its end, which keep neighbouring rows out of each other's cache sets.
    """
    height = (count + NARROW - 1) // NARROW * NARROW
    width = (antennas + TILE - 1) // TILE * TILE + NARROW
    return aligned(height * 2 * width, np.float32).reshape(height, 2, width)


@inlined
def get_tile(rows: Array, row: int, antenna: int) -> Complex:
    """Read TILE entries of a row, from `antenna` on."""
    at = 2 * row * rows.shape[2] + antenna
    return Complex(load(rows, at, TILE), load(rows, at + rows.shape[2], TILE))


@inlined
def put_tile(rows: Array, row: int, antenna: int, value: Complex) -> None:
    """Write TILE entries of a row, from `antenna` on."""
    at = 2 * row * rows.shape[2] + antenna
    store(rows, at, value.real)
    store(rows, at + rows.shape[2], value.imag)


@inlined
def rows_to_lanes(rows: Array, row: int, first: int, end: int, lanes: Array) -> None:
    """Copy NARROW rows to `lanes` [antenna, real/imaginary, lane], one to each lane.

    It copies whole groups of NARROW antennas, so the antenna `first` lands at `first % NARROW`.
    """
    start = first // NARROW * NARROW
    width = rows.shape[2]
    for antenna in range(start, end, NARROW):
        for part in range(2):
            in_rows = (2 * row + part) * width + antenna
            in_lanes = (2 * (antenna - start) + part) * NARROW
            transpose(rows, in_rows, 2 * width, lanes, in_lanes, 2 * NARROW)


@inlined
def lanes_to_rows(lanes: Array, rows: Array, row: int, first: int, end: int) -> None:
    """Undo `rows_to_lanes`."""
    start = first // NARROW * NARROW
    width = rows.shape[2]
    for antenna in range(start, end, NARROW):
        for part in range(2):
            in_rows = (2 * row + part) * width + antenna
            in_lanes = (2 * (antenna - start) + part) * NARROW
            transpose(lanes, in_lanes, 2 * NARROW, rows, in_rows, 2 * width)


@inlined
def level(in_steps: Vector, half: Vector) -> Vector:
    """The midrise quantizer with `half` levels on each side of zero: clamp(⌊x⌋, −half, half − 1) + ½."""
    return clamp(floor(in_steps), 0.0 - half, half - 1.0) + 0.5


@inlined
def complex_level(in_steps: Complex, half: Vector) -> Complex:
    """Apply `level` to both parts."""
    return Complex(level(in_steps.real, half), level(in_steps.imag, half))


@helper
def window_mask(rows: Array, first: int, end: int) -> Array:
    """Return [antenna], as wide as the rows: one on the active antennas, and zero elsewhere."""
    mask = np.empty(rows.shape[2], np.float32)
    for antenna in range(len(mask)):
        mask[antenna] = first <= antenna < end
    return mask


@kernel
def from_rows(rows: Array, realizations: int, users: int, first: int, end: int) -> Array:
    """Return complex [realization, user, antenna] for the antennas `first` to `end`."""
    values = np.empty((realizations * users, 2 * (end - first)), np.float32)
    for row in range(len(values)):
        reals = rows[row, 0, first:end]
        imags = rows[row, 1, first:end]
        out = values[row]
        for antenna in range(len(reals)):
            real = reals[antenna]
            imag = imags[antenna]
            out[2 * antenna] = real
            out[2 * antenna + 1] = imag
    return values.view(np.complex64).reshape(realizations, users, end - first)


@kernel
def put_rows(values: Array, first: int, conjugate: bool, rows: Array) -> None:
    """Write complex [realization, user, antenna] to the antennas from `first`, and zero to the others."""
    realizations, users, count = values.shape
    parts = values.view(np.float32).reshape(realizations * users, 2 * count)
    sign = np.float32(-1 if conjugate else 1)
    for row in range(len(parts)):
        rows[row, :, :first] = 0
        rows[row, :, first + count :] = 0
        reals = rows[row, 0, first:]
        imags = rows[row, 1, first:]
        given = parts[row]
        for antenna in range(count):
            real = given[2 * antenna]
            imag = given[2 * antenna + 1]
            reals[antenna] = real
            imags[antenna] = sign * imag


def adjoint_rows(matrices: Array) -> Array:
    """Return new rows that hold the adjoints of complex [realization, antenna, user]."""
    realizations, antennas, users = matrices.shape
    by_user = np.ascontiguousarray(matrices.swapaxes(1, 2))
    rows = empty_rows(realizations * users, antennas)
    put_rows(by_user, first=0, conjugate=True, rows=rows)
    return rows
