"""List the arrays in HDF5 files, among them MATLAB's and Octave's, without following links to other files."""

import re
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from dse.channels.files.contents import EMPTY, MATLAB_OBJECT, NOT_NUMERIC, Cells, Contents, Node
from dse.channels.files.stored import Array, Region, StoredArray
from dse.errors import InputError

_EXTERNAL = "stored in another file, which is not followed; name that file instead"
_OCTAVE_MARK = "OCTAVE_NEW_FORMAT"


def read_hdf5(path: Path, *, from_matlab: bool = False) -> Contents:
    with _open(path) as file:
        if from_matlab or _is_octaves(file):
            root = _Tree(path, from_matlab=True).node(file)
            return Contents("MAT v7.3" if from_matlab else "Octave's HDF5", root, from_matlab=True)
        root = _Tree(path, from_matlab=False).node(file)
        return Contents("HDF5", root, separator="/")


def _is_octaves(file: h5py.File) -> bool:
    local_names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
    return any(_OCTAVE_MARK in file[name].attrs for name in local_names)


def _open(path: Path) -> h5py.File:
    # With a lock first: it shows a writer at work, and HDF5 refuses to mix both ways within one process.
    for locking in (None, False):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            is_about_locks = re.search(r"unable to lock|locking (flag|disabled)", str(error))
            is_locked_by_another = isinstance(error, BlockingIOError)
            if is_locked_by_another or not is_about_locks:
                raise
    raise InputError("its file system has no locks. Set HDF5_USE_FILE_LOCKING=FALSE, or copy it to a local disk.")


@dataclass(frozen=True)
class _Tree:
    """Turns the groups and datasets of one file into nodes."""

    path: Path
    from_matlab: bool

    def node(self, item: h5py.HLObject, parents: tuple[h5py.HLObject, ...] = ()) -> Node:
        if item in parents:
            return "a link to its own group"
        parents = (*parents, item)
        if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
            return MATLAB_OBJECT
        if isinstance(item, h5py.Dataset):
            return self._dataset(item, parents)
        if not isinstance(item, h5py.Group):
            return NOT_NUMERIC
        # MATLAB keeps the insides of cells and objects under names that start with "#".
        names = [name for name in item if not (self.from_matlab and name.startswith("#"))]
        members = {name: self._member(item, name, parents) for name in names}
        if _OCTAVE_MARK in item.attrs:
            return _octave_value(item, members["value"])
        return members

    def _member(self, group: h5py.Group, name: str, parents: tuple[h5py.HLObject, ...]) -> Node:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            return f"a link; name its target, {link.path}"
        if isinstance(link, h5py.ExternalLink):
            return _EXTERNAL
        return self.node(group[name], parents)

    def _dataset(self, dataset: h5py.Dataset, parents: tuple[h5py.HLObject, ...]) -> Node:
        if dataset.external or dataset.is_virtual:
            return _EXTERNAL
        if dataset.shape is None or dataset.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in dataset.attrs:
            return EMPTY
        if dataset.attrs.get("MATLAB_class") in (b"char", b"logical"):
            return NOT_NUMERIC
        if self.from_matlab and h5py.check_ref_dtype(dataset.dtype):
            return self._cells(dataset, parents)
        return self._array(dataset)

    def _cells(self, dataset: h5py.Dataset, parents: tuple[h5py.HLObject, ...]) -> Cells:
        """MATLAB stores a cell array as references to its members."""
        references = dataset[()].T
        file = dataset.file
        members = [self.node(file[reference], parents) if reference else EMPTY for reference in references.flat]
        return Cells(references.shape, members)

    def _array(self, dataset: h5py.Dataset) -> StoredArray:
        reference = dataset.ref
        order = -1 if self.from_matlab else 1  # MATLAB's axes are stored in reverse

        def fetch(region: Region) -> Array:
            # A handle kept open would lock the file against its owner, and would not survive a fork.
            with _open(self.path) as file:
                values = np.asarray(file[reference][region[::order]])
            return values.T if self.from_matlab else values

        return StoredArray(dataset.shape[::order], dataset.dtype, fetch, column_major=self.from_matlab)


def _octave_value(variable: h5py.Group, value: Node) -> Node:
    """Octave wraps each variable in a group of its "type" and its "value"."""
    kind = np.asarray(variable["type"][()]).astype("S").item()
    if re.search(b"string|bool|sparse|range|function", kind):
        return NOT_NUMERIC
    if kind == b"cell" and isinstance(value, dict):
        return _octave_cells(value)
    return value


def _octave_cells(entries: dict[str, Node]) -> Node:
    """A cell array has its shape in "dims", and its members in "_0", "_1" and so on, in column-major order."""
    dims = entries.pop("dims")
    if not isinstance(dims, StoredArray):
        return entries
    names = sorted(entries, key=lambda name: int(name.lstrip("_")))
    numbers = np.arange(len(names)).reshape(dims.fetch_all()).T
    return Cells(numbers.shape, [entries[names[number]] for number in numbers.flat])
