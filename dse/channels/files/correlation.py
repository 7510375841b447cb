"""Find the axes along which neighbouring entries are related.

A plane wave turns its phase by a fixed step from one antenna to the next, and so does a path from one
subcarrier or snapshot to the next. Different UEs and independent drops have unrelated phases.
"""

import math

import numpy as np

from dse.channels.files.scan import require_finite
from dse.channels.files.stored import Array, StoredArray

_SAMPLE_ENTRIES = 2**19
_MAX_VECTORS = 1024
_LAGS = 8


def correlated_axes(array: StoredArray) -> frozenset[int]:
    """Judge each axis of a complex array on a sample of bounded size."""
    lengths = list(array.shape)
    while math.prod(lengths) > _SAMPLE_ENTRIES:
        lengths[lengths.index(max(lengths))] //= 2
    corner = tuple(slice(0, length) for length in lengths)
    sample = array.fetch(corner)
    require_finite(sample, corner)
    phases = np.where(sample == 0, 0, np.exp(1j * np.angle(sample)))
    return frozenset(
        axis
        for axis, length in enumerate(lengths)
        if _are_correlated(np.moveaxis(phases, axis, -1).reshape(-1, length))
    )


def _are_correlated(vectors: Array) -> bool:
    """Whether the rows' autocorrelation at short lags is clearly above that of random phases."""
    vectors = vectors[np.count_nonzero(vectors, axis=1) > 2]
    vectors = np.random.default_rng(0).permutation(vectors)[:_MAX_VECTORS]
    if not len(vectors):
        return False
    energy, expected = np.zeros((2, len(vectors)))
    for lag in range(1, _LAGS + 1):
        products = vectors[:, lag:] * vectors[:, :-lag].conj()
        energy += np.abs(products.sum(axis=1)) ** 2
        expected += np.count_nonzero(products, axis=1)
    # Random phases give a mean ratio of 1 and a median below it. Few rows need a wider margin.
    return bool(np.median(energy / np.maximum(expected, 1)) > 1.3 + 3 / math.sqrt(len(vectors)))
