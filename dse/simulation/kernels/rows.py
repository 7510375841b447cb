"""The layout that the preprocessing kernels share.

BEACHES and the ADC commute with conjugation, so estimates are made on conjugate rows from the start.
"Rows" are float32 [row, real/imaginary, antenna] with one row for each UE of a block. They hold Ĥᴴ or Wᴴ
at the antennas' own indices, and zero on inactive antennas and in the padding.
"""

from typing import Any

import numpy as np

from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.lanes import Complex
from dse.simulation.kernels.simd import NARROW, TILE, clamp, floor, load, store, transpose


@kernel
def empty_rows(count: int, antennas: int) -> Array:
    # The extra lanes keep neighbouring rows out of each other's cache sets.
    height = -(-count // NARROW) * NARROW
    width = -(-antennas // TILE) * TILE + NARROW
    return aligned(height * 2 * width, np.float32).reshape(height, 2, width)


@inlined
def get_tile(rows: Array, row: int, antenna: int) -> Complex:
    at = 2 * row * rows.shape[2] + antenna
    return load(rows, at, TILE), load(rows, at + rows.shape[2], TILE)


@inlined
def put_tile(rows: Array, row: int, antenna: int, value: Complex) -> None:
    at = 2 * row * rows.shape[2] + antenna
    store(rows, at, value[0])
    store(rows, at + rows.shape[2], value[1])


@inlined
def rows_to_lanes(rows: Array, row: int, first: int, end: int, lanes: Array) -> None:
    """Copy NARROW rows to [antenna, real/imaginary, lane], in whole tiles: `first` lands at `first % NARROW`."""
    low = first // NARROW * NARROW
    width = rows.shape[2]
    for antenna in range(low, end, NARROW):
        for part in range(2):
            in_rows = (2 * row + part) * width + antenna
            in_lanes = (2 * (antenna - low) + part) * NARROW
            transpose(rows, in_rows, 2 * width, lanes, in_lanes, 2 * NARROW)


@inlined
def lanes_to_rows(lanes: Array, rows: Array, row: int, first: int, end: int) -> None:
    low = first // NARROW * NARROW
    width = rows.shape[2]
    for antenna in range(low, end, NARROW):
        for part in range(2):
            in_rows = (2 * row + part) * width + antenna
            in_lanes = (2 * (antenna - low) + part) * NARROW
            transpose(lanes, in_lanes, 2 * NARROW, rows, in_rows, 2 * width)


@inlined
def level(scaled: Any, half: Any) -> Any:
    """The midrise quantizer, in units of its step."""
    return clamp(floor(scaled), 0.0 - half, half - 1.0) + 0.5


@helper
def window_mask(rows: Array, first: int, end: int) -> Array:
    """Return one on the antennas `first` to `end` of a row, and zero elsewhere."""
    mask = np.empty(rows.shape[2], np.float32)
    for antenna in range(len(mask)):
        mask[antenna] = first <= antenna < end
    return mask


@kernel
def from_rows(rows: Array, realizations: int, users: int, first: int, end: int) -> Array:
    """Return complex [realization, user, antenna] for the antennas `first` to `end`."""
    values = np.empty((realizations * users, 2 * (end - first)), np.float32)
    for row in range(len(values)):
        real = rows[row, 0, first:end]
        imag = rows[row, 1, first:end]
        out = values[row]
        for antenna in range(len(real)):
            out[2 * antenna], out[2 * antenna + 1] = real[antenna], imag[antenna]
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
        real = rows[row, 0, first:]
        imag = rows[row, 1, first:]
        given = parts[row]
        for antenna in range(count):
            real[antenna], imag[antenna] = given[2 * antenna], sign * given[2 * antenna + 1]


def adjoint_rows(matrices: Array) -> Array:
    """Return new rows that hold the adjoints of complex [realization, antenna, user]."""
    realizations, antennas, users = matrices.shape
    rows = empty_rows(realizations * users, antennas)
    put_rows(np.ascontiguousarray(matrices.swapaxes(1, 2)), 0, True, rows)
    return rows
