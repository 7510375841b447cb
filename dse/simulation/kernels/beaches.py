"""BEACHES with one UE in each lane.

B′ takes any value, primes included, so the DFT is Bluestein's convolution with a chirp. Between the
forward and the inverse transform its outer chirps cancel, and a convolution needs no bit reversal. A power
of two is transformed directly.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dse.simulation.kernels.compiling import Array, Index, helper, inlined, kernel, unset
from dse.simulation.kernels.fourier import bit_reversal, convolve, transform
from dse.simulation.kernels.lanes import energy, get, get_lanes, put, put_lanes, scaled, times
from dse.simulation.kernels.rows import lanes_to_rows, rows_to_lanes
from dse.simulation.kernels.simd import (
    NARROW,
    Vector,
    clamp,
    full,
    if_less,
    maximum,
    minimum,
    multiply_add,
    square_root,
)
from dse.simulation.kernels.sorting import sort_lanes

_TINY = 1e-18
_TO_BEAMS = 0
_TO_ANTENNAS = 1


class BeachesPlan(NamedTuple):
    """The tables for one number of antennas. A direct transform has only a scale factor for its chirp."""

    chirp: Array  # [antenna]
    spectra: Array  # [direction, size] of the convolution's response, bit-reversed, with all scale factors
    twiddles: Array  # [direction, size]


@lru_cache(256)
def beaches_plan(count: int) -> BeachesPlan:
    """Return the tables for `count` antennas."""
    antennas = np.arange(count)
    if count >= NARROW and count.bit_count() == 1:
        size = count
        chirp = np.full(count, count**-0.5)
    else:
        size = 1 << (2 * max(count, NARROW) - 1).bit_length()  # the first power of two that holds twice as many
        chirp = np.exp(-1j * np.pi * antennas**2 / count)
    response = np.zeros(size, complex)
    response[antennas] = chirp.conj()
    response[-antennas] = chirp.conj()
    spectrum = np.fft.fft(response)[bit_reversal(size)] / (size * np.sqrt(count))
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size)
    return BeachesPlan(
        chirp=chirp.astype(np.complex64),
        spectra=np.array([spectrum, spectrum.conj()], np.complex64),
        twiddles=np.array([twiddles, twiddles.conj()], np.complex64),
    )


@helper
def _threshold(ordered: Array, pulls: Array, variance: Vector) -> Vector:
    """Return each lane's threshold τ with the least SURE, for the magnitudes m `ordered` as [beam, lane].

    Between two magnitudes, with n of them above τ, SURE is a parabola, up to a constant:

        Σ_below m² + n·τ² − τ·Σ_above E0/m + 2·E0·n

    `pulls` [beam, lane] is room for the sums Σ_above E0/m, and gives the number of beams.
    """
    count = len(pulls)
    pull = energy_below = lower = threshold = full(0.0, NARROW)
    for beam in range(count - 1, -1, -1):
        pull = pull + variance / maximum(get(ordered, beam), _TINY)
        put(pulls, beam, pull)
    least_sure = full(np.inf, NARROW)
    for beam in range(count):
        upper = get(ordered, beam)
        pull = get(pulls, beam)
        above = np.float32(count - beam)
        tau = clamp(pull * (np.float32(0.5) / above), lower, upper)
        sure = energy_below + (tau * above - pull) * tau + 2 * variance * above
        threshold = if_less(sure, least_sure, tau, threshold)
        least_sure = minimum(sure, least_sure)
        energy_below = multiply_add(upper, upper, energy_below)
        lower = upper
    return if_less(energy_below, least_sure, lower, threshold)  # the last interval sets everything to zero


@inlined
def _transform(data: Array, count: int, spectra: Array, twiddles: Array, direction: Index) -> None:
    """Take the first `count` entries of `data` to the beams, or back to the antennas."""
    size = twiddles.shape[1]
    if size == count:
        transform(data, twiddles[direction], direction == _TO_BEAMS)
    else:
        data[count:size] = 0
        convolve(data, spectra[direction], twiddles[_TO_BEAMS], twiddles[_TO_ANTENNAS])


@kernel
def denoise(rows: Array, first: int, variance: float, chirp: Array, spectra: Array, twiddles: Array) -> None:
    """Apply BEACHES in place: each beam y of a row's unitary DFT becomes y·max(|y| − τ, 0)/|y|.

    Args:
        rows: The least-squares estimate, with the active antennas from `first` on.
        variance: E0, that of the estimate's error.
        chirp, spectra, twiddles: The fields of a `BeachesPlan`.
    """
    count = len(chirp)
    size = twiddles.shape[1]
    skip = first % NARROW
    places = size if size == count else size // 2  # the sort needs a power of two
    lanes = unset((size + 2 * NARROW) * 2 * NARROW).reshape(-1, 2 * NARROW)
    data = lanes[skip:]  # [antenna or beam, real/imaginary·lane], from the first active antenna on
    magnitudes, ordered, pulls = unset(3 * places * NARROW).reshape(3, places, NARROW)
    for row in range(0, len(rows), NARROW):
        rows_to_lanes(rows, row, first, first + count, lanes)
        for antenna in range(count):
            put_lanes(data, antenna, times(get_lanes(data, antenna), chirp[antenna]))
        _transform(data, count, spectra, twiddles, np.int64(_TO_BEAMS))

        for beam in range(count):
            magnitude = square_root(energy(get_lanes(data, beam)))
            put(magnitudes, beam, magnitude)
            put(ordered, beam, magnitude)
        ordered[count:] = np.inf
        sort_lanes(ordered)
        threshold = _threshold(ordered, pulls[:count], np.float32(variance))
        for beam in range(count):
            magnitude = get(magnitudes, beam)
            kept = maximum(magnitude - threshold, 0.0) / maximum(magnitude, _TINY)
            put_lanes(data, beam, scaled(get_lanes(data, beam), kept))

        _transform(data, count, spectra, twiddles, np.int64(_TO_ANTENNAS))
        for antenna in range(count):
            put_lanes(data, antenna, times(get_lanes(data, antenna), chirp[antenna].conjugate()))
        # The inactive antennas on both sides are copied back too.
        lanes[:skip] = 0
        data[count : count + NARROW] = 0
        lanes_to_rows(lanes, rows, row, first, first + count)
