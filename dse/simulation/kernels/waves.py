"""Placing the scatterers and summing their spherical waves: most of the cost of drawing an mmMAGIC channel."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dse.channels.scatterers import CANDIDATES, MIN_DISTANCE_M, unit_vector
from dse.channels.waves import Paths
from dse.simulation.kernels.compiling import Array, inlined, kernel
from dse.simulation.kernels.simd import (
    NARROW,
    Vector,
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


class _Point(NamedTuple):
    """A position or a direction in each lane."""

    x: Vector
    y: Vector
    z: Vector


class _Route(NamedTuple):
    """What the law of cosines needs to split a path's length into a + b + c. See `_first_bounce`."""

    length: Vector
    half_gap: Vector  # (length² − direct²)/2
    back: Vector  # length + user·arrival
    ahead: Vector  # length − user·departure
    turn: Vector  # 1 + arrival·departure


@inlined
def _dot(left: _Point, right: _Point) -> Vector:
    return left.x * right.x + left.y * right.y + left.z * right.z


@inlined
def _split(a: Vector, route: _Route) -> tuple[Vector, Vector]:
    """Return the b and c that go with a. c is infinite where there is no such split."""
    b = (route.half_gap - a * route.back) / (route.ahead - a * route.turn)
    c = route.length - a - b
    c_or_inf = if_less(c, np.inf, c, np.inf)  # in place of NaN
    c_or_inf = if_less(c, 0.0, np.inf, c_or_inf)
    c_or_inf = if_less(b, MIN_DISTANCE_M, np.inf, c_or_inf)
    return b, c_or_inf


@inlined
def _first_bounce(user: _Point, departure: _Point, arrival: _Point, excess: Vector) -> _Point:
    """Return the scatterer that the array sees, as `dse.channels.scatterers.first_bounce`, with a path in each lane.

    A path runs b along `departure`, crosses c to a second scatterer, and reaches the UE from a along `arrival`.
    """
    direct = square_root(_dot(user, user))
    length = direct + excess
    route = _Route(
        length=length,
        half_gap=excess * (length + direct) * 0.5,
        back=length + _dot(user, arrival),
        ahead=length - _dot(user, departure),
        turn=1.0 + _dot(arrival, departure),
    )
    a_step = maximum(excess - MIN_DISTANCE_M, 0.0) * (1 / (CANDIDATES - 1))

    # The candidate for a with the shortest crossing.
    shortest = least_imbalance = full(np.inf, NARROW)
    best_index = best_b = balanced_b = full(0.0, NARROW)
    for index in range(CANDIDATES):
        b, c = _split(a_step * index + MIN_DISTANCE_M, route)
        best_index = if_less(c, shortest, index, best_index)
        best_b = if_less(c, shortest, b, best_b)
        shortest = minimum(c, shortest)

    # The one whose a and b are most alike, with at most twice that crossing.
    for index in range(CANDIDATES):
        a = a_step * index + MIN_DISTANCE_M
        b, c = _split(a, route)
        imbalance = if_less(shortest * 2.0, c, np.inf, maximum(a - b, b - a))
        balanced_b = if_less(imbalance, least_imbalance, b, balanced_b)
        least_imbalance = minimum(imbalance, least_imbalance)

    # The latter is taken where the former is the last possible one, lies right at the array, or is the first.
    next_index = minimum(best_index + 1.0, CANDIDATES - 1)
    _, next_c = _split(a_step * next_index + MIN_DISTANCE_M, route)
    b = if_less(next_c, np.inf, best_b, balanced_b)
    b = if_less(best_b, 1.5 * MIN_DISTANCE_M, balanced_b, b)
    b = if_less(best_index, 1.0, balanced_b, b)

    # Where no split exists, the path bounces once, at this distance from the UE.
    single = route.half_gap / maximum(route.back, 5e-7)
    return _Point(
        if_less(shortest, np.inf, b * departure.x, multiply_add(single, arrival.x, user.x)),
        if_less(shortest, np.inf, b * departure.y, multiply_add(single, arrival.y, user.y)),
        if_less(shortest, np.inf, b * departure.z, multiply_add(single, arrival.z, user.z)),
    )


@inlined
def _put_sources(out: Array, at: int, source: _Point, scale: float) -> None:
    """Write NARROW paths of the result of `_place_sources`, from a flat offset on."""
    store(out, at, source.y * (-2 * scale))
    store(out, at + out.shape[2], source.z * (-2 * scale))
    store(out, at + 2 * out.shape[2], square_root(_dot(source, source)) * scale)


