"""The UEs' channel vectors, numbered drop by drop, from memory or from the file."""

import math
from pathlib import Path
from types import EllipsisType

import numpy as np

from dse.channels.files.axes import ANTENNAS, DROPS, PATHS, PICKED, TAPS, USERS
from dse.channels.files.formats import blaming
from dse.channels.files.layout import Layout
from dse.channels.files.stored import Array
from dse.errors import InputError

Version = tuple[int, int]


def file_version(path: Path) -> Version:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def file_identity(path: Path) -> tuple[object, ...]:
    """What differs once `path` is rewritten or means another file, even one of the same size and date."""
    with blaming(path):
        location = path.expanduser().absolute()
        status = location.stat()
    return location, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def require_unchanged(path: Path, version: Version) -> None:
    if file_version(path) != version:
        raise InputError("it changed while it was in use. Start again once it is completely written.")


class VectorsOnDisk:
    """Indexed like an array [UEs, antennas], but reads only the rows asked for.

    With OFDM a row holds the antennas of each path, tap or subcarrier, one after another.
    """

    def __init__(self, path: Path, version: Version, layout: Layout) -> None:
        self._path = path
        self._version = version
        self._array = layout.array
        self._reading = layout.reading
        kept = [] if layout.band_axis is None else [layout.band_axis]
        self._picked_axes = [axis for axis in layout.reading.positions(*PICKED, PATHS, TAPS) if axis not in kept]
        self._ue_axes = layout.reading.positions(DROPS, USERS)
        self._antenna_axes = kept + layout.reading.positions(ANTENNAS)
        self._antennas = math.prod(layout.array.shape[axis] for axis in self._antenna_axes)
        self._order = self._picked_axes + self._ue_axes + self._antenna_axes
        self.nbytes = layout.drops * layout.users * self._antennas * layout.array.dtype.itemsize

    def load(self) -> Array:
        """Return all rows, in memory that does not depend on the file."""
        return self._fetch({})

    def fingerprints(self) -> Array:
        """Check every stored value, and return a 64-bit hash of each row. It is 0 for an all-zero channel."""
        array = self._array
        reading = self._reading
        prints = np.zeros([array.shape[axis] for axis in self._ue_axes], np.uint64)
        dtype = np.dtype(np.complex64 if array.dtype.itemsize == 8 else np.complex128)
        weights_shape = (*(array.shape[axis] for axis in self._antenna_axes), dtype.itemsize // 4)
        weights = np.random.default_rng(0).integers(2**64, size=weights_shape, dtype=np.uint64) | np.uint64(1)
        for region in array.tiles():
            values = array.fetch_finite(region)
            if all(region[axis].start <= reading[axis].pick < region[axis].stop for axis in self._picked_axes):
                picks = tuple(reading[axis].pick - region[axis].start for axis in self._picked_axes)
                used = values.transpose(self._order)[picks]
                words = np.add(used, 0, dtype=dtype, order="C").view(np.uint32)  # adding zero turns −0.0 into 0.0
                factors = weights[tuple(region[axis] for axis in self._antenna_axes)].ravel()
                place: tuple[slice | EllipsisType, ...] = (*(region[axis] for axis in self._ue_axes), ...)
                prints[place] += np.einsum("...w,w->...", words.reshape(*used.shape[: prints.ndim], -1), factors)
        return prints.ravel()

    def __getitem__(self, rows: Array) -> Array:
        if not self._ue_axes:
            return self.load()[rows]
        lengths = [self._array.shape[axis] for axis in self._ue_axes]
        distinct, order = np.unique(rows, return_inverse=True)
        # Rows that are neighbours along the last UE axis are one read.
        starts = (np.diff(distinct, prepend=-2) != 1) | (distinct % lengths[-1] == 0)
        blocks = [np.empty((0, self._antennas), self._array.dtype)]
        for run in np.split(distinct, np.flatnonzero(starts))[1:]:
            bounds = zip(self._ue_axes, np.unravel_index(run[[0, -1]], lengths), strict=True)
            blocks.append(self._fetch({axis: slice(first, last + 1) for axis, (first, last) in bounds}))
        return np.concatenate(blocks)[order]

    def _fetch(self, cuts: dict[int, slice]) -> Array:
        region = tuple(
            slice(axis.pick, axis.pick + 1) if position in self._picked_axes else cuts.get(position, slice(None))
            for position, axis in enumerate(self._reading)
        )
        with blaming(self._path):
            require_unchanged(self._path, self._version)
            values = self._array.fetch(region).transpose(self._order)
            return np.array(values, order="C").reshape(-1, self._antennas)


Vectors = Array | VectorsOnDisk


def find_repeats(prints: Array) -> Array:
    """Return a row (UE, the first UE with the same channel) for each UE that repeats an earlier one."""
    _, firsts, kinds = np.unique(prints, return_index=True, return_inverse=True)
    originals = firsts[kinds]
    copies = np.flatnonzero((originals != np.arange(len(prints))) & (prints != 0))
    return np.stack([copies, originals[copies]], axis=1)
