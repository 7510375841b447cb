"""List the arrays in NumPy, MAT v5/v7 and PyTorch files. Nothing here runs code from a file."""

import io
import math
import pickle
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy.io
import torch

from dse.channels.files.contents import MATLAB_OBJECT, NOT_NUMERIC, Cells, Contents, Node
from dse.channels.files.stored import Array, Region, StoredArray, require_loadable
from dse.errors import InputError

PICKLED = (
    "pickled Python objects, which could run code when loaded; save the arrays themselves, "
    "as in numpy.savez(path, H=H) or, for Sionna's tuple, numpy.savez(path, a=a, tau=tau)"
)
_MAT5_HEADER_BYTES = 128
_MAT5_VARIABLE_TAGS = (14, 15)  # a matrix, and a compressed one
_BYTES_BY_MATLAB_CLASS = {"double": 8, "single": 4}
_TYPES_THAT_NUMPY_LACKS = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def read_npy(path: Path) -> Contents:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        raise InputError(f"it holds {PICKLED}.") from None
    return Contents("NumPy .npy", StoredArray.of(values))


def read_npz(path: Path) -> Contents:
    format_name = "NumPy .npz"
    members: dict[str, Node] = {}
    with np.load(path, allow_pickle=False) as archive:
        require_loadable(sum(member.file_size for member in archive.zip.infolist()), format_name)
        for name in archive.files:
            try:
                members[name] = StoredArray.of(np.asarray(archive[name]))
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                members[name] = PICKLED
    return Contents(format_name, members)


def read_mat5(path: Path) -> Contents:
    format_name = "MAT v5/v7"
    require_loadable(path.stat().st_size, format_name)
    members: dict[str, Node] = {}
    unpacked_bytes = 0
    for stream in _mat5_variables(path):
        try:
            ((name, shape, matlab_class),) = scipy.io.whosmat(stream)
        except TypeError:  # a string, a date or a table has no shape, and SciPy does not read its name
            members["(an object)"] = MATLAB_OBJECT
            continue
        if name.startswith("__"):  # the insides of objects
            continue
        # The directory does not say which variables are complex, so this is a lower bound.
        unpacked_bytes += math.prod(shape) * _BYTES_BY_MATLAB_CLASS.get(matlab_class, 0)
        require_loadable(unpacked_bytes, format_name)
        members[name] = _matlab_node(scipy.io.loadmat(stream)[name])
    return Contents(format_name, members, from_matlab=True)


def _mat5_variables(path: Path) -> Iterator[io.BytesIO]:
    """Yield each variable as a file of its own, so that one that SciPy cannot describe does not hide the others."""
    with path.open("rb") as stream:
        header = stream.read(_MAT5_HEADER_BYTES)
        size = path.stat().st_size
        tag_format = "<2I" if header.endswith(b"IM") else ">2I"  # the header ends with a mark of the byte order
        while tag := stream.read(8):
            kind, length = struct.unpack(tag_format, tag)
            if kind not in _MAT5_VARIABLE_TAGS or stream.tell() + length > size:
                raise ValueError("a variable is incomplete")
            yield io.BytesIO(header + tag + stream.read(length))


def _matlab_node(value: object) -> Node:
    if type(value) is not np.ndarray:
        return MATLAB_OBJECT
    if value.dtype.names:
        return Cells(value.shape, [_matlab_struct(item) for item in value.flat])
    if value.dtype.hasobject:
        return Cells(value.shape, [_matlab_node(item) for item in value.flat])
    return StoredArray.of(value)


def _matlab_struct(record: np.void) -> Node:
    return {name: _matlab_node(record[name]) for name in record.dtype.names or ()}


def read_torch(path: Path, *, legacy: bool = False) -> Contents:
    if legacy:
        require_loadable(path.stat().st_size, "PyTorch's legacy format")
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=not legacy)
    except pickle.UnpicklingError:
        raise InputError(
            f"it is truncated, or holds {PICKLED}. torch.save is safe for tensors, and dicts or tuples of them."
        ) from None
    return Contents("PyTorch .pt", _torch_node(saved))


def _torch_node(value: object) -> Node:
    if isinstance(value, Mapping):
        return {str(key): _torch_node(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return Cells((len(value),), [_torch_node(member) for member in value])
    if isinstance(value, torch.Tensor) and value.layout == torch.strided and not value.is_meta:
        return _stored_tensor(value.detach())
    return NOT_NUMERIC


def _stored_tensor(tensor: torch.Tensor) -> StoredArray:
    dtype = _TYPES_THAT_NUMPY_LACKS.get(tensor.dtype, tensor.dtype)

    def fetch(region: Region) -> Array:
        return tensor[region].to(dtype).numpy(force=True)

    nothing = fetch((slice(0),) * tensor.ndim)  # it has the type that NumPy gives the values
    return StoredArray(tuple(tensor.shape), nothing.dtype, fetch)
