"""The UEs' channel vectors, numbered drop by drop, from memory or from the file."""

from pathlib import Path

import numpy as np

from dse.channels.files.axes import ANTENNAS, DROPS, PATHS, PICKED, USERS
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
    """Indexed like an array [UEs, antennas], but reads only the rows asked for."""

    def __init__(self, path: Path, version: Version, layout: Layout) -> None:
        self._path = path
        self._version = version
        self._layout = layout
        self._ue_axes = layout.reading.positions(DROPS, USERS)
        self._antennas = layout.antennas
        self.nbytes = layout.drops * layout.users * self._antennas * layout.array.dtype.itemsize

    def load(self) -> Array:
        """Return all rows, in memory that does not depend on the file."""
        return self._fetch({})

    def __getitem__(self, rows: Array) -> Array:
        if not self._ue_axes:
            return self.load()[rows]
        lengths = [self._layout.array.shape[axis] for axis in self._ue_axes]
        distinct, order = np.unique(rows, return_inverse=True)
        # Rows that are neighbours along the last UE axis are one read.
        starts = (np.diff(distinct, prepend=-2) != 1) | (distinct % lengths[-1] == 0)
        blocks = [np.empty((0, self._antennas), self._layout.array.dtype)]
        for run in np.split(distinct, np.flatnonzero(starts))[1:]:
            bounds = zip(self._ue_axes, np.unravel_index(run[[0, -1]], lengths), strict=True)
            blocks.append(self._fetch({axis: slice(first, last + 1) for axis, (first, last) in bounds}))
        return np.concatenate(blocks)[order]

    def _fetch(self, cuts: dict[int, slice]) -> Array:
        array, reading = self._layout.array, self._layout.reading
        region = tuple(
            slice(axis.pick, axis.pick + 1) if axis.name in PICKED else cuts.get(position, slice(None))
            for position, axis in enumerate(reading)
        )
        with blaming(self._path):
            require_unchanged(self._path, self._version)
            values = array.fetch(region).transpose(reading.positions(*PICKED, PATHS, DROPS, USERS, ANTENNAS))
            return np.array(values, order="C").reshape(-1, self._antennas)
