"""Coordinate descent for the tuned equalizer, with one matrix row in each lane.

It lowers ‖(x − w)·Ĥ‖² + ρ·‖x − w‖² over the quantized row x, one antenna at a time. (x − w)·Ĥ is the leakage.
"""

import numpy as np
import torch
from torch import Tensor

from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.lanes import Complex, add_times, complex_zero, get_lanes, minus, plus, put_lanes, scaled
from dse.simulation.kernels.rows import complex_level
from dse.simulation.kernels.simd import NARROW, Vector, full, load, maximum


@helper
def _descend_lanes(
    estimate: Array, curvature: Array, wanted: Array, chosen: Array, rho: Vector, half: Vector, sweeps: int
) -> None:
    """Write the rows x to `chosen`, for the rows w in `wanted`, which are scaled in place to fit their rounding.

    Each pass over the users handles two antennas: it applies the previous two's changes to the leakage, and measures
    the slopes of these. Sweep zero changes no level, and only sums the leakage of the rounding errors.

    Args:
        estimate: Ĥ, complex [antenna, user], with an even number of antennas.
        curvature: Complex [antenna, 2]: the energy of its row of Ĥ, and that row's product with the next one.
        wanted, chosen: [antenna, real/imaginary, lane], in units of the step.
        half: The levels on each side of zero.
    """
    antennas, users = estimate.shape
    conjugate = np.conj(estimate)
    leakage = aligned(users * 2 * NARROW, np.float32)
    overlap = energy = full(0.0, NARROW)
    for antenna in range(antennas):
        goal = get_lanes(wanted, antenna)
        rounded = complex_level(goal, half)
        put_lanes(chosen, antenna, rounded)
        overlap = overlap + goal.real * rounded.real + goal.imag * rounded.imag
        energy = energy + goal.real * goal.real + goal.imag * goal.imag
    scale = overlap / maximum(energy, 1e-18)
    for antenna in range(antennas):
        put_lanes(wanted, antenna, scaled(get_lanes(wanted, antenna), scale))

    even_change = odd_change = complex_zero()
    for sweep in range(sweeps + 1):
        for even in range(0, antennas, 2):
            odd = even + 1
            previous = even - 2 if even else antennas - 2
            even_slope = odd_slope = complex_zero()
            for user in range(users):
                leak = add_times(get_lanes(leakage, user), even_change, estimate[previous, user])
                leak = add_times(leak, odd_change, estimate[previous + 1, user])
                put_lanes(leakage, user, leak)
                if sweep:
                    even_slope = add_times(even_slope, leak, conjugate[even, user])
                    odd_slope = add_times(odd_slope, leak, conjugate[odd, user])
            even_change = _update(wanted, chosen, even, even_slope, rho, curvature[even, 0].real, half, sweep)
            if sweep:
                odd_slope = add_times(odd_slope, even_change, curvature[even, 1])
            odd_change = _update(wanted, chosen, odd, odd_slope, rho, curvature[odd, 0].real, half, sweep)


@inlined
def _update(
    wanted: Array, chosen: Array, antenna: int, slope: Complex, rho: Vector, energy: float, half: Vector, sweep: int
) -> Complex:
    """Move one entry to its best level and return the change. Sweep zero returns the rounding error."""
    goal = get_lanes(wanted, antenna)
    old = get_lanes(chosen, antenna)
    error = minus(old, goal)
    if sweep == 0:
        return error
    gradient = plus(slope, scaled(error, rho))
    newton_step = scaled(gradient, 1.0 / (rho + energy))
    new = complex_level(minus(old, newton_step), half)
    put_lanes(chosen, antenna, new)
    return minus(new, old)


