"""Channels that are stored path by path."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dse.channels.files import stored
from dse.channels.files.stored import Array, Region, StoredArray


def sum_along(array: StoredArray, axis: int) -> StoredArray:
    """Return the narrowband channel, in which `axis` has length 1."""
    shape = (*array.shape[:axis], 1, *array.shape[axis + 1 :])

    def fetch(region: Region) -> Array:
        cuts = [slice(*cut.indices(length)) for cut, length in zip(region, shape, strict=True)]
        total = np.zeros([cut.stop - cut.start for cut in cuts], np.complex128)
        step = max(1, stored.TILE_ENTRIES // total.size)
        for first in range(0, array.shape[axis], step):
            cuts[axis] = slice(first, first + step)
            values = array.fetch_finite(tuple(cuts))
            for path in np.split(values, values.shape[axis], axis):  # in one order, whatever the region
                total += path
        return total.astype(array.dtype)

    return replace(array, shape=shape, fetch=fetch)


def path_counts(arrays: Mapping[str, StoredArray], channels: StoredArray) -> frozenset[int]:
    """How many paths the delays among `arrays` may stand for. Paths come last, or before QuaDRiGa's snapshots."""
    counts = set()
    for name, array in arrays.items():
        if holds_delays(name, array, channels):
            lengths = [length for length in array.shape if length > 1]
            counts.update(lengths[-2:] if lengths[-1] == channels.shape[-1] else lengths[-1:])
    return frozenset(counts)


def holds_delays(name: str, array: StoredArray, channels: StoredArray) -> bool:
    """Whether `array` looks like the delays that belong to `channels`: real, and with some of their axes.

    A tuple's members have no names, so an array that lacks a telling one must match in three axes.
    """
    named = re.search("tau|delay", name, re.IGNORECASE)
    lengths = iter(channels.shape)
    return (
        not array.is_complex
        and math.prod(array.shape) > 1
        and bool(named or 3 <= len(array.shape) < len(channels.shape))
        and all(length in lengths for length in array.shape if length > 1)
    )
