"""From a path to checked channels: format, variable, axes, limits, values."""

import hashlib
import math
from pathlib import Path

from dse.channels.files.axes import ANTENNAS, DROPS, USERS
from dse.channels.files.channel_file import ChannelFile
from dse.channels.files.formats import blaming, list_contents
from dse.channels.files.layout import Layout, resolve_layout
from dse.channels.files.scan import find_nonzero_users
from dse.channels.files.stored import shape_text, size_text
from dse.channels.files.variables import choose_variable
from dse.channels.files.vectors import VectorsOnDisk, file_version, require_unchanged
from dse.errors import InputError
from dse.limits import MAX_ANTENNAS, MAX_CHANNEL_FILE_BYTES, MAX_IN_MEMORY_BYTES

# Channels up to this size are kept in memory, and larger ones are read as they are needed.
RESIDENT_BYTES = 2**28
# Each UE takes one byte of the all-zero mask and at most eight for its drop's count.
_MAX_FILE_USERS = MAX_IN_MEMORY_BYTES // 16


def open_channel_file(
    path: str | Path, *, variable: str | None = None, axes: str | None = None, antennas: int | None = None
) -> ChannelFile:
    """Open a MAT, NumPy, HDF5 or PyTorch file of channels and check all its values.

    Args:
        path: The file. Its format is told from its content.
        variable: The array's name, or "REAL,IMAG" for two arrays. Needed where several could be meant.
        axes: Names for the axes, such as "drops,antennas,users", or "sionna", "deepmimo" or "quadriga".
            Needed where more than one reading is sensible.
        antennas: The number of antennas expected. It only helps to infer the axes; the file may differ.

    Raises:
        InputError: The file cannot be used, or could be read in more than one way.
    """
    path = Path(path)
    with blaming(path):
        # Absolute, so that later reads do not depend on the working directory.
        location = path.expanduser().absolute()
        version = file_version(location)
        contents = list_contents(location)
        variable, stored = choose_variable(contents, variable)
        layout = resolve_layout(stored, axes, expected_antennas=antennas, from_matlab=contents.from_matlab)
        _require_within_limits(layout)
        nonzero = find_nonzero_users(layout.array, layout.reading).reshape(layout.length(DROPS), -1)
        if not nonzero.any():
            raise InputError(f"every channel in '{variable}' is all zero. Check the code that saved it.")
        with location.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        require_unchanged(location, version)
    vectors = VectorsOnDisk(location, version, layout)
    origin = f"{contents.format}, variable '{variable}', {shape_text(stored.shape)}, {stored.dtype.name}."
    return ChannelFile(
        path=path,
        variable=variable,
        axes=layout.axes,
        digest=digest,
        drops=layout.length(DROPS),
        antennas=layout.length(ANTENNAS),
        users=layout.length(USERS),
        users_by_drop=nonzero.sum(axis=1),
        _nonzero=nonzero,
        _vectors=vectors.load() if vectors.nbytes <= RESIDENT_BYTES else vectors,
        _remarks=(origin, *layout.remarks),
    )


def _require_within_limits(layout: Layout) -> None:
    if layout.length(ANTENNAS) > MAX_ANTENNAS:
        raise InputError(
            f"read as {layout.axes}, it has {layout.length(ANTENNAS)} antennas, past the limit of "
            f"{MAX_ANTENNAS}. Check --axes."
        )
    users = layout.length(DROPS) * layout.length(USERS)
    unpacked_bytes = math.prod(layout.array.shape) * layout.array.dtype.itemsize
    if users > _MAX_FILE_USERS or unpacked_bytes > MAX_CHANNEL_FILE_BYTES:
        raise InputError(
            f"it holds {users:,} UEs in {size_text(unpacked_bytes)}, past the limit of {_MAX_FILE_USERS:,} "
            f"UEs or {size_text(MAX_CHANNEL_FILE_BYTES)}. Save fewer drops."
        )