@helper
def _read_estimate(matched: Array, first: int, end: int, estimate: Array, curvature: Array) -> None:
    """Write the `estimate` and the `curvature` of `_descend_lanes`, from one realization's rows of Ĥᴴ."""
    users = len(matched)
    width = end - first
    for user in range(users):
        real = matched[user, 0, first:end]
        imag = matched[user, 1, first:end]
        for antenna in range(width):
            estimate[antenna, user] = complex(real[antenna], -imag[antenna])
    for antenna in range(width):
        odd = antenna | 1
        own = cross = np.complex64(0)
        for user in range(users):
            own += estimate[antenna, user] * estimate[antenna, user].conjugate()
            cross += estimate[antenna, user] * estimate[odd, user].conjugate()
        curvature[antenna, 0] = own
        curvature[antenna, 1] = cross


@kernel
def descend(
    matrices: Array,
    matched: Array,
    users: int,
    count: int,
    first: int,
    end: int,
    regularization: Array,
    steps: Array,
    bits: Array,
    sweeps: int,
) -> None:
    """Run `dse.nn.tuned.coordinate_descent` in place, for several designs that share an estimate.

    Args:
        matrices: [design, rows], `count` rows of Wᴴ for each realization, on the antennas `first` to `end`.
        matched: The rows of Ĥᴴ, `users` for each realization.
        regularization: ρ [design].
        steps, bits: Of the quantizers, [design, row].
    """
    width = end - first
    even_width = width + width % 2  # an extra antenna with no channel changes nothing
    estimate = np.zeros((even_width, users), np.complex64)
    curvature = np.zeros((even_width, 2), np.complex64)
    wanted, chosen = aligned(4 * even_width * NARROW, np.float32).reshape(2, even_width, 2, NARROW)
    rho, half = np.ones((2, NARROW), np.float32)
    all_rows = len(bits) * count  # of one realization, through all designs
    for realization in range(steps.shape[1] // count):
        _read_estimate(matched[realization * users : (realization + 1) * users], first, end, estimate, curvature)
        for start in range(0, all_rows, NARROW):
            lanes = min(NARROW, all_rows - start)
            for lane in range(lanes):
                design = (start + lane) // count
                row = realization * count + (start + lane) % count
                rho[lane] = regularization[design]
                half[lane] = 1 << (bits[design, row] - 1)
                values = matrices[design, row, :, first:end]
                per_step = np.float32(1) / steps[design, row]
                for antenna in range(width):
                    real = values[0, antenna] * per_step
                    imag = values[1, antenna] * per_step
                    wanted[antenna, 0, lane] = real
                    wanted[antenna, 1, lane] = imag
            _descend_lanes(estimate, curvature, wanted, chosen, load(rho, 0, NARROW), load(half, 0, NARROW), sweeps)
            for lane in range(lanes):
                design = (start + lane) // count
                row = realization * count + (start + lane) % count
                values = matrices[design, row, :, first:end]
                step = steps[design, row]
                for antenna in range(width):
                    real = chosen[antenna, 0, lane] * step
                    imag = chosen[antenna, 1, lane] * step
                    values[0, antenna] = real
                    values[1, antenna] = imag


def fast_descent(
    target: Tensor, estimate: Tensor, regularization: Tensor, step: Tensor, bits: float | Tensor, sweeps: int
) -> Tensor:
    """Stand in for `dse.nn.tuned.coordinate_descent` on the CPU, where all matrices have the same ρ."""
    users, antennas = target.shape[-2:]
    rows = _unpadded_rows(target)
    bits_of_each_row = torch.as_tensor(bits).expand(step.shape)
    descend(
        matrices=rows[None],
        matched=_unpadded_rows(estimate.mH),
        users=users,
        count=users,
        first=0,
        end=antennas,
        regularization=regularization.reshape(1).float().numpy(force=True),
        steps=step.reshape(1, -1).float().numpy(force=True),
        bits=bits_of_each_row.reshape(1, -1).int().contiguous().numpy(force=True),
        sweeps=sweeps,
    )
    real, imag = torch.from_numpy(rows).unbind(1)
    return torch.complex(real, imag).view(target.shape).to(target.dtype)


def _unpadded_rows(matrix: Tensor) -> Array:
    """Return a copy [row, real/imaginary, antenna] of complex [..., rows, antennas]."""
    parts = torch.stack([matrix.real, matrix.imag], -2)
    return parts.flatten(0, -3).float().numpy(force=True)
