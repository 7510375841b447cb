"""BEACHES with one UE in each lane.

B′ takes any value, primes included, so the DFT is Bluestein's convolution with a chirp. Between the
forward and the inverse transform its outer chirps cancel, and a convolution needs no bit reversal. A power
of two is transformed directly.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dse.simulation.kernels.compiling import Array, helper, inlined, kernel, unset
from dse.simulation.kernels.fourier import bit_reversal, convolve, transform
from dse.simulation.kernels.lanes import energy, get, get_lanes, put, put_lanes, scaled, times
from dse.simulation.kernels.rows import lanes_to_rows, rows_to_lanes
from dse.simulation.kernels.simd import NARROW, clamp, full, if_less, maximum, minimum, multiply_add, square_root
from dse.simulation.kernels.sorting import sort_lanes

_TINY = 1e-18


class BeachesPlan(NamedTuple):
    chirp: Array
    spectra: Array  # of the convolution kernel, bit-reversed, with all scale factors; and its conjugate
    twiddles: Array  # and their conjugates


@lru_cache(256)
def beaches_plan(count: int) -> BeachesPlan:
    """Return the tables for `count` antennas."""
    direct = count >= NARROW and count.bit_count() == 1
    order = count.bit_length() - 1 if direct else (2 * max(count, NARROW) - 1).bit_length()
    size = 1 << order
    index = np.arange(1 << order)
    chirp = np.full(count, count**-0.5) if direct else np.exp(-1j * np.pi * np.arange(count) ** 2 / count)
    response = np.zeros(size, complex)
    response[index[:count]] = response[-index[:count]] = chirp.conj()
    spectrum = np.fft.fft(response)[bit_reversal(size)] / (size * np.sqrt(count))
    twiddles = np.exp(-2j * np.pi * index / size)
    return BeachesPlan(chirp.astype("c8"), *(np.array([table, table.conj()], "c8") for table in (spectrum, twiddles)))


@helper
def _threshold(ordered: Array, pulls: Array, variance: Any) -> Any:
    """Return each lane's SURE threshold, for sorted magnitudes [beam, lane]."""
    count = len(pulls)
    pull = below = lower = threshold = full(0.0, NARROW)
    for i in range(count - 1, -1, -1):
        pull = pull + variance / maximum(get(ordered, i), _TINY)
        put(pulls, i, pull)
    best = full(np.inf, NARROW)
    for i in range(count):
        upper = get(ordered, i)
        pull = get(pulls, i)
        above = np.float32(count - i)
        tau = clamp(pull * (np.float32(0.5) / above), lower, upper)
        sure = below + (tau * above - pull) * tau + 2 * variance * above
        threshold = if_less(sure, best, tau, threshold)
        best = minimum(sure, best)
        below = multiply_add(upper, upper, below)
        lower = upper
    return if_less(below, best, lower, threshold)  # the last interval sets everything to zero


@inlined
def _transform(data: Array, count: int, spectra: Array, twiddles: Array, way: Any) -> None:
    """Take the first `count` entries to the beams if `way` is 0, and back if it is 1."""
    if twiddles.shape[1] == count:
        transform(data, twiddles[way], way == 0)
    else:
        data[count : twiddles.shape[1]] = 0
        convolve(data, spectra[way], twiddles[0], twiddles[1])


@kernel
def denoise(rows: Array, first: int, variance: float, chirp: Array, spectra: Array, twiddles: Array) -> None:
    """Apply BEACHES in place to the antennas from `first`. The last three arguments are a `BeachesPlan`."""
    count = len(chirp)
    size = twiddles.shape[1]
    skip = first % NARROW
    places = size if size == count else size // 2
    tiles = unset((size + 2 * NARROW) * 2 * NARROW).reshape(-1, 2 * NARROW)
    data = tiles[skip:]
    magnitudes, ordered, pulls = unset(3 * places * NARROW).reshape(3, places, NARROW)
    for row in range(0, len(rows), NARROW):
        rows_to_lanes(rows, row, first, first + count, tiles)
        for i in range(count):
            put_lanes(data, i, times(get_lanes(data, i), chirp[i]))
        _transform(data, count, spectra, twiddles, np.int64(0))
        for i in range(count):
            magnitude = square_root(energy(get_lanes(data, i)))
            put(magnitudes, i, magnitude)
            put(ordered, i, magnitude)
        ordered[count:] = np.inf
        sort_lanes(ordered)
        threshold = _threshold(ordered, pulls[:count], np.float32(variance))
        for i in range(count):
            magnitude = get(magnitudes, i)
            kept = maximum(magnitude - threshold, 0.0) / maximum(magnitude, _TINY)
            put_lanes(data, i, scaled(get_lanes(data, i), kept))
        _transform(data, count, spectra, twiddles, np.int64(1))
        for i in range(count):
            put_lanes(data, i, times(get_lanes(data, i), chirp[i].conjugate()))
        tiles[:skip] = 0
        data[count : count + NARROW] = 0
        lanes_to_rows(tiles, rows, row, first, first + count)
