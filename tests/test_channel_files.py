import hashlib
import io
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import FORMS, PYTHON_ORDER, plane_wave_channels, save_hdf5, save_mat7, save_npy, save_npz

from dse.channels.files import channel_file, contents, correlation, formats, open_channel_file, opening, stored
from dse.errors import InputError
from dse.report import channel_summary
from dse.report.channel_summary import beamspace_figure, gain_statistics

ONE_FORM_PER_FORMAT = ["npy", "npz", "mat5", "mat7_single", "mat73", "hdf5", "pt", "pt_legacy"]


@pytest.fixture
def channels():
    return plane_wave_channels(drops=5, antennas=16, users=6)


@pytest.fixture(params=["whole", "in_parts"])
def either_way(request, monkeypatch):
    if request.param == "in_parts":
        monkeypatch.setattr(opening, "RESIDENT_BYTES", 0)
        monkeypatch.setattr(stored, "TILE_ENTRIES", 70)
        monkeypatch.setattr(contents, "TILE_ENTRIES", 70)


def open_form(form, channels, folder):
    path, options = FORMS[form](channels, folder)
    return open_channel_file(path, **options)


def expected_realizations(channels, users):
    groups = []
    for drop in channels:
        kept = drop[:, drop.any(axis=0)]
        groups += [kept[:, start : start + users] for start in range(0, kept.shape[1] - users + 1, users)]
    return torch.tensor(np.array(groups))


def read_all(file, users):
    return file.read(users, range(file.count(users)))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_realizations(form, channels, tmp_path, either_way):
    file = open_form(form, channels, tmp_path)
    reopened = open_channel_file(file.path, variable=file.variable, axes=file.axes)
    for users in (1, 3, 6):
        expected = expected_realizations(channels, users)
        torch.testing.assert_close(read_all(file, users), expected, rtol=0, atol=0)
    assert torch.equal(read_all(reopened, 6), expected)


@pytest.mark.parametrize("form", ["npy", "mat73"])
def test_zero_users_are_dropped_before_grouping(form, channels, tmp_path, either_way):
    channels[0, :, 1] = channels[2] = channels[3, :, :3] = 0
    channels[1, :-1, 0] = 0
    file = open_form(form, channels, tmp_path)
    assert (file.drops, file.antennas, file.users, file.dropped_users) == (5, 16, 6, 10)
    assert "all-zero channel: 10" in file.describe()
    assert [file.count(users) for users in (1, 2, 4, 7)] == [20, 9, 3, 0]
    assert torch.equal(file.read(2, [8, 0, 5, 0]), expected_realizations(channels, 2)[[8, 0, 5, 0]])
    assert file.read(7, []).shape == (0, 16, 7)


@pytest.mark.parametrize("index", [-1, 5])
def test_realizations_outside_the_file_are_an_error(index, channels, tmp_path):
    with pytest.raises(IndexError):
        open_form("npy", channels, tmp_path).read(6, [index])


@pytest.mark.parametrize("gain", [1e-30, 1e-12, 1e6])
def test_gains_are_kept_in_single_precision(gain, channels, tmp_path):
    path, _ = FORMS["mat7_single"](gain * channels, tmp_path)
    file = open_channel_file(path)
    torch.testing.assert_close(read_all(file, 6), torch.tensor(gain * channels), rtol=1e-6, atol=0)


def test_description_and_digest(channels, tmp_path):
    file = open_form("quadriga_uplink", channels, tmp_path)
    for fact in ("MAT v7.3", "'H'", "16 x 6 x 3 x 5", "index 0 of the 3 along 'subcarriers'", "physical order"):
        assert fact in file.describe()
    assert file.digest == hashlib.sha256(file.path.read_bytes()).hexdigest()


@pytest.mark.parametrize("form", ["npy", "mat73", "pt"])
def test_copy_in_memory_outlives_the_file(form, channels, tmp_path, either_way):
    file = open_form(form, channels, tmp_path)
    copy = file.in_memory()
    file.path.write_bytes(b"gone")
    assert torch.equal(read_all(pickle.loads(pickle.dumps(copy)), 6), torch.tensor(channels))


def test_threads_share_a_file(channels, tmp_path, either_way):
    file = open_form("hdf5", channels, tmp_path)
    with ThreadPoolExecutor(4) as pool:
        matrices = list(pool.map(lambda index: file.read(1, [index]), range(30)))
    assert torch.equal(torch.cat(matrices), expected_realizations(channels, 1))


