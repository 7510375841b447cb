"""The least-squares estimate from the pilots. See `rows` for the layout."""

import numpy as np

from dse.simulation.kernels.compiling import Array, aligned, kernel
from dse.simulation.kernels.lanes import Complex, add_scaled, add_times, scaled
from dse.simulation.kernels.rows import complex_level, get_tile, put_tile, window_mask
from dse.simulation.kernels.simd import NARROW, TILE, full, load


@kernel
def add_noise(channel: Array, noise: Array, deviation: float, first: int, end: int, out: Array) -> None:
    """Write channel + deviation·noise on the antennas `first` to `end`, and zero on the others.

    The three arrays are rows of one shape.
    """
    active = window_mask(out, first, end)
    for row in range(len(out)):
        for antenna in range(0, out.shape[2] - NARROW, TILE):
            noisy = add_scaled(get_tile(channel, row, antenna), get_tile(noise, row, antenna), deviation)
            put_tile(out, row, antenna, scaled(noisy, load(active, antenna, TILE)))


@kernel
def convert_pilots(rows: Array, steps: Array, bits: int, despread: Array, first: int, end: int) -> None:
    """Turn received pilots y into the LS estimate in place: ĥ_u = Σ_p despread[u, p]·Q(y_p), with the ADC Q.

    Args:
        rows: One for each pilot of each realization before, and one for each UE after. There are as many of both.
        steps: The ADC's Δ [realization].
        despread: Complex [user, pilot].
    """
    users = len(despread)
    half = np.float32((1 << bits) >> 1)
    active = window_mask(rows, first, end)
    codes = aligned(users * 2 * TILE, np.float32).reshape(users, 2, TILE)
    for realization in range(len(steps)):
        first_row = realization * users
        per_step = np.float32(1) / steps[realization]
        for antenna in range(0, rows.shape[2] - NARROW, TILE):
            for pilot in range(users):
                in_steps = scaled(get_tile(rows, first_row + pilot, antenna), per_step)
                put_tile(codes, pilot, 0, complex_level(in_steps, half))
            scale = load(active, antenna, TILE) * steps[realization]
            for user in range(users):
                total = Complex(full(0.0, TILE), full(0.0, TILE))
                for pilot in range(users):
                    total = add_times(total, get_tile(codes, pilot, 0), despread[user, pilot])
                put_tile(rows, first_row + user, antenna, scaled(total, scale))
