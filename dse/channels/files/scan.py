"""One pass over all values: refuse NaN and infinity, and find the UEs that are all zero or repeated."""

from types import EllipsisType

import numpy as np

from dse.channels.files.axes import ANTENNAS, DROPS, PATHS, PICKED, USERS, Reading
from dse.channels.files.stored import Array, StoredArray, require_finite


def fingerprint_users(array: StoredArray, reading: Reading) -> Array:
    """Return a 64-bit hash of each UE's channel, drop by drop. It is 0 for an all-zero channel."""
    ue_axes = reading.positions(DROPS, USERS)
    picked_axes = reading.positions(*PICKED, PATHS)
    antenna_axes = reading.positions(ANTENNAS)
    prints = np.zeros([array.shape[axis] for axis in ue_axes], np.uint64)
    dtype = np.dtype(np.complex64 if array.dtype.itemsize == 8 else np.complex128)
    weights_shape = (*(array.shape[axis] for axis in antenna_axes), dtype.itemsize // 4)
    weights = np.random.default_rng(0).integers(2**64, size=weights_shape, dtype=np.uint64) | np.uint64(1)
    for region in array.tiles():
        values = array.fetch(region)
        require_finite(values, region)
        if all(region[axis].start <= reading[axis].pick < region[axis].stop for axis in picked_axes):
            picks = tuple(reading[axis].pick - region[axis].start for axis in picked_axes)
            used = values.transpose(picked_axes + ue_axes + antenna_axes)[picks]
            words = np.add(used, 0, dtype=dtype, order="C").view(np.uint32)  # adding zero turns −0.0 into 0.0
            factors = weights[tuple(region[axis] for axis in antenna_axes)].ravel()
            place: tuple[slice | EllipsisType, ...] = (*(region[axis] for axis in ue_axes), ...)
            prints[place] += np.einsum("...w,w->...", words.reshape(*used.shape[: len(ue_axes)], -1), factors)
    return prints.ravel()


def find_repeats(prints: Array) -> Array:
    """Return a row (UE, the first UE with the same channel) for each UE that repeats an earlier one."""
    _, firsts, kinds = np.unique(prints, return_index=True, return_inverse=True)
    originals = firsts[kinds]
    copies = np.flatnonzero((originals != np.arange(len(prints))) & (prints != 0))
    return np.stack([copies, originals[copies]], axis=1)
