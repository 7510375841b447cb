"""The least-squares estimate from the pilots. See `rows` for the layout."""

import numpy as np

from dse.simulation.kernels.compiling import Array, aligned, kernel
from dse.simulation.kernels.lanes import add_scaled, add_times, scaled
from dse.simulation.kernels.rows import get_tile, level, put_tile, window_mask
from dse.simulation.kernels.simd import NARROW, TILE, full, load


@kernel
def add_noise(channel: Array, noise: Array, deviation: float, first: int, end: int, out: Array) -> None:
    """Write channel + deviation·noise on the antennas `first` to `end`, and zero on the others."""
    active = window_mask(out, first, end)
    for row in range(len(out)):
        for antenna in range(0, out.shape[2] - NARROW, TILE):
            noisy = add_scaled(get_tile(channel, row, antenna), get_tile(noise, row, antenna), deviation)
            put_tile(out, row, antenna, scaled(noisy, load(active, antenna, TILE)))


@kernel
def convert_pilots(rows: Array, steps: Array, bits: int, despread: Array, first: int, end: int) -> None:
    """Turn received pilots into the LS estimate in place: the ADC's `steps`, then `despread` [user, pilot]."""
    users = len(despread)
    half = np.float32((1 << bits) >> 1)
    active = window_mask(rows, first, end)
    codes = aligned(users * 2 * TILE, np.float32).reshape(users, 2, TILE)
    for drop in range(len(steps)):
        inverse = np.float32(1) / steps[drop]
        for antenna in range(0, rows.shape[2] - NARROW, TILE):
            for pilot in range(users):
                real, imag = get_tile(rows, drop * users + pilot, antenna)
                put_tile(codes, pilot, 0, (level(real * inverse, half), level(imag * inverse, half)))
            scale = load(active, antenna, TILE) * steps[drop]
            for user in range(users):
                total = full(0.0, TILE), full(0.0, TILE)
                for pilot in range(users):
                    total = add_times(total, get_tile(codes, pilot, 0), despread[user, pilot])
                put_tile(rows, drop * users + user, antenna, scaled(total, scale))
