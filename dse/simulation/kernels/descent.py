"""Coordinate descent for the tuned equalizer, with one matrix row in each lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.lanes import add_times, get_lanes, put_lanes, scaled
from dse.simulation.kernels.rows import level
from dse.simulation.kernels.simd import NARROW, full, load, maximum


@helper
def _descend_lanes(
    estimate: Array, curvature: Array, wanted: Array, chosen: Array, rho: Any, half: Any, sweeps: int
) -> None:
    """Fill `chosen` [antenna, real/imaginary, lane] for `wanted`, both in units of the step.

    `estimate` [antenna, user] and these have an even number of antennas. Two are handled in each pass over
    the users, which applies the previous two's changes to the leakage (x − w)·Ĥ and measures their slopes.
    """
    antennas, users = estimate.shape
    conjugate = np.conj(estimate)
    leakage = aligned(users * 2 * NARROW, np.float32)
    zero = full(0.0, NARROW)
    overlap = energy = zero
    for antenna in range(antennas):
        real, imag = get_lanes(wanted, antenna)
        rounded = level(real, half), level(imag, half)
        put_lanes(chosen, antenna, rounded)
        overlap = overlap + real * rounded[0] + imag * rounded[1]
        energy = energy + real * real + imag * imag
    scale = overlap / maximum(energy, 1e-18)
    for antenna in range(antennas):
        put_lanes(wanted, antenna, scaled(get_lanes(wanted, antenna), scale))
    changes = ((zero, zero), (zero, zero))
    for sweep in range(sweeps + 1):
        for antenna in range(0, antennas, 2):
            previous = (antenna or antennas) - 2
            slope = next_slope = (zero, zero)
            for user in range(users):
                leak = add_times(get_lanes(leakage, user), changes[0], estimate[previous, user])
                leak = add_times(leak, changes[1], estimate[previous + 1, user])
                put_lanes(leakage, user, leak)
                if sweep:
                    slope = add_times(slope, leak, conjugate[antenna, user])
                    next_slope = add_times(next_slope, leak, conjugate[antenna + 1, user])
            change = _update(wanted, chosen, antenna, slope, rho, curvature[antenna, 0].real, half, sweep)
            if sweep:
                next_slope = add_times(next_slope, change, curvature[antenna, 1])
            second = _update(wanted, chosen, antenna + 1, next_slope, rho, curvature[antenna + 1, 0].real, half, sweep)
            changes = change, second


@inlined
def _update(wanted: Array, chosen: Array, at: int, slope: Any, rho: Any, energy: Any, half: Any, sweep: int) -> Any:
    """Move one entry to its best level and return the change. Sweep zero returns the rounding error."""
    goal = get_lanes(wanted, at)
    old = get_lanes(chosen, at)
    if sweep == 0:
        return old[0] - goal[0], old[1] - goal[1]
    reach = 1.0 / (rho + energy)
    real = level(old[0] - (slope[0] + rho * (old[0] - goal[0])) * reach, half)
    imag = level(old[1] - (slope[1] + rho * (old[1] - goal[1])) * reach, half)
    put_lanes(chosen, at, (real, imag))
    return real - old[0], imag - old[1]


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
        matched: The rows of Ĥᴴ.
        regularization: [design].
        steps, bits: [design, row].
    """
    width = end - first
    even = width + width % 2  # an extra antenna with no channel changes nothing
    estimate = np.zeros((even, users), np.complex64)
    curvature = np.zeros((even, 2), np.complex64)
    wanted, chosen = aligned(4 * even * NARROW, np.float32).reshape(2, even, 2, NARROW)
    rho, half = np.ones((2, NARROW), np.float32)
    for drop in range(steps.shape[1] // count):
        for user in range(users):
            real = matched[drop * users + user, 0, first:end]
            imag = matched[drop * users + user, 1, first:end]
            for i in range(width):
                estimate[i, user] = complex(real[i], -imag[i])
        for i in range(width):
            own = cross = np.complex64(0)
            for user in range(users):
                own += estimate[i, user] * estimate[i, user].conjugate()
                cross += estimate[i, user] * estimate[i | 1, user].conjugate()
            curvature[i, 0] = own
            curvature[i, 1] = cross
        for start in range(0, len(bits) * count, NARROW):
            lanes = min(NARROW, len(bits) * count - start)
            for lane in range(lanes):
                design = (start + lane) // count
                row = drop * count + (start + lane) % count
                rho[lane], half[lane] = regularization[design], 1 << (bits[design, row] - 1)
                values = matrices[design, row, :, first:end]
                inverse = np.float32(1) / steps[design, row]
                for i in range(width):
                    wanted[i, 0, lane], wanted[i, 1, lane] = values[0, i] * inverse, values[1, i] * inverse
            _descend_lanes(estimate, curvature, wanted, chosen, load(rho, 0, NARROW), load(half, 0, NARROW), sweeps)
            for lane in range(lanes):
                design = (start + lane) // count
                row = drop * count + (start + lane) % count
                values = matrices[design, row, :, first:end]
                step = steps[design, row]
                for i in range(width):
                    values[0, i], values[1, i] = chosen[i, 0, lane] * step, chosen[i, 1, lane] * step


def fast_descent(
    target: Tensor, estimate: Tensor, regularization: Tensor, step: Tensor, bits: float | Tensor, sweeps: int
) -> Tensor:
    """Stand in for `coordinate_descent` on the CPU, where all matrices have the same ρ."""

    def rows(matrix: Tensor) -> Array:
        return torch.stack([matrix.real, matrix.imag], -2).flatten(0, -3).float().numpy(force=True)

    users, antennas = target.shape[-2:]
    matrix = rows(target)
    rho = regularization.reshape(1).float().numpy(force=True)
    steps = step.reshape(1, -1).float().numpy(force=True)
    widths = torch.as_tensor(bits).expand(step.shape).reshape(1, -1).int().contiguous().numpy(force=True)
    descend(matrix[None], rows(estimate.mH), users, users, 0, antennas, rho, steps, widths, sweeps)
    return torch.complex(*torch.from_numpy(matrix).unbind(1)).view(target.shape).to(target.dtype)
