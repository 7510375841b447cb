"""The forms in which channels are saved. Each takes a complex [drops, antennas, users] array and a folder.

Some forms round to single precision, so give values that complex64 holds exactly. The DeepMIMO forms have no
drops: they give the same realizations when the load divides the UEs per drop. The Sionna and QuaDRiGa
shorthands need more antennas than UEs.
"""

from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import torch

PYTHON_ORDER = "drops,antennas,users"
MATLAB_ORDER = "antennas,users,drops"


def save_npy(path, array):
    with path.open("wb") as stream:
        np.save(stream, array)


def save_npz(path, variables):
    np.savez_compressed(path, **variables)


def save_mat7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            stored = _compound(array.T, "real", "imag") if np.iscomplexobj(array) else array.T
            dataset = file.create_dataset(name, data=stored, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if array.real.itemsize == 4 else "double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_mat73_cells(path, cells):
    """A cell array `H`, which v7.3 stores as references to its members."""
    save_mat73(path, {f"#refs#/{number}": member for number, member in enumerate(cells.flat)})
    with h5py.File(path, "r+") as file:
        references = np.array([file[f"#refs#/{number}"].ref for number in range(cells.size)], h5py.ref_dtype)
        file["H"] = references.reshape(cells.shape).T
        file["H"].attrs["MATLAB_class"] = np.bytes_("cell")


def save_octave_hdf5(path, variables):
    def write(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, str):
            kind, group["value"] = "string", np.frombuffer(value.encode(), np.int8)[:, None]
        elif isinstance(value, dict):
            kind = "scalar struct"
            for key, member in value.items():
                write(group.require_group("value"), key, member)
        elif value.dtype.hasobject:
            kind, group["value/dims"] = "cell", value.shape[::-1]
            for number, member in enumerate(value.T.flat):
                write(group["value"], f"_{number}", member)
        else:
            kind, group["value"] = "complex matrix", _compound(value.T, "real", "imag")
        group["type"] = np.bytes_(kind)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            write(file, name, value)


def cell_array(members, shape=(1, -1)):
    cells = np.empty(len(members), object)
    for number, member in enumerate(members):
        cells[number] = member
    return cells.reshape(shape)


def _struct_array(channels):
    structs = np.empty((len(channels), 1), [("H", object), ("position", object), ("label", object)])
    for number, drop in enumerate(channels):
        structs[number, 0] = drop, np.full((2, drop.shape[1]), number), "drop" * number
    return structs


def _split_into_paths(channels):
    """Add a last axis of three paths whose sum is exact, and of which the first is zero for some UEs."""
    first = channels * (np.arange(channels.shape[2]) % 2)
    return np.stack([first, 2 * (channels - first), first - channels], axis=-1)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_torch(path, value):
    torch.save(value, path)


def save_legacy_torch(path, value):
    torch.save(value, path, _use_new_zipfile_serialization=False)


def _compound(array, real, imaginary):
    return np.rec.fromarrays([array.real, array.imag], names=[real, imaginary])


def _apart(array, real, imaginary):
    return {real: array.real, imaginary: array.imag}


def _matlab(channels):
    return channels.transpose(1, 2, 0)


def _single(channels):
    return channels.astype(np.complex64)


def _widened(array, axis, length):
    """Add an axis whose index 0 is the array; the others differ from it by more than a phase."""
    return np.stack([np.roll(array, shift) for shift in range(length)], axis=axis)


def _sionna_uplink(channels):
    return _widened(_widened(channels[:, None, :, :, None], -1, 2), -1, 3)


def _sionna_downlink(channels):
    return channels.transpose(0, 2, 1)[:, :, None, None, :, None, None]


def _deepmimo(channels):
    users = channels.transpose(0, 2, 1).reshape(-1, 1, channels.shape[1])
    with_blocked_users = np.insert(users, [0, len(users) // 2, len(users)], 0, axis=0)
    return _widened(with_blocked_users, -1, 2)


def _form(file_name, save, arrange, **options):
    def write(channels, folder):
        path = folder / file_name
        save(path, arrange(channels))
        return path, dict(options)

    return write


def _python_form(file_name, save, arrange, **options):
    return _form(file_name, save, arrange, axes=PYTHON_ORDER, **options)


def _matlab_form(file_name, save, arrange, **options):
    return _form(file_name, save, lambda h: arrange(_matlab(h)), axes=MATLAB_ORDER, **options)


FORMS: dict[str, Callable[[np.ndarray, Path], tuple[Path, dict]]] = {
    "npy": _python_form("plain.npy", save_npy, lambda h: h),
    "npy_single": _python_form("single.npy", save_npy, _single),
    "npy_fortran": _python_form("fortran.npy", save_npy, np.asfortranarray),
    "npy_big_endian": _python_form("big_endian.npy", save_npy, lambda h: h.astype(">c16")),
    "npy_wrong_suffix": _python_form("really_npy.mat", save_npy, lambda h: h),
    "npy_parts_first": _form(
        "parts_first.npy", save_npy, lambda h: np.stack([h.real, h.imag]), axes=f"parts,{PYTHON_ORDER}"
    ),
    "npy_drops_in_the_middle": _form(
        "middle.npy", save_npy, lambda h: h.transpose(2, 0, 1), axes="users,drops,antennas"
    ),
    "npz": _python_form("plain.npz", save_npz, lambda h: {"chan": h, "carrier": 60e9, "notes": {"a": 1}}),
    "npz_several": _python_form("several.npz", save_npz, lambda h: {"est": h + 1, "H": h}, variable="H"),
    "npz_apart": _python_form("apart.npz", save_npz, lambda h: _apart(h, "H_re", "H_im")),
    "npz_apart_named": _python_form("named.npz", save_npz, lambda h: _apart(h, "b", "a"), variable="b,a"),
    "mat5": _matlab_form("v5.mat", scipy.io.savemat, lambda h: {"H": h, "fc": 60e9, "scenario": "UMi"}),
    "mat7_single": _matlab_form("v7.mat", save_mat7, lambda h: {"Hall": _single(h)}),
    "mat7_apart": _matlab_form("v7_apart.mat", save_mat7, lambda h: _apart(h, "Hr", "Hi")),
    "mat7_struct": _matlab_form("v7_struct.mat", save_mat7, lambda h: {"par": {"H": h, "B": len(h)}}),
    "mat73": _matlab_form("v73.mat", save_mat73, lambda h: {"H": h, "fc": np.array([[60e9]])}),
    "mat73_single": _matlab_form("v73_single.mat", save_mat73, lambda h: {"par/H": _single(h)}),
    "mat73_apart": _matlab_form("v73_apart.mat", save_mat73, lambda h: _apart(h, "realH", "imagH")),
    "mat7_cells": _form("cells.mat", save_mat7, lambda h: {"H": cell_array(h)}, axes=MATLAB_ORDER),
    "mat7_struct_array": _form("structs.mat", save_mat7, lambda h: {"drop": _struct_array(h)}, axes=MATLAB_ORDER),
    "mat73_cells": _form("v73_cells.mat", save_mat73_cells, cell_array, axes=MATLAB_ORDER),
    "octave": _matlab_form("octave.mat", save_octave_hdf5, lambda h: {"par": {"H": h}, "note": "UMi"}),
    "pt_list": _python_form("list.pt", save_torch, lambda h: list(torch.tensor(h))),
    "npy_paths": _form("paths.npy", save_npy, _split_into_paths, axes=f"{PYTHON_ORDER},paths"),
    "hdf5": _python_form("plain.h5", save_hdf5, lambda h: {"run/channels": h}),
    "hdf5_compound": _python_form("compound.h5", save_hdf5, lambda h: {"H": _compound(h, "Re", "Im")}),
    "hdf5_apart": _python_form("apart.h5", save_hdf5, lambda h: _apart(h, "H/real", "H/imag")),
    "pt": _python_form("plain.pt", save_torch, lambda h: torch.tensor(h, requires_grad=True)),
    "pt_dict": _python_form("dict.pt", save_torch, lambda h: {"H": torch.tensor(_single(h)), "seed": 1}),
    "pt_lazy_conjugate": _python_form("conjugate.pt", save_torch, lambda h: torch.tensor(h.conj()).conj()),
    "pt_legacy": _python_form("legacy.pt", save_legacy_torch, torch.tensor),
    "pt_parts_last": _form(
        "parts_last.pt", save_torch, lambda h: torch.view_as_real(torch.tensor(h)), axes=f"{PYTHON_ORDER},parts"
    ),
    "sionna_uplink": _form("sionna_uplink.npy", save_npy, _sionna_uplink, axes="sionna"),
    "sionna_downlink": _form("sionna_downlink.npy", save_npy, _sionna_downlink, axes="sionna"),
    "deepmimo": _form("deepmimo.npy", save_npy, _deepmimo, axes="deepmimo"),
    "quadriga_uplink": _form(
        "quadriga_uplink.mat", save_mat73, lambda h: {"H": _widened(_matlab(h), 2, 3)}, axes="quadriga"
    ),
    "quadriga_downlink": _form("quadriga_downlink.mat", save_mat7, lambda h: {"H": h.T[:, :, None]}, axes="quadriga"),
}


def plane_wave_channels(drops, antennas, users, seed=0):
    """A strong path and some scatter for each UE, rounded to single precision."""
    rng = np.random.default_rng(seed)
    sine, phase = rng.uniform(-1, 1, (2, drops, 1, users))
    direct = np.exp(1j * np.pi * (sine * np.arange(antennas)[:, None] + phase))
    return _single(direct + 0.1 * rayleigh_channels(drops, antennas, users, seed + 1)).astype(complex)


def rayleigh_channels(drops, antennas, users, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, drops, antennas, users), np.float32)
    return (real + 1j * imaginary).astype(complex)
