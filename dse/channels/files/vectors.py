"""The UEs' channel vectors, numbered drop by drop, from memory or from the file."""

import math
from pathlib import Path
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from dse.channels.files.axes import ANTENNAS, DROPS, PATHS, PICKED, TAPS, USERS
from dse.channels.files.formats import blaming
from dse.channels.files.layout import Layout
from dse.channels.files.stored import Array, Region
from dse.errors import InputError


class Version(NamedTuple):
    size_bytes: int
    modified_ns: int


class FileIdentity(NamedTuple):
    """What differs once a path is rewritten or means another file, even one of the same size and date."""

    location: Path
    inode: int
    version: Version
    status_changed_ns: int


def file_version(path: Path) -> Version:
    status = path.stat()
    return Version(status.st_size, status.st_mtime_ns)


def file_identity(path: Path) -> FileIdentity:
    with blaming(path):
        location = path.expanduser().absolute()
        status = location.stat()
        return FileIdentity(location, status.st_ino, file_version(location), status.st_ctime_ns)


def require_unchanged(path: Path, version: Version) -> None:
    if file_version(path) != version:
        raise InputError("it changed while it was in use. Start again once it is completely written.")


class VectorsOnDisk:
    """Indexed like an array with a row for each UE, but reads only the rows asked for.

    A row holds the UE's antennas. With OFDM it holds those of each path, tap or subcarrier, one after another.
    """

    def __init__(self, path: Path, version: Version, layout: Layout) -> None:
        self._path = path
        self._version = version
        self._array = layout.array
        self._reading = layout.reading
        band_axes = [] if layout.band_axis is None else [layout.band_axis]
        # Paths and taps that were summed have one index left.
        self._picked_axes = [axis for axis in self._reading.positions(*PICKED, PATHS, TAPS) if axis not in band_axes]
        self._ue_axes = self._reading.positions(DROPS, USERS)
        self._row_axes = band_axes + self._reading.positions(ANTENNAS)
        self._order = self._picked_axes + self._ue_axes + self._row_axes
        self._row_length = math.prod(self._lengths(self._row_axes))
        self.nbytes = layout.drops * layout.users * self._row_length * self._array.dtype.itemsize

    def load(self) -> Array:
        """Return all rows, in memory that does not depend on the file."""
        return self._fetch({})

    def __getitem__(self, rows: Array) -> Array:
        if not self._ue_axes:
            return self.load()[rows]
        ue_shape = self._lengths(self._ue_axes)
        distinct, places = np.unique(rows, return_inverse=True)
        # Rows that are neighbours along the last UE axis are one read.
        follows_a_gap = np.diff(distinct, prepend=-2) != 1
        starts_the_axis = distinct % ue_shape[-1] == 0
        runs = np.split(distinct, np.flatnonzero(follows_a_gap | starts_the_axis))[1:]

        blocks = [np.empty((0, self._row_length), self._array.dtype)]
        for run in runs:
            firsts = np.unravel_index(run[0], ue_shape)
            lasts = np.unravel_index(run[-1], ue_shape)
            bounds = zip(self._ue_axes, firsts, lasts, strict=True)
            blocks.append(self._fetch({axis: slice(first, last + 1) for axis, first, last in bounds}))
        return np.concatenate(blocks)[places]

    def fingerprints(self) -> Array:
        """Check every stored value, and return a 64-bit hash of each row. It is 0 for an all-zero channel.

        The hash is a sum of the row's 32-bit words with random odd weights, so tiles may add to it in any order.
        """
        dtype = np.dtype(np.complex64 if self._array.dtype.itemsize == 8 else np.complex128)
        words_per_value = dtype.itemsize // 4
        weights_shape = (*self._lengths(self._row_axes), words_per_value)
        weights = np.random.default_rng(0).integers(2**64, size=weights_shape, dtype=np.uint64) | np.uint64(1)

        hashes = np.zeros(self._lengths(self._ue_axes), np.uint64)
        for region in self._array.tiles():
            values = self._array.fetch_finite(region)
            picks = self._picks_within(region)
            if picks is None:
                continue
            used = values.transpose(self._order)[picks]
            words = np.add(used, 0, dtype=dtype, order="C").view(np.uint32)  # adding zero turns −0.0 into 0.0
            words_by_ue = words.reshape(*used.shape[: hashes.ndim], -1)
            row_part = tuple(region[axis] for axis in self._row_axes)
            ues: tuple[slice | EllipsisType, ...] = (*(region[axis] for axis in self._ue_axes), ...)
            hashes[ues] += np.einsum("...w,w->...", words_by_ue, weights[row_part].ravel())
        return hashes.ravel()

    def _lengths(self, axes: list[int]) -> list[int]:
        return [self._array.shape[axis] for axis in axes]

    def _picks_within(self, region: Region) -> tuple[int, ...] | None:
        """The picked indices, counted from the region's corner, or None if it does not hold them."""
        picks = []
        for axis in self._picked_axes:
            pick = self._reading[axis].pick
            if not region[axis].start <= pick < region[axis].stop:
                return None
            picks.append(pick - region[axis].start)
        return tuple(picks)

    def _fetch(self, ue_cuts: dict[int, slice]) -> Array:
        region = [ue_cuts.get(axis, slice(None)) for axis in range(len(self._reading))]
        for axis in self._picked_axes:
            pick = self._reading[axis].pick
            region[axis] = slice(pick, pick + 1)
        with blaming(self._path):
            require_unchanged(self._path, self._version)
            values = self._array.fetch(tuple(region)).transpose(self._order)
            return np.array(values, order="C").reshape(-1, self._row_length)


Vectors = Array | VectorsOnDisk


def find_repeats(fingerprints: Array) -> Array:
    """Return a row (UE, the first UE with the same channel) for each UE that repeats an earlier one."""
    _, firsts, kinds = np.unique(fingerprints, return_index=True, return_inverse=True)
    originals = firsts[kinds]
    is_copy = originals != np.arange(len(fingerprints))
    copies = np.flatnonzero(is_copy & (fingerprints != 0))
    return np.stack([copies, originals[copies]], axis=1)