def test_a_file_that_changes_while_read_in_parts_is_refused(channels, tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "RESIDENT_BYTES", 0)
    file = open_form("npy", channels, tmp_path)
    save_npy(file.path, channels[:2])
    with pytest.raises(InputError, match="changed while"):
        file.read(6, [4])


@pytest.mark.parametrize("form", ["npy", "hdf5", "pt"])
def test_large_files_are_never_loaded_whole(form, tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(stored, "TILE_ENTRIES", 2**13)
    monkeypatch.setattr(correlation, "SAMPLE_ENTRIES", 2**12)
    channels = plane_wave_channels(128, 256, 16)
    path, options = FORMS[form](channels, tmp_path)
    tracemalloc.start()
    try:
        last = open_channel_file(path, **options).read(16, [127])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < channels.nbytes / 4
    assert torch.equal(last[0], torch.tensor(channels[127]))


@pytest.mark.parametrize("form", ["npy", "npz_apart", "mat73", "pt_parts_last"])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (complex(0, -np.inf), "infinity")])
def test_values_that_are_not_finite_are_refused(form, value, name, channels, tmp_path, monkeypatch):
    monkeypatch.setattr(correlation, "SAMPLE_ENTRIES", 8)
    monkeypatch.setattr(stored, "TILE_ENTRIES", 70)
    channels[4, 4, 4] = value
    with pytest.raises(InputError, match=rf"{name} at index \[4, 4, 4\]"):
        open_form(form, channels, tmp_path)


@pytest.mark.parametrize("form", ONE_FORM_PER_FORMAT)
@pytest.mark.parametrize("share", [0.003, 0.02, 0.5, 0.95])
def test_truncated_files_are_refused(form, share, channels, tmp_path):
    path, options = FORMS[form](channels, tmp_path)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content)) + 1])
    with pytest.raises(InputError, match=r"(is|be) truncated"):
        open_channel_file(path, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n", "Git LFS pointer"),
        (bytes(range(200)), "format is unknown"),
        (b"1.0,2.0\n3.0,4.0\n", r"it is text.*numpy\.save"),
        (b"0.25-1.5i," * 50, "it is text"),
        ("1+2j;3\n".encode("utf-16"), "it is text"),
        (b"Octave-1-L\0\1\0\0\0H", "Octave's binary format.*save -v7"),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"# Created by Octave 9\n", "save -v7"),
        (pickle.dumps([1j]), "Python pickle"),
    ],
)
def test_other_content_is_refused_by_name(content, message, tmp_path):
    (tmp_path / "H.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_channel_file(tmp_path / "H.mat")


@pytest.mark.parametrize(("name", "message"), [("absent.npy", "does not exist"), (".", "is a directory")])
def test_paths_without_a_file_are_refused(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        open_channel_file(tmp_path / name)


class TouchesWhenUnpickled:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("H.npy", lambda path, value: save_npy(path, np.array([value]))),
        ("H.npz", lambda path, value: save_npz(path, {"H": value})),
        ("H.pt", lambda path, value: torch.save(value, path)),
    ],
)
def test_objects_are_never_unpickled(name, save, tmp_path):
    save(tmp_path / name, TouchesWhenUnpickled(tmp_path / "marker"))
    with pytest.raises(InputError, match="pickled Python objects"):
        open_channel_file(tmp_path / name)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("variable", [None, "link", "raw", "virtual"])
def test_hdf5_references_to_other_files_are_not_followed(variable, channels, tmp_path):
    save_hdf5(tmp_path / "other.h5", {"H": channels})
    channels.tofile(tmp_path / "other.bin")
    layout = h5py.VirtualLayout(channels.shape, channels.dtype)
    layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "H", channels.shape)
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "H")
        file.create_dataset("raw", channels.shape, channels.dtype, external=tmp_path / "other.bin")
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(InputError, match="stored in another file"):
        open_channel_file(tmp_path / "H.h5", variable=variable, axes=PYTHON_ORDER)


