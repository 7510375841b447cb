"""What a sample of an array's values says about its axes.

A plane wave turns its phase by a fixed step from one antenna to the next, and so does a path from one
subcarrier or snapshot to the next. Different UEs, different paths and independent drops have unrelated phases.
"""

import math

import numpy as np

from dse.channels.files.stored import Array, StoredArray

SAMPLE_ENTRIES = 2**19
_MAX_VECTORS = 1024
_LAGS = 8
_SAME_DIRECTION = 0.8
# Unrelated spectra overlap by 1 on average, and two that fill the same half of the band by 2.
_SAME_SPECTRUM = 2.0


class Sample:
    """A corner of a complex array, of bounded size."""

    def __init__(self, array: StoredArray) -> None:
        lengths = list(array.shape)
        while math.prod(lengths) > SAMPLE_ENTRIES:
            longest = lengths.index(max(lengths))
            lengths[longest] //= 2
        corner = tuple(slice(0, length) for length in lengths)
        self.values = np.array(array.fetch_finite(corner))
        phasors = np.where(self.values == 0, 0, np.exp(1j * np.angle(self.values)))
        self.correlated = frozenset(axis for axis in range(len(lengths)) if _is_correlated(phasors, axis))

    def keeps_direction(self, axis: int, antenna_axis: int) -> bool:
        """Whether a step along `axis` leaves the antennas' vector nearly as it is. Two indices suffice for this."""
        first, second = self._neighbours(axis, antenna_axis)
        return not len(first) or bool(np.median(coherence(first, second)) > _SAME_DIRECTION)

    def shares_spectrum(self, axis: int, along: int) -> bool:
        """Whether neighbours on `axis` have their energy in the same bins of a DFT over `along`.

        A UE's antennas see the same delays, whatever their calibration. Different UEs lie in different beams.
        """
        first, second = self._neighbours(axis, along)
        if not len(first):
            return False
        overlaps = (_power_spectra(first) * _power_spectra(second)).sum(axis=1)
        return bool(np.median(overlaps) * first.shape[1] > _SAME_SPECTRUM)

    def _neighbours(self, axis: int, along: int) -> tuple[Array, Array]:
        """Pairs of non-zero vectors over `along` that are one step apart on `axis`."""
        values = np.moveaxis(self.values, (axis, along), (0, -1))
        first = values[:-1].reshape(-1, values.shape[-1])
        second = values[1:].reshape(-1, values.shape[-1])
        pairs = np.flatnonzero(first.any(axis=1) & second.any(axis=1))
        pairs = pairs[spaced(len(pairs), _MAX_VECTORS)]
        return first[pairs], second[pairs]


def coherence(first: Array, second: Array) -> Array:
    """The squared cosine of the angle between each pair of rows."""
    return np.abs((unit_rows(first) * unit_rows(second).conj()).sum(axis=1)) ** 2


def unit_rows(rows: Array) -> Array:
    rows = rows.astype(np.complex128)  # raw gains underflow in single precision
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def spaced(count: int, limit: int) -> Array:
    """At most `limit` evenly spaced indices below `count`."""
    taken = min(count, limit)
    return np.arange(taken) * count // max(taken, 1)


def _power_spectra(rows: Array) -> Array:
    return np.abs(np.fft.fft(unit_rows(rows), norm="ortho")) ** 2


def _is_correlated(phasors: Array, axis: int) -> bool:
    """Whether the autocorrelation along the axis, at short lags, is clearly above that of random phases."""
    vectors = np.moveaxis(phasors, axis, -1).reshape(-1, phasors.shape[axis])
    vectors = vectors[np.count_nonzero(vectors, axis=1) > 2]
    vectors = np.random.default_rng(0).permutation(vectors)[:_MAX_VECTORS]
    if not len(vectors):
        return False
    energy = np.zeros(len(vectors))
    expected = np.zeros(len(vectors))
    for lag in range(1, _LAGS + 1):
        products = vectors[:, lag:] * vectors[:, :-lag].conj()
        energy += np.abs(products.sum(axis=1)) ** 2
        expected += np.count_nonzero(products, axis=1)
    # Random phases give a mean ratio of 1 and a median below it. Few rows need a wider margin.
    threshold = 1.3 + 3 / math.sqrt(len(vectors))
    return bool(np.median(energy / np.maximum(expected, 1)) > threshold)
