"""Placing the scatterers and summing their spherical waves: most of the cost of drawing an mmMAGIC channel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dse.channels.scatterers import CANDIDATES, MIN_DISTANCE_M
from dse.channels.waves import Paths
from dse.simulation.kernels.simd import (
    Array,
    floor,
    full,
    inlined,
    kernel,
    load,
    maximum,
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
def _first_bounce(user: Any, departure: Any, arrival: Any, excess: Any, splits: Array) -> Any:
    """Follow `dse.channels.scatterers.first_bounce`. `splits` is room for b, c and |a − b| of each candidate."""
    direct, excess = np.sqrt(_dot(user, user)), np.float64(excess)
    length = direct + excess
    half_gap, back = excess * (length + direct) / 2, length + _dot(user, arrival)
    ahead, turn = length - _dot(user, departure), 1 + _dot(arrival, departure)
    step = max(excess - MIN_DISTANCE_M, 0) / (CANDIDATES - 1)
    best, shortest = 0, np.inf
    for index in range(CANDIDATES):
        a = MIN_DISTANCE_M + index * step
        b = (half_gap - a * back) / (ahead - a * turn)
        c = length - a - b
        c = c if (b >= MIN_DISTANCE_M) & (c >= 0) else np.inf
        splits[0, index], splits[1, index], splits[2, index] = b, c, abs(a - b)
        best, shortest = (index, c) if c < shortest else (best, shortest)
    if shortest == np.inf:
        reach = half_gap / max(back, 5e-7)
        return user[0] + reach * arrival[0], user[1] + reach * arrival[1], user[2] + reach * arrival[2]
    if best == 0 or splits[0, best] < 1.5 * MIN_DISTANCE_M or splits[1, min(best + 1, CANDIDATES - 1)] == np.inf:
        least = np.inf
        for index in range(CANDIDATES):
            imbalance = splits[2, index] if splits[1, index] <= 2 * shortest else np.inf
            best, least = (index, imbalance) if imbalance < least else (best, least)
    return splits[0, best] * departure[0], splits[0, best] * departure[1], splits[0, best] * departure[2]


@inlined
def _vector(array: Array, row: int, path: int) -> Any:
    return np.float64(array[row, path, 0]), np.float64(array[row, path, 1]), np.float64(array[row, path, 2])


@kernel
def _place_sources(users: Array, departure: Array, arrival: Array, excess: Array, scale: float, out: Array) -> None:
    """Write −2y, −2z and the distance from the array's centre, of each UE and then of its scatterers."""
    splits = np.empty((3, CANDIDATES))
    for row in range(len(users)):
        source = user = _vector(users, row, 0)
        for path in range(-1, excess.shape[1]):
            if path >= 0:
                ends = _vector(departure, row, path), _vector(arrival, row, path)
                source = _first_bounce(user, ends[0], ends[1], excess[row, path], splits)
            out[row, path + 1, 0], out[row, path + 1, 1] = -2 * scale * source[1], -2 * scale * source[2]
            out[row, path + 1, 2] = scale * np.sqrt(_dot(source, source))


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
            y, z = load(elements, first, _LANES), load(elements, padded + first, _LANES)
            from_centre = y * y + z * z
            real = imag = full(0.0, _LANES)
            for path in range(sources.shape[1]):
                centre = sources[row, path, 2]
                gap = multiply_add(y, sources[row, path, 0], multiply_add(z, sources[row, path, 1], from_centre))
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
    user, departure, arrival, excess, amplitude, turns = (tensor.numpy() for tensor in paths)
    sources = np.empty((*amplitude.shape, 3), np.float32)
    _place_sources(user[:, None], departure, arrival, excess, 1 / wavelength_m, sources)
    antennas = elements.shape[1]
    padded = np.pad(elements.numpy(), ((0, 0), (0, -antennas % _LANES)))
    out = np.empty((len(sources), antennas), np.complex64)
    _sum_waves(sources, amplitude, turns, padded, out)
    return torch.from_numpy(out)