@pytest.mark.parametrize(
    ("arrange", "variable", "message"),
    [
        (lambda h: {"H": h, "H_est": h}, None, r"(?s)--variable H .*--variable H_est"),
        (lambda h: {"H": h, "Gr": h.real, "Gi": h.imag}, None, "--variable Gr,Gi"),
        (lambda h: {"H_los": h}, "Hlos", "Did you mean 'H_los'"),
        (lambda h: {"H": abs(h)}, None, "is real"),
        (lambda h: {"a": h.real, "b": h.imag}, None, "--variable REAL,IMAG"),
        (lambda h: {"H_re": h.real, "H_im": h.imag}, "H_re", "--variable H_re,H_im"),
        (lambda h: {"a": h.real, "b": h.imag[1:]}, "a,b", "two real arrays of one shape"),
        (lambda h: {"H": 0 * h}, None, "is all zero"),
        (lambda h: {"H": h[:0]}, None, "H: empty"),
        (lambda h: {"H": np.array([h[0], h[1, 1:]], dtype=object)}, None, "cell or struct array"),
    ],
)
def test_wrong_variables_are_refused(arrange, variable, message, channels, tmp_path):
    save_mat7(tmp_path / "H.mat", arrange(channels))
    with pytest.raises(InputError, match=message):
        open_channel_file(tmp_path / "H.mat", variable=variable, axes=PYTHON_ORDER)


@pytest.mark.parametrize(
    ("module", "limit", "form"),
    [
        (formats, "MAX_CHANNEL_FILE_BYTES", "npy"),
        (opening, "MAX_ANTENNAS", "npy"),
        (stored, "MAX_IN_MEMORY_BYTES", "npz"),
        (stored, "MAX_IN_MEMORY_BYTES", "mat5"),
        (stored, "MAX_IN_MEMORY_BYTES", "pt_legacy"),
        (channel_file, "MAX_IN_MEMORY_BYTES", "npy"),
    ],
)
def test_limits_are_enforced(module, limit, form, channels, tmp_path, monkeypatch):
    monkeypatch.setattr(module, limit, 8)
    with pytest.raises(InputError, match=r"past the limit|read whole|sent to workers"):
        open_form(form, channels, tmp_path).in_memory()


def test_a_small_file_that_declares_a_huge_array_is_refused_at_once(tmp_path):
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file.create_dataset("H", (10**9, 256, 64), np.complex64, chunks=(1, 256, 64))
    with pytest.raises(InputError, match="past the limit"):
        open_channel_file(tmp_path / "H.h5", axes=PYTHON_ORDER)


@pytest.mark.parametrize("name", ["quadriga_umi_los.mat", "quadriga_umi_nlos.mat"])
def test_reference_files_and_parts_of_them_open_without_axes(name, reference_folder, tmp_path):
    reference = scipy.io.loadmat(reference_folder / name)["H"]
    file = open_channel_file(reference_folder / name, antennas=256)
    assert (file.antennas, file.users, file.drops, file.count(16)) == (256, 64, 80, 320)
    assert np.array_equal(file.read(16, [5])[0], reference[:, 16:32, 1])
    for antennas, users, drops in [(128, 16, 80), (64, 64, 64), (32, 64, 10), (256, 1, 3)]:
        scipy.io.savemat(tmp_path / name, {"H": reference[:antennas, :users, :drops]})
        assert open_channel_file(tmp_path / name, antennas=256).axes == "antennas,users,drops"


def test_statistics_of_known_channels(tmp_path):
    one_beam_each = np.fft.fft(np.eye(16))[:, :4] * [1, 0, 0.1, 0.01]
    text = gain_statistics(open_form("npy", np.stack([10 * one_beam_each, one_beam_each]), tmp_path))
    for fact in ("all 6 UEs", "min -40.0 dB", "median -10.0 dB", "max 20.0 dB", "median 40.0 dB", "1 of 16"):
        assert fact in text


def test_statistics_of_a_large_file_use_a_sample(channels, tmp_path, monkeypatch):
    monkeypatch.setattr(channel_summary, "_SAMPLE_ENTRIES", 10 * 16)
    assert "a sample of 10 of 30 UEs" in gain_statistics(open_form("deepmimo", channels, tmp_path))


def test_figure_shows_a_beam_at_its_angle_and_any_file_name(tmp_path):
    path = tmp_path / "$^{$.npy"
    save_npy(path, np.exp(1j * np.pi * 0.5 * np.arange(16)))
    figure = beamspace_figure(open_channel_file(path, axes="antennas"))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    image = figure.axes[0].images[0]
    left, right = image.get_extent()[:2]
    assert left + (image.get_array().argmax() + 0.5) * (right - left) / 16 == pytest.approx(0.5)
