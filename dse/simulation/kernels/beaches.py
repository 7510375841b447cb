"""BEACHES with one UE in each lane.

B′ takes any value, primes included, so the DFT is Bluestein's convolution with a chirp. Between the
forward and the inverse transform its outer chirps cancel, and a convolution needs no bit reversal. A power
of two is transformed directly. The sort is a comparator network, which has no branches.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dse.simulation.kernels.fourier import bit_reversal, convolve, transform, turned
from dse.simulation.kernels.rows import lanes_to_rows, rows_to_lanes
from dse.simulation.kernels.simd import (
    NARROW,
    Array,
    aligned,
    clamp,
    full,
    get_lanes,
    helper,
    if_less,
    inlined,
    kernel,
    load,
    maximum,
    minimum,
    multiply_add,
    put_lanes,
    square_root,
    store,
)

_TINY = 1e-18


class BeachesPlan(NamedTuple):
    chirp: Array
    spectrum: Array  # of the convolution kernel, bit-reversed, with all scale factors
    twiddles: Array
    comparators: Array


@lru_cache(256)
def beaches_plan(count: int, first: int) -> BeachesPlan:
    """Return the tables for `count` antennas from index `first`."""
    direct = count >= 2 * NARROW and count.bit_count() == 1 and first % NARROW == 0
    order = count.bit_length() - 1 if direct else (max(2 * count - 1, count + 2 * NARROW) - 1).bit_length()
    size, index = 1 << order, np.arange(1 << order)
    chirp = np.full(count, count**-0.5) if direct else np.exp(-1j * np.pi * np.arange(count) ** 2 / count)
    response = np.zeros(size, complex)
    response[index[:count]] = response[-index[:count]] = chirp.conj()
    spectrum = np.fft.fft(response)[bit_reversal(size)] / (size * np.sqrt(count))
    twiddles = np.exp(-2j * np.pi * index / size)
    return BeachesPlan(chirp.astype("c8"), spectrum.astype("c8"), twiddles.astype("c8"), _merge_exchange(count))


def _merge_exchange(count: int) -> Array:
    """Return Batcher's merge-exchange sort (Knuth, vol. 3, algorithm 5.2.2M) as pairs of places."""
    index, pairs = np.arange(count), [np.empty((0, 2), int)]
    powers = [1 << bit for bit in reversed(range((count - 1).bit_length()))]
    for power in powers:
        for distance, side in [(power, 0)] + [(larger - power, power) for larger in powers if larger > power]:
            low = index[(index + distance < count) & (index & power == side)]
            pairs.append(np.stack([low, low + distance], 1))
    return np.concatenate(pairs).astype(np.uint16)


@helper
def _threshold(ordered: Array, pulls: Array, comparators: Array, variance: Any) -> Any:
    """Sort the magnitudes [beam, lane] in `ordered`, and return each lane's SURE threshold."""
    for pair in range(len(comparators)):
        low, high = NARROW * comparators[pair, 0], NARROW * comparators[pair, 1]
        left, right = load(ordered, low, NARROW), load(ordered, high, NARROW)
        store(ordered, low, minimum(left, right))
        store(ordered, high, maximum(left, right))
    count = len(ordered)
    pull = below = lower = threshold = full(0.0, NARROW)
    for i in range(count - 1, -1, -1):
        pull = pull + variance / maximum(load(ordered, i * NARROW, NARROW), _TINY)
        store(pulls, i * NARROW, pull)
    best = full(np.inf, NARROW)
    for i in range(count):
        upper, pull, above = (load(ordered, i * NARROW, NARROW), load(pulls, i * NARROW, NARROW), np.float32(count - i))
        tau = clamp(pull * (np.float32(0.5) / above), lower, upper)
        risk = below + (tau * above - pull) * tau + 2 * variance * above
        threshold, best = if_less(risk, best, tau, threshold), minimum(risk, best)
        below, lower = multiply_add(upper, upper, below), upper
    return if_less(below, best, lower, threshold)  # the last interval sets everything to zero


@kernel
def denoise(
    rows: Array, first: int, variance: float, chirp: Array, spectrum: Array, twiddles: Array, comparators: Array
) -> None:
    """Apply BEACHES in place to the antennas from `first`. The last four arguments are a `BeachesPlan`."""
    count, size = len(chirp), len(twiddles)
    skip = first % NARROW  # a circular convolution does not mind where its input starts
    data = aligned(size * 2 * NARROW, np.float32).reshape(size, 2 * NARROW)
    magnitudes, ordered, pulls = aligned(3 * count * NARROW, np.float32).reshape(3, count, NARROW)
    inverse_spectrum, inverse_twiddles = np.conj(spectrum), np.conj(twiddles)
    for row in range(0, len(rows), NARROW):
        rows_to_lanes(rows, row, first, first + count, data)
        for i in range(count):
            put_lanes(data, skip + i, turned(get_lanes(data, skip + i), chirp[i]))
        if size == count:
            transform(data, twiddles, True)
        else:
            convolve(data, spectrum, twiddles, inverse_twiddles)
        for i in range(count):
            real, imag = get_lanes(data, skip + i)
            magnitude = square_root(multiply_add(real, real, imag * imag))
            store(magnitudes, i * NARROW, magnitude)
            store(ordered, i * NARROW, magnitude)
        threshold = _threshold(ordered, pulls, comparators, np.float32(variance))
        for i in range(count):
            real, imag = get_lanes(data, skip + i)
            magnitude = load(magnitudes, i * NARROW, NARROW)
            kept = maximum(magnitude - threshold, 0.0) / maximum(magnitude, _TINY)
            put_lanes(data, skip + i, (real * kept, imag * kept))
        _keep_only(data, skip, count)
        if size == count:
            transform(data, inverse_twiddles, False)
        else:
            convolve(data, inverse_spectrum, twiddles, inverse_twiddles)
        for i in range(count):
            put_lanes(data, skip + i, turned(get_lanes(data, skip + i), chirp[i].conjugate()))
        _keep_only(data, skip, count)
        lanes_to_rows(data, rows, row, first, first + count)


@inlined
def _keep_only(data: Array, start: int, count: int) -> None:
    zero = full(0.0, NARROW)
    for i in range(start + count, start + len(data)):
        put_lanes(data, i & (len(data) - 1), (zero, zero))