@inlined
def _get_points(axes: Array, path: int) -> _Point:
    """Read NARROW paths of [x/y/z, path]."""
    return _Point(load(axes[0], path, NARROW), load(axes[1], path, NARROW), load(axes[2], path, NARROW))


@kernel
def _place_sources(users: Array, departure: Array, arrival: Array, excess: Array, scale: float) -> Array:
    """Return what `_sum_waves` needs of each path's source: the UE itself, and then its first scatterers.

    Args:
        users: The positions [UE, x/y/z], in metres from the array's centre.
        departure, arrival: Unit vectors [UE, scattered path, x/y/z].
        excess: The lengths [UE, scattered path] beyond the direct one.
        scale: Wavelengths in a metre.

    Returns:
        [UE, 3, padded paths]: −2y, −2z and the distance from the array's centre, in wavelengths.
    """
    count = excess.shape[1]
    out = np.empty((len(users), 3, count + NARROW), np.float32)
    by_path = np.ones((7, count + NARROW), np.float32)  # one UE's departure, arrival and excess
    for row in range(len(users)):
        user = _Point(full(users[row, 0], NARROW), full(users[row, 1], NARROW), full(users[row, 2], NARROW))
        row_start = row * out[0].size
        _put_sources(out, row_start, user, scale)
        for path in range(count):
            for axis in range(3):
                by_path[axis, path] = departure[row, path, axis]
                by_path[3 + axis, path] = arrival[row, path, axis]
            by_path[6, path] = excess[row, path]
        for path in range(0, count, NARROW):
            departures = _get_points(by_path, path)
            arrivals = _get_points(by_path[3:], path)
            scatterers = _first_bounce(user, departures, arrivals, load(by_path[6], path, NARROW))
            _put_sources(out, row_start + 1 + path, scatterers, scale)
    return out


@inlined
def _polynomial(coefficients: tuple[float, ...], value: Vector) -> Vector:
    """Horner's rule, with the highest power first."""
    total = full(coefficients[0], _LANES)
    for coefficient in coefficients[1:]:
        total = multiply_add(total, value, coefficient)
    return total


@kernel
def _sum_waves(sources: Array, amplitude: Array, turns: Array, elements: Array, out: Array) -> None:
    """Write Σ_path amplitude·exp(2πi·(turns − (d − r))) to complex `out` [UE, antenna], with an antenna in each lane.

    d is the source's distance from the antenna, and r that from the array's centre.

    Args:
        sources: From `_place_sources`.
        amplitude, turns: [UE, path].
        elements: The antennas' positions [y/z, antenna] in wavelengths, padded to whole `_LANES`.
    """
    padded = elements.shape[1]
    parts = np.empty((2, padded), np.float32)
    for row in range(len(sources)):
        for first in range(0, padded, _LANES):
            y = load(elements, first, _LANES)
            z = load(elements, padded + first, _LANES)
            squared_offset = y * y + z * z
            real = imag = full(0.0, _LANES)
            for path in range(amplitude.shape[1]):
                # d − r = (d² − r²)/(d + r), which has no cancellation.
                r = sources[row, 2, path]
                squares_gap = multiply_add(z, sources[row, 1, path], squared_offset)
                squares_gap = multiply_add(y, sources[row, 0, path], squares_gap)
                d = square_root(maximum(squares_gap + r * r, 0.0))
                phase = turns[row, path] - squares_gap / (d + r)
                x = phase - floor(phase + 0.5)
                real = multiply_add(_polynomial(_COSINE, x * x), amplitude[row, path], real)
                imag = multiply_add(_polynomial(_SINE, x * x), x * amplitude[row, path], imag)
            store(parts, first, real)
            store(parts, padded + first, imag)
        for antenna in range(out.shape[1]):
            out[row, antenna] = complex(parts[0, antenna], parts[1, antenna])


def fast_sum_of_waves(paths: Paths, elements: Tensor, wavelength_m: float) -> Tensor:
    """Stand in for `dse.channels.waves.sum_of_waves` on the CPU."""
    departure, arrival = unit_vector(paths.azimuths, paths.elevations).numpy()
    sources = _place_sources(paths.user.numpy(), departure, arrival, paths.excess.numpy(), 1 / wavelength_m)
    antennas = elements.shape[1]
    padded = np.pad(elements.numpy(), ((0, 0), (0, -antennas % _LANES)))
    out = np.empty((len(sources), antennas), np.complex64)
    _sum_waves(sources, paths.amplitude.numpy(), paths.turns.numpy(), padded, out)
    return torch.from_numpy(out)
