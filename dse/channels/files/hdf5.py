"""List the arrays in HDF5 files, among them MAT v7.3, without following references to other files."""

from pathlib import Path

import h5py

from dse.channels.files.stored import NOT_NUMERIC, Array, Contents, Region, StoredArray

_EXTERNAL = "stored in another file, which is not followed; name that file instead"


def read_hdf5(path: Path) -> Contents:
    return _list_datasets(path, Contents("HDF5"))


def read_mat73(path: Path) -> Contents:
    return _list_datasets(path, Contents("MAT v7.3", from_matlab=True))


def _list_datasets(path: Path, contents: Contents) -> Contents:
    with h5py.File(path, "r") as file:
        links: list[tuple[str, object]] = []
        file.visititems_links(lambda location, link: links.append((location, link)))
        for location, link in links:
            if contents.from_matlab and location.startswith("#"):  # the insides of cells and objects
                continue
            name = location.replace("/", ".") if contents.from_matlab else location
            if isinstance(link, h5py.ExternalLink):
                contents.unusable[name] = _EXTERNAL
            elif isinstance(link, h5py.SoftLink):
                contents.unusable[name] = f"a link; name its target, {link.path}"
            elif isinstance(dataset := file[location], h5py.Dataset):
                if obstacle := _obstacle(dataset):
                    contents.unusable[name] = obstacle
                else:
                    contents.add(name, _stored_dataset(path, dataset, reverse=contents.from_matlab))
    return contents


def _obstacle(dataset: h5py.Dataset) -> str | None:
    if dataset.external or dataset.is_virtual:
        return _EXTERNAL
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return "empty"
    if dataset.attrs.get("MATLAB_class") in (b"char", b"logical"):
        return NOT_NUMERIC
    return None


def _stored_dataset(path: Path, dataset: h5py.Dataset, *, reverse: bool) -> StoredArray:
    location = dataset.name
    order = -1 if reverse else 1

    def fetch(region: Region) -> Array:
        # A handle kept open would lock the file against its owner, and would not survive a fork.
        with h5py.File(path, "r") as file:
            values = file[location][region[::order]]
        return values.T if reverse else values

    return StoredArray(dataset.shape[::order], dataset.dtype, fetch, column_major=reverse)
