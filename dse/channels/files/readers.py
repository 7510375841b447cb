"""List the arrays in NumPy, MAT v5/v7 and PyTorch files. Nothing here runs code from a file."""

import math
import pickle
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.io
import torch

from dse.channels.files.stored import NOT_NUMERIC, Array, Contents, Region, StoredArray, require_loadable
from dse.errors import InputError

# The name of the one array in a file that stores no names.
UNNAMED = "array"

_PICKLED = "pickled Python objects, which could run code when loaded"


def read_npy(path: Path) -> Contents:
    contents = Contents("NumPy .npy")
    try:
        contents.add_numpy(UNNAMED, np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        contents.unusable[UNNAMED] = _PICKLED
    return contents


def read_npz(path: Path) -> Contents:
    contents = Contents("NumPy .npz")
    with np.load(path, allow_pickle=False) as archive:
        require_loadable(sum(member.file_size for member in archive.zip.infolist()), contents.format)
        for name in archive.files:
            try:
                contents.add_numpy(name, np.asarray(archive[name]))
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                contents.unusable[name] = _PICKLED
    return contents


def read_mat5(path: Path) -> Contents:
    contents = Contents("MAT v5/v7", from_matlab=True)
    require_loadable(path.stat().st_size, contents.format)
    with path.open("rb") as stream:
        # The directory does not say which variables are complex, so this is a lower bound.
        unpacked_bytes = sum(
            math.prod(shape) * {"double": 8, "single": 4}.get(matlab_class, 0)
            for _, shape, matlab_class in scipy.io.whosmat(stream)
        )
        require_loadable(unpacked_bytes, contents.format)
        variables = scipy.io.loadmat(stream)
    for name, value in variables.items():
        if not name.startswith("__"):
            _add_matlab_value(contents, name, value)
    return contents


def _add_matlab_value(contents: Contents, name: str, value: object) -> None:
    if type(value) is not np.ndarray:
        contents.unusable[name] = "a MATLAB object or sparse matrix"
    elif value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            _add_matlab_value(contents, f"{name}.{member}", value[member].item())
    elif value.dtype.hasobject:
        contents.unusable[name] = "a cell or struct array; join its matrices with cat(3, ...)"
    else:
        contents.add_numpy(name, value)


def read_torch(path: Path, *, mmap: bool = True) -> Contents:
    contents = Contents("PyTorch .pt")
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
    except pickle.UnpicklingError:
        raise InputError(
            f"it is truncated, or holds {_PICKLED}. Save only a tensor or a dict of tensors; "
            "torch.from_numpy converts NumPy arrays."
        ) from None
    _add_torch_value(contents, "", saved)
    return contents


def read_legacy_torch(path: Path) -> Contents:
    require_loadable(path.stat().st_size, "PyTorch's legacy format")
    return read_torch(path, mmap=False)


def _add_torch_value(contents: Contents, name: str, value: object) -> None:
    if isinstance(value, Mapping):
        for key, member in value.items():
            _add_torch_value(contents, f"{name}.{key}" if name else str(key), member)
    elif isinstance(value, list | tuple):
        contents.unusable[name or UNNAMED] = "a list; join its tensors with torch.stack"
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided and not value.is_meta:
        contents.add(name or UNNAMED, _stored_tensor(value.detach()))
    else:
        contents.unusable[name or UNNAMED] = NOT_NUMERIC


def _stored_tensor(tensor: torch.Tensor) -> StoredArray:
    # NumPy has neither of these two types.
    dtype = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(tensor.dtype, tensor.dtype)

    def fetch(region: Region) -> Array:
        return tensor[region].to(dtype).numpy(force=True)

    return StoredArray(tuple(tensor.shape), fetch((slice(0),) * tensor.ndim).dtype, fetch)
