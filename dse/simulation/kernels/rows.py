"""The layout that the preprocessing kernels share, and the least-squares estimate in it.

"Rows" are float32 [row, real/imaginary, antenna] with one row for each UE of a block. They hold Ĥᴴ or Wᴴ
at the antennas' own indices, and zero on inactive antennas and in the padding.
"""

from typing import Any

import numpy as np

from dse.simulation.kernels.simd import (
    NARROW,
    TILE,
    Array,
    add_times,
    aligned,
    clamp,
    floor,
    full,
    inlined,
    kernel,
    load,
    multiply_add,
    store,
)


@kernel
def empty_rows(count: int, antennas: int) -> Array:
    # The extra lanes keep neighbouring rows out of each other's cache sets.
    height, width = -(-count // NARROW) * NARROW, -(-antennas // TILE) * TILE + NARROW
    return aligned(height * 2 * width, np.float32).reshape(height, 2, width)


@kernel
def to_rows(values: Array) -> Array:
    """Return [realization, antenna, user] as conjugate rows. BEACHES and the ADC commute with conjugation."""
    realizations, antennas, users = values.shape
    rows = empty_rows(realizations * users, antennas)
    for drop in range(realizations):
        for user in range(users):
            for antenna in range(antennas):
                value = values[drop, antenna, user]
                rows[drop * users + user, 0, antenna], rows[drop * users + user, 1, antenna] = (value.real, -value.imag)
    return rows


@inlined
def get_tile(rows: Array, row: int, antenna: int) -> tuple[Any, Any]:
    at = 2 * row * rows.shape[2] + antenna
    return load(rows, at, TILE), load(rows, at + rows.shape[2], TILE)


@inlined
def put_tile(rows: Array, row: int, antenna: int, real: Any, imag: Any) -> None:
    at = 2 * row * rows.shape[2] + antenna
    store(rows, at, real)
    store(rows, at + rows.shape[2], imag)


@inlined
def level(scaled: Any, half: Any) -> Any:
    """The midrise quantizer, in units of its step."""
    return clamp(floor(scaled), 0.0 - half, half - 1.0) + 0.5


@kernel
def add_noise(channel: Array, noise: Array, deviation: float, active: Array, out: Array) -> None:
    """Write channel + deviation·noise where `active` is one."""
    for row in range(len(out)):
        for antenna in range(0, out.shape[2] - NARROW, TILE):
            real, imag = get_tile(channel, row, antenna)
            noise_real, noise_imag = get_tile(noise, row, antenna)
            mask = load(active, antenna, TILE)
            real, imag = multiply_add(noise_real, deviation, real), multiply_add(noise_imag, deviation, imag)
            put_tile(out, row, antenna, real * mask, imag * mask)


@kernel
def convert_pilots(rows: Array, steps: Array, bits: int, despread: Array, active: Array) -> None:
    """Turn received pilots into the LS estimate in place: the ADC if `bits`, then `despread` [user, pilot]."""
    users, half = len(despread), np.float32((1 << bits) >> 1)
    codes = aligned(users * 2 * TILE, np.float32).reshape(users, 2, TILE)
    for drop in range(len(steps)):
        inverse = np.float32(1) / steps[drop]
        for antenna in range(0, rows.shape[2] - NARROW, TILE):
            for pilot in range(users):
                real, imag = get_tile(rows, drop * users + pilot, antenna)
                if bits:
                    real, imag = level(real * inverse, half), level(imag * inverse, half)
                put_tile(codes, pilot, 0, real, imag)
            scale = load(active, antenna, TILE) * (steps[drop] if bits else np.float32(1))
            for user in range(users):
                real = imag = full(0.0, TILE)
                for pilot in range(users):
                    code_real, code_imag = get_tile(codes, pilot, 0)
                    real, imag = add_times(real, imag, code_real, code_imag, despread[user, pilot])
                put_tile(rows, drop * users + user, antenna, real * scale, imag * scale)
