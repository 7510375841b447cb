"""A sample of UEs, each with all its values along one axis, such as its subcarriers."""

import math
from typing import NamedTuple

import numpy as np

from dse.channels.files.axes import ANTENNAS, DROPS, USERS, Reading
from dse.channels.files.correlation import spaced
from dse.channels.files.stored import Array, StoredArray

_PLACES = 32  # in the file, from each of which a few consecutive UEs are read
_UES_AT_A_PLACE = 4
_ANTENNAS = 16
_MAX_ENTRIES = 2**21


class Lines(NamedTuple):
    """UEs whose channel is not all zero. There may be none."""

    ues: Array  # their numbers, counted through all drops
    values: Array  # complex128 [UE, along the axis, antenna]


def sample_lines(array: StoredArray, reading: Reading, axis: int) -> Lines:
    """Read UEs from all over the file, on their first antennas."""
    ue_axes = reading.positions(DROPS, USERS)
    antenna_axes = reading.positions(ANTENNAS)
    ue_shape = [array.shape[position] for position in ue_axes]
    length = array.shape[axis]

    region = [slice(each.pick, each.pick + 1) for each in reading]
    region[axis] = slice(0, length)
    antennas = 1
    for position in reversed(antenna_axes):
        taken = min(array.shape[position], _ANTENNAS // antennas)
        region[position] = slice(0, taken)
        antennas *= taken

    all_ues = math.prod(ue_shape)
    places = max(1, min(_PLACES, _MAX_ENTRIES // (_UES_AT_A_PLACE * length * antennas)))
    firsts = _UES_AT_A_PLACE * spaced(math.ceil(all_ues / _UES_AT_A_PLACE), places)
    ues = (firsts[:, None] + np.arange(_UES_AT_A_PLACE)).ravel()
    ues = ues[ues < all_ues]

    values = np.empty((len(ues), length, antennas), np.complex128)
    for row, ue in enumerate(ues):
        for position, index in zip(ue_axes, np.unravel_index(ue, ue_shape or [1]), strict=False):
            region[position] = slice(index, index + 1)
        values[row] = np.moveaxis(array.fetch_finite(tuple(region)), axis, 0).reshape(length, antennas)
    present = values.any(axis=(1, 2))
    return Lines(ues[present], values[present])


def power_shares(values: Array) -> Array:
    """Return how each UE's power is spread along the axis: [UE, along the axis], with rows that sum to 1."""
    power: Array = (np.abs(values) ** 2).sum(axis=2)
    return power / np.maximum(power.sum(axis=1, keepdims=True), np.finfo(float).tiny)
