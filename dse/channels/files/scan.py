"""One pass over all values: refuse NaN and infinity, and find the UEs that have a channel."""

import numpy as np

from dse.channels.files.axes import ANTENNAS, DROPS, PICKED, USERS, Reading, positions
from dse.channels.files.stored import Array, Region, StoredArray
from dse.errors import InputError


def require_finite(values: Array, region: Region) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        offset = np.unravel_index(finite.argmin(), finite.shape)
        index = [int(cut.start + step) for cut, step in zip(region, offset, strict=True)]
        raise InputError(
            f"it holds {'NaN' if np.isnan(values[offset]) else 'infinity'} at index {index}, counting "
            "from 0. Remove that drop, or set the UE's channel to zero to have it left out."
        )


def find_nonzero_users(array: StoredArray, reading: Reading) -> Array:
    """Return a flat mask over all UEs, drop by drop."""
    ue_axes = positions(reading, DROPS, USERS)
    picked_axes = positions(reading, *PICKED)
    antenna_axes = positions(reading, ANTENNAS)
    nonzero = np.zeros([array.shape[axis] for axis in ue_axes], dtype=bool)
    for region in array.tiles():
        values = array.fetch(region)
        require_finite(values, region)
        if all(region[axis].start <= reading[axis].pick < region[axis].stop for axis in picked_axes):
            picks = tuple(reading[axis].pick - region[axis].start for axis in picked_axes)
            used = values.transpose(picked_axes + antenna_axes + ue_axes)[picks]
            nonzero[tuple(region[axis] for axis in ue_axes)] |= used.any(tuple(range(len(antenna_axes))))
    return nonzero.ravel()
