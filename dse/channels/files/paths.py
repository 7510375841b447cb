"""Channels that are stored path by path."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dse.channels.files import stored
from dse.channels.files.stored import Array, Region, StoredArray

# The short forms count only as words of their own, as in ToA, path_toa and pathToA.
_DELAY_NAME = re.compile(
    r"(?i:tau|delay|times?_?of_?(arrival|flight)|arrival_?time|(?<![a-z])to[af]s?(?![a-z]))|T[oO][AF]|To[af]s?(?![a-z])"
)
_NO_NAME = re.compile(r"arr_\d+|(.*\.)?\d+")  # what numpy.savez and a tuple's members are given


def sum_along(array: StoredArray, axis: int) -> StoredArray:
    """Return the narrowband channel, in which `axis` has length 1."""
    shape = (*array.shape[:axis], 1, *array.shape[axis + 1 :])

    def fetch(region: Region) -> Array:
        cuts = [slice(*cut.indices(length)) for cut, length in zip(region, shape, strict=True)]
        total = np.zeros([cut.stop - cut.start for cut in cuts], np.complex128)
        paths_at_a_time = max(1, stored.TILE_ENTRIES // total.size)
        for first in range(0, array.shape[axis], paths_at_a_time):
            cuts[axis] = slice(first, first + paths_at_a_time)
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
            may_end_with_snapshots = lengths[-1] == channels.shape[-1]
            counts.update(lengths[-2:] if may_end_with_snapshots else lengths[-1:])
    return frozenset(counts)


def holds_delays(name: str, array: StoredArray, channels: StoredArray) -> bool:
    """Whether `array` looks like the delays that belong to `channels`: real, and with some of their axes.

    A tuple's members have no names, so an array that lacks a telling one must match in three axes.
    """
    if array.is_complex or math.prod(array.shape) <= 1:
        return False
    if not (is_named_as_delays(name) or 3 <= len(array.shape) < len(channels.shape)):
        return False
    remaining = iter(channels.shape)  # each match uses up the axes before it, so the order must agree
    return all(length in remaining for length in array.shape if length > 1)


def is_named_as_delays(name: str) -> bool:
    return bool(_DELAY_NAME.search(name))


def is_unnamed(name: str) -> bool:
    return bool(_NO_NAME.fullmatch(name))
