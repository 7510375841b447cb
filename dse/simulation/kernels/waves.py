"""Placing the scatterers and summing their spherical waves: most of the cost of drawing an mmMAGIC channel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dse.channels.scatterers import CANDIDATES, MIN_DISTANCE_M, unit_vector
from dse.channels.waves import Paths
from dse.simulation.kernels.compiling import Array, inlined, kernel
from dse.simulation.kernels.simd import (
    NARROW,
    floor,
    full,
    if_less,
    load,
    maximum,
    minimum,
    multiply_add,
    square_root,
    store,
)

_LANES = 32  # more than one register, so that the long chains of two overlap
# Chebyshev interpolants of sin(2πx)/x and cos(2πx) in x², for |x| ≤ ½, highest power first. They are within
# 2e-5, which is what float32 leaves of a phase of 64 turns.
_SINE = (33.535706, -74.903086, 81.446715, -41.336782, 6.2831607)
_COSINE = (-21.065429, 58.786941, -85.270844, 64.928588, -19.738978, 0.9999992)


@inlined
def _dot(left: Any, right: Any) -> Any:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@inlined
def _split(a: Any, half_gap: Any, back: Any, ahead: Any, turn: Any, length: Any) -> tuple[Any, Any]:
    """Return b and c, which is infinite where there is no such split."""
    b = (half_gap - a * back) / (ahead - a * turn)
    c = length - a - b
    return b, if_less(b, MIN_DISTANCE_M, np.inf, if_less(c, 0.0, np.inf, if_less(c, np.inf, c, np.inf)))


@inlined
def _first_bounce(user: Any, departure: Any, arrival: Any, excess: Any) -> Any:
    """Follow `dse.channels.scatterers.first_bounce`, with one path in each lane."""
    direct = square_root(_dot(user, user))
    length = direct + excess
    half_gap = excess * (length + direct) * 0.5
    back = length + _dot(user, arrival)
    ahead = length - _dot(user, departure)
    turn = 1.0 + _dot(arrival, departure)
    step = maximum(excess - MIN_DISTANCE_M, 0.0) * (1 / (CANDIDATES - 1))
    shortest = least = full(np.inf, NARROW)
    best = reach = balanced = full(0.0, NARROW)
    for index in range(CANDIDATES):
        b, c = _split(step * index + MIN_DISTANCE_M, half_gap, back, ahead, turn, length)
        best = if_less(c, shortest, index, best)
        reach = if_less(c, shortest, b, reach)
        shortest = minimum(c, shortest)
    for index in range(CANDIDATES):
        a = step * index + MIN_DISTANCE_M
        b, c = _split(a, half_gap, back, ahead, turn, length)
        imbalance = if_less(shortest * 2.0, c, np.inf, maximum(a - b, b - a))
        balanced = if_less(imbalance, least, b, balanced)
        least = minimum(imbalance, least)
    _, after = _split(step * minimum(best + 1.0, CANDIDATES - 1) + MIN_DISTANCE_M, half_gap, back, ahead, turn, length)
    reach = if_less(reach, 1.5 * MIN_DISTANCE_M, balanced, if_less(after, np.inf, reach, balanced))
    reach = if_less(best, 1.0, balanced, reach)
    single = half_gap / maximum(back, 5e-7)
    return (
        if_less(shortest, np.inf, reach * departure[0], multiply_add(single, arrival[0], user[0])),
        if_less(shortest, np.inf, reach * departure[1], multiply_add(single, arrival[1], user[1])),
        if_less(shortest, np.inf, reach * departure[2], multiply_add(single, arrival[2], user[2])),
    )


@inlined
def _put_source(out: Array, at: int, source: Any, scale: float) -> None:
    store(out, at, source[1] * (-2 * scale))
    store(out, at + out.shape[2], source[2] * (-2 * scale))
    store(out, at + 2 * out.shape[2], square_root(_dot(source, source)) * scale)


@kernel
def _place_sources(users: Array, departure: Array, arrival: Array, excess: Array, scale: float) -> Array:
    """Return [row, 3, path]: −2y, −2z and the distance from the array's centre, of each UE and its scatterers."""
    count = excess.shape[1]
    out = np.empty((len(users), 3, count + NARROW), np.float32)
    given = np.ones((7, count + NARROW), np.float32)
    for row in range(len(users)):
        user = full(users[row, 0], NARROW), full(users[row, 1], NARROW), full(users[row, 2], NARROW)
        _put_source(out, row * out[0].size, user, scale)
        for path in range(count):
            for axis in range(3):
                given[axis, path], given[3 + axis, path] = departure[row, path, axis], arrival[row, path, axis]
            given[6, path] = excess[row, path]
        for path in range(0, count, NARROW):
            ends = _vector(given, path), _vector(given[3:], path)
            source = _first_bounce(user, ends[0], ends[1], load(given[6], path, NARROW))
            _put_source(out, row * out[0].size + 1 + path, source, scale)
    return out


@inlined
def _vector(axes: Array, path: int) -> Any:
    return load(axes[0], path, NARROW), load(axes[1], path, NARROW), load(axes[2], path, NARROW)


@inlined
def _polynomial(coefficients: tuple[float, ...], value: Any) -> Any:
    total = full(coefficients[0], _LANES)
    for coefficient in coefficients[1:]:
        total = multiply_add(total, value, coefficient)
    return total


@kernel
def _sum_waves(sources: Array, amplitude: Array, turns: Array, elements: Array, out: Array) -> None:
    padded = elements.shape[1]
    parts = np.empty((2, padded), np.float32)
    for row in range(len(sources)):
        for first in range(0, padded, _LANES):
            y = load(elements, first, _LANES)
            z = load(elements, padded + first, _LANES)
            from_centre = y * y + z * z
            real = imag = full(0.0, _LANES)
            for path in range(amplitude.shape[1]):
                centre = sources[row, 2, path]
                gap = multiply_add(y, sources[row, 0, path], multiply_add(z, sources[row, 1, path], from_centre))
                phase = turns[row, path] - gap / (square_root(maximum(gap + centre * centre, 0.0)) + centre)
                x = phase - floor(phase + 0.5)
                real = multiply_add(_polynomial(_COSINE, x * x), amplitude[row, path], real)
                imag = multiply_add(_polynomial(_SINE, x * x), x * amplitude[row, path], imag)
            store(parts, first, real)
            store(parts, padded + first, imag)
        for antenna in range(out.shape[1]):
            out[row, antenna] = complex(parts[0, antenna], parts[1, antenna])


def fast_sum_of_waves(paths: Paths, elements: Tensor, wavelength_m: float) -> Tensor:
    """Stand in for `dse.channels.waves.sum_of_waves` on the CPU."""
    user, _, _, excess, amplitude, turns = (tensor.numpy() for tensor in paths)
    departure, arrival = unit_vector(paths.azimuths, paths.elevations).numpy()
    sources = _place_sources(user, departure, arrival, excess, 1 / wavelength_m)
    antennas = elements.shape[1]
    padded = np.pad(elements.numpy(), ((0, 0), (0, -antennas % _LANES)))
    out = np.empty((len(sources), antennas), np.complex64)
    _sum_waves(sources, amplitude, turns, padded, out)
    return torch.from_numpy(out)
