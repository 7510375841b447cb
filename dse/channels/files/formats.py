"""Tell a file's format from its first bytes, and list what it holds."""

import re
import stat
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from dse.channels.files.contents import Contents
from dse.channels.files.hdf5 import read_hdf5
from dse.channels.files.readers import PICKLED, read_mat5, read_npy, read_npz, read_torch
from dse.channels.files.stored import size_text
from dse.errors import InputError
from dse.limits import MAX_CHANNEL_FILE_BYTES

_FORMATS = "MAT (v5, v7, v7.3), .npy, .npz, HDF5 or .pt"
_HEADER_BYTES = 128
_LONGEST_DETAIL = 160
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_MAT5_VERSION_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
_LEGACY_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_RESAVE = "which is not read. Load it in MATLAB or Octave, and save it with `save -v7`."
_NOT_READ = {
    b"version https://git-lfs": "it is a Git LFS pointer, not the data. Run `git lfs pull` in its repository.",
    b"# Created by Octave": f"it is in Octave's text format, {_RESAVE}",
    b"Octave-1-": f"it is in Octave's binary format, {_RESAVE}",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it first.",
    b"\x80": f"it is a Python pickle: {PICKLED}.",
}
_CAUSES: dict[type | tuple[type, ...], str] = {
    (FileNotFoundError, NotADirectoryError): "it does not exist. Check the path.",
    PermissionError: "permission denied. Make it readable.",
    BlockingIOError: "another program has it locked. Close it there.",
    MemoryError: "it does not fit in memory. Save it as .npy, HDF5 or MAT v7.3.",
}


def list_contents(path: Path) -> Contents:
    """Return the file's arrays by name, or raise `InputError` with the reason why it is not read."""
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"it is a directory. Name one file: {_FORMATS}.")
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is a pipe or a device. Save the channels to a regular file.")
    if status.st_size == 0:
        raise InputError("it is empty (0 bytes). Copy or save it again.")
    if status.st_size > MAX_CHANNEL_FILE_BYTES:
        raise InputError(
            f"it has {size_text(status.st_size)}, past the limit of {size_text(MAX_CHANNEL_FILE_BYTES)}. "
            "Save fewer drops."
        )
    return _read(path)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into one `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Channel file {path}: {error}") from None
    except Exception as error:  # the format libraries raise a dozen unrelated types on damaged input
        raise InputError(f"Channel file {path}: {_cause_of(error)}") from error


def _cause_of(error: Exception) -> str:
    for kinds, cause in _CAUSES.items():
        if isinstance(error, kinds):
            return cause
    first_line = str(error).partition("\n")[0]
    detail = first_line[:_LONGEST_DETAIL] or type(error).__name__
    return f"it is truncated or damaged ({detail}). Copy or save it again."


def _read(path: Path) -> Contents:
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
    if header.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if header.startswith(b"MATLAB 7.3"):
        return read_hdf5(path, from_matlab=True)
    if header.startswith(b"MATLAB 5") or header[-4:] in _MAT5_VERSION_MARKS:
        return read_mat5(path)
    if header.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            from_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return read_torch(path) if from_torch else read_npz(path)
    if header.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return read_hdf5(path)
    if header.startswith(b"\x80") and _LEGACY_TORCH_MAGIC in header:
        return read_torch(path, legacy=True)
    raise InputError(_why_not_read(header))


def _why_not_read(header: bytes) -> str:
    for start, cause in _NOT_READ.items():
        if header.startswith(start):
            return cause
    if _is_mat4(header):
        return f"it is a MAT v4 file, {_RESAVE}"
    if _is_text(header):
        return (
            "it is text, such as CSV, which is not read. Load it, and save the complex array with numpy.save in "
            "Python or with `save -v7` in MATLAB or Octave."
        )
    return f"its format is unknown, or its header is truncated. Save the channels as {_FORMATS}."


def _is_text(header: bytes) -> bool:
    if header.startswith(_UTF16_MARKS):
        return True
    has_a_line = b"\n" in header or len(header) == _HEADER_BYTES
    has_control_codes = re.search(rb"[\x00-\x08\x0e-\x1f]", header)
    return has_a_line and not has_control_codes


def _is_mat4(header: bytes) -> bool:
    """MAT v4 has no signature, so this checks that its first five numbers are plausible."""
    if len(header) < struct.calcsize("<5I"):
        return False
    for byte_order in "<>":
        type_code, _rows, _columns, is_complex, name_length = struct.unpack_from(f"{byte_order}5I", header)
        if type_code < 5000 and is_complex < 2 and 1 < name_length < 65:
            return True
    return False
