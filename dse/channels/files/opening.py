"""From a path to checked channels: format, variable, axes, limits, values."""

import hashlib
import logging
import math
from dataclasses import replace
from pathlib import Path
from textwrap import shorten

import numpy as np

from dse.channels.files.band import open_band
from dse.channels.files.channel_file import ChannelFile
from dse.channels.files.contents import EMPTY, NOT_NUMERIC, UNEQUAL, Contents
from dse.channels.files.doubts import doubts_about_users
from dse.channels.files.formats import blaming, list_contents
from dse.channels.files.layout import Layout
from dse.channels.files.options import ReadingOptions
from dse.channels.files.remarks import WARNING
from dse.channels.files.stored import Array, StoredArray, shape_text, size_text
from dse.channels.files.variables import choose_variable
from dse.channels.files.vectors import VectorsOnDisk, file_version, find_repeats, require_unchanged
from dse.errors import InputError
from dse.limits import MAX_ANTENNAS, MAX_CHANNEL_FILE_BYTES, MAX_IN_MEMORY_BYTES
from dse.scenario.carrier import OFDMSettings
from dse.scenario.channel import BandOrder

# Channels up to this size are kept in memory, and larger ones are read as they are needed.
RESIDENT_BYTES = 2**28
# Each UE keeps one byte of the all-zero mask, and eight for its drop's count or its place in a shuffle.
_MAX_FILE_USERS = MAX_IN_MEMORY_BYTES // 16
_log = logging.getLogger(__name__)


def open_channel_file(
    path: str | Path,
    *,
    variable: str | None = None,
    axes: str | None = None,
    antennas: int | None = None,
    require_antennas: bool = False,
    shuffle_users: bool = False,
    warn: bool = True,
    ofdm: OFDMSettings | None = None,
    tap_rate_hz: float | None = None,
    band_order: BandOrder | None = None,
    moving: bool = False,
) -> ChannelFile:
    """Open a MAT, NumPy, HDF5 or PyTorch file of channels and check all its values.

    Args:
        path: The file. Its format is told from its content.
        variable: The array's name, or "REAL,IMAG" for two arrays. Needed where several could be meant.
        axes: Names for the axes, such as "drops,antennas,users", or "sionna", "deepmimo" or "quadriga".
            Needed where more than one reading is sensible.
        antennas: The number of antennas expected. It only helps to infer the axes; the file may differ.
        require_antennas: The file must have that many, as with `--antennas`. This settles the antenna axis.
        shuffle_users: Group each drop's UEs in a random order, which is the same everywhere.
        warn: Log the file's `warnings`.
        ofdm: A scenario's, for `read_wideband`. The file must then have paths with delays, taps or subcarriers.
        tap_rate_hz: With `ofdm`, the rate of the file's taps. Without it, they are one sample of the FFT apart.
        band_order: With `ofdm`, "ascending", or "fft" for subcarriers with DC first and taps that wrap around.
        moving: The UEs will move, so the file must have paths, which are kept apart on a flat link too.

    Raises:
        InputError: The file cannot be used, or could be read in more than one way.
    """
    options = ReadingOptions(axes, antennas, require_antennas, ofdm, tap_rate_hz, band_order, moving)
    path = Path(path)
    with blaming(path):
        file = _open(path, variable, options, shuffle_users)
    doubts = [WARNING + doubt for doubt in doubts_about_users(file, wideband=options.is_wideband or moving)]
    file = replace(file, _remarks=(*file._remarks, *doubts))
    if warn:
        for warning in file.warnings:
            _log.warning("Channel file %s: %s", path, warning)  # this shows without any logging set-up
    return file


def _open(path: Path, variable: str | None, options: ReadingOptions, shuffle_users: bool) -> ChannelFile:
    location = path.expanduser().absolute()  # so that later reads do not depend on the working directory
    version = file_version(location)
    contents = list_contents(location)
    variable, stored = choose_variable(contents, variable)
    layout = Layout(stored, contents, options)
    if options.require_antennas and layout.antennas != options.antennas:
        raise InputError(
            f"antennas = {options.antennas} was asked for, but read as {layout.axes} it has {layout.antennas}. "
            "Remove that setting, or check --axes."
        )
    _require_within_limits(stored, layout)

    on_disk = VectorsOnDisk(location, version, layout)
    fingerprints = on_disk.fingerprints()
    nonzero = (fingerprints != 0).reshape(layout.drops, -1)
    if not nonzero.any():
        raise InputError(f"every channel in '{variable}' is all zero. Check the code that saved it.")
    vectors = on_disk.load() if on_disk.nbytes <= RESIDENT_BYTES else on_disk
    band = open_band(layout, vectors, options)
    with location.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    require_unchanged(location, version)

    remarks = [_origin(contents, variable, stored), *layout.remarks]
    if band:
        remarks += band.remarks
    return ChannelFile(
        path=path,
        variable=variable,
        axes=layout.axes,
        digest=digest,
        drops=layout.drops,
        antennas=layout.antennas,
        users=layout.users,
        users_by_drop=nonzero.sum(axis=1),
        repeats=find_repeats(fingerprints),
        _shuffle=_fixed_shuffle(layout.users) if shuffle_users else None,
        _nonzero=nonzero,
        _vectors=vectors,
        _remarks=tuple(remarks),
        _band=band,
    )


def _fixed_shuffle(users: int) -> Array:
    # NumPy promises that this generator's stream never changes.
    return np.random.RandomState(0).permutation(users)


def _origin(contents: Contents, variable: str, stored: StoredArray) -> str:
    origin = f"{contents.format}, variable '{variable}', {shape_text(stored.shape)}, {stored.dtype.name}."
    if stored.stacked_axes:
        origin += f" Its members are stacked along the {'last' if contents.from_matlab else 'first'} axes."
    unread = [name for name, why in contents.unusable.items() if why not in (EMPTY, NOT_NUMERIC, UNEQUAL)]
    if unread:
        origin += f" Passed over, since they cannot be read: {shorten(', '.join(unread), 80)}."
    return origin


def _require_within_limits(stored: StoredArray, layout: Layout) -> None:
    if layout.antennas > MAX_ANTENNAS:
        raise InputError(
            f"read as {layout.axes}, it has {layout.antennas} antennas, past the limit of {MAX_ANTENNAS}. Check --axes."
        )
    users = layout.drops * layout.users
    unpacked_bytes = math.prod(stored.shape) * stored.dtype.itemsize
    if users > _MAX_FILE_USERS or unpacked_bytes > MAX_CHANNEL_FILE_BYTES:
        raise InputError(
            f"it holds {users:,} UEs in {size_text(unpacked_bytes)}, past the limit of {_MAX_FILE_USERS:,} "
            f"UEs or {size_text(MAX_CHANNEL_FILE_BYTES)}. Save fewer drops."
        )
