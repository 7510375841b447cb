"""Ordinary files that are easy to misread: each is read rightly, or comes with the warning that it needs."""

import errno
import pickle
import re
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import (
    MATLAB_ORDER,
    PYTHON_ORDER,
    cell_array,
    plane_wave_channels,
    rayleigh_channels,
    save_hdf5,
    save_mat7,
    save_mat73_cells,
    save_npy,
    save_octave_hdf5,
)

from dse import InputError, evaluate_designs, load_scenario
from dse.channels import draw_channels, open_channel_file
from dse.channels.sources import open_source

EVALUATE = ("evaluate", "--precision-db", 0.5, "--design", "4,4,24", "--channels")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "H.dat"


def by_path(drops=12, antennas=24, users=3, paths=7):
    """[drops, antennas, users, paths]"""
    return np.stack([plane_wave_channels(drops, antennas, users, 2 * seed) for seed in range(paths)], axis=-1)


def wideband(drops=12, antennas=24, users=3, subcarriers=10, longest_delay=0.05):
    """[drops, antennas, users, subcarriers]"""
    delays = np.random.default_rng(0).uniform(0, longest_delay, (drops, 1, users, 4, 1))
    return (by_path(drops, antennas, users, 4)[..., None] * np.exp(-2j * np.pi * delays * range(subcarriers))).sum(-2)


def street(users=300, antennas=24):
    """[users, antennas] of UEs in the order in which they stand."""
    return np.exp(1j * np.pi * np.linspace(-0.9, 0.9, users)[:, None] * (np.arange(antennas) + 300))


def matrices(file):
    return file.read(file.users, range(file.drops)).numpy()


def offers(text):
    return re.findall(r"--axes (\w+,[\w,]+)", str(text))


def matlab_object(name):
    """An element of MATLAB's opaque class, which has three names in place of a shape."""

    def tagged(kind, content):
        return struct.pack("<2I", kind, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")

    def array(matlab_class, *fields):
        return tagged(14, tagged(6, struct.pack("<2I", matlab_class, 0)) + b"".join(fields))

    handle = array(13, tagged(5, struct.pack("<2i", 1, 1)), tagged(1, b""), tagged(6, bytes(4)))
    return array(17, tagged(1, name), tagged(1, b"MCOS"), tagged(1, b"datetime"), handle)


@pytest.mark.filterwarnings("error")
def test_matlab_objects_are_passed_over(path):
    channels = plane_wave_channels(7, 24, 3)
    save_mat7(path, {"H": channels.transpose(1, 2, 0)})
    content = path.read_bytes()
    path.write_bytes(content[:128] + matlab_object(b"start") + content[128:] + matlab_object(b"stop"))
    file = open_channel_file(path)
    assert np.array_equal(matrices(file), channels)
    assert "Passed over" in file.describe()


def test_mat_v4_is_refused_by_name(path):
    scipy.io.savemat(path, {"H": plane_wave_channels(1, 8, 2)[0]}, format="4")
    with pytest.raises(InputError, match=r"MAT v4.*save -v7"):
        open_channel_file(path)


@pytest.mark.parametrize("grid", [(1, 12), (12, 1), (3, 4)])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "save",
    [save_mat73_cells, lambda path, H: save_mat7(path, {"H": H}), lambda path, H: save_octave_hdf5(path, {"H": H})],
)
def test_cells_are_drops_without_axes(save, transposed, grid, path):
    channels = plane_wave_channels(12, 24, 3)
    save(path, cell_array(channels.mT if transposed else channels, grid))
    file = open_channel_file(path, antennas=256)
    assert (file.variable, file.warnings) == ("H", ())
    assert np.array_equal(matrices(file), channels)


def test_an_empty_cell_is_left_out(path):
    channels = plane_wave_channels(3, 24, 2)
    save_mat7(path, {"H": cell_array([channels[0], np.zeros((0, 0)), channels[2]])})
    assert np.array_equal(open_channel_file(path).read(2, [0, 1]), channels[::2])


@pytest.mark.parametrize("last_users", [3, 2])
def test_a_steering_matrix_is_not_taken_in_place_of_cells(last_users, path):
    first, second, steering = plane_wave_channels(3, 24, 3)
    save_mat7(path, {"H": cell_array([first, second[:, :last_users]]), "A": steering})
    with pytest.raises(InputError, match=r"(?s)several variables.*--variable H.*--variable A"):
        open_channel_file(path)


def test_deepmimos_nested_cells_and_its_matlab_order(path):
    channels = wideband(1, users=30, subcarriers=40)[0]
    users = cell_array([{"channel": channels[None, :, user], "loc": np.ones(3)} for user in range(30)])
    save_mat7(path, {"dataset": cell_array([{"user": users}])})
    file = open_channel_file(path, axes="deepmimo")
    assert (file.variable, file.axes) == ("dataset.user.channel", "ue_antennas,antennas,subcarriers,users")
    assert np.array_equal(matrices(file)[0], channels[..., 0])


@pytest.mark.parametrize(
    "save",
    [
        lambda stream, a, tau: np.savez(stream, a=a, tau=tau),
        lambda stream, a, tau: np.savez(stream, a, tau),
        lambda stream, a, tau: torch.save((torch.tensor(a), torch.tensor(tau)), stream),
    ],
)
@pytest.mark.parametrize("drops", [None, 2, 12])
@pytest.mark.parametrize("axes", [None, "sionna"])
def test_sionnas_paths_are_summed_where_delays_lie_beside_them(save, drops, axes, path):
    paths = by_path(drops or 1)
    a, tau = paths[:, None, :, :, None, :, None], np.ones((len(paths), 1, 3, 7))
    with path.open("wb") as stream:
        save(stream, *((a, tau) if drops else (a[0], tau[0])))  # Sionna RT has no batch axis
    file = open_channel_file(path, axes=axes)
    assert np.allclose(matrices(file), paths.sum(-1))
    assert not file.warnings
    assert np.array_equal(matrices(open_channel_file(path, variable=file.variable, axes=file.axes)), matrices(file))


def test_delays_do_not_turn_symbols_into_paths(path):
    response = wideband(subcarriers=7)
    save_hdf5(path, {"h": response[:, None, :, :, None, :, None], "tau": np.ones((12, 1, 3, 7))})
    file = open_channel_file(path, axes="sionna")
    assert np.array_equal(matrices(file), response[..., 0])
    assert "is a guess" in file.warnings[0]


def test_a_pickled_tuple_is_refused_with_the_way_out(path):
    path.write_bytes(pickle.dumps((by_path(), np.ones(7))))
    with pytest.raises(InputError, match="a=a, tau=tau"):
        open_channel_file(path)


@pytest.mark.parametrize("count", [2, 7])
def test_paths_called_subcarriers_get_a_warning_that_sums_them(count, path, caplog):
    paths = by_path(1, users=40, paths=count)
    save_npy(path, paths.transpose(2, 0, 1, 3))
    (warning,) = open_channel_file(path, axes="deepmimo").warnings
    assert warning in caplog.text
    assert np.allclose(matrices(open_channel_file(path, axes=offers(warning)[0])), paths.sum(-1))
    save_npy(path, wideband(1, users=40, subcarriers=count).transpose(2, 0, 1, 3))
    assert not open_channel_file(path, axes="deepmimo").warnings


@pytest.mark.parametrize(("subcarriers", "longest_delay"), [(60, 0.05), (256, 0.2)])
def test_subcarriers_of_an_uncalibrated_array_are_a_guess_that_antennas_settles(subcarriers, longest_delay, path, dse):
    response = wideband(8, 24, 1, subcarriers, longest_delay)[:, :, 0]
    save_npy(path, response * np.exp(2j * np.pi * np.random.default_rng(1).random((24, 1))))
    (warning,) = (text for text in open_channel_file(path, antennas=256).warnings if "is a guess" in text)
    assert offers(warning) == ["users,antennas,subcarriers"]
    assert open_channel_file(path, antennas=24).axes == "users,antennas,subcarriers"
    settled = dse(*EVALUATE, path, "--users", 1, "--antennas", 24).err
    assert "Antennas: 24. UEs per drop: 8." in settled
    assert "guess" not in settled


def test_one_clue_is_called_a_guess_and_two_are_not(path):
    save_mat7(path, {"H": plane_wave_channels(7, 24, 3).transpose(1, 2, 0)})
    assert re.search("is a guess.*Another reading is --axes", open_channel_file(path, antennas=256).describe())
    assert "guess" not in open_channel_file(path, antennas=24).describe()


@pytest.mark.parametrize(("axes", "message"), [((), "no axis has the 256"), (("--axes", MATLAB_ORDER), "it has 24")])
def test_stated_antennas_must_be_the_files(axes, message, path, dse):
    save_mat7(path, {"H": plane_wave_channels(7, 24, 3).transpose(1, 2, 0)})
    assert message in dse.refuses("channels", path, "--antennas", 256, *axes)


def test_stated_antennas_do_not_make_ues_of_two_subcarriers(path):
    save_npy(path, wideband(1, users=200, subcarriers=2).transpose(2, 0, 1, 3))
    with pytest.raises(InputError, match="cannot tell"):
        open_channel_file(path, antennas=24, require_antennas=True)


def test_a_squeezed_sionna_array_is_offered_its_order_first(path):
    save_npy(path, wideband())
    with pytest.raises(InputError) as refusal:
        open_channel_file(path, antennas=256)
    assert offers(refusal.value)[0] == "drops,antennas,users,subcarriers"


@pytest.mark.parametrize("arrange", [lambda h: h[:, None, :, :, None], lambda h: h.swapaxes(1, 2)[:, :, None, None]])
def test_a_sionna_batch_without_its_last_axis_does_not_pass_for_sionna_rt(arrange, path):
    save_npy(path, arrange(by_path()))
    with pytest.raises(InputError, match="cannot tell"):
        open_channel_file(path, axes="sionna")


@pytest.mark.parametrize("snapshots", [1, 5])
@pytest.mark.parametrize("downlink", [False, True])
def test_quadrigas_link_says_that_ue_antennas_are_taken_for_ues(snapshots, downlink, path):
    response = wideband(snapshots, users=2)
    link = response.transpose((2, 1, 3, 0) if downlink else (1, 2, 3, 0))
    save_mat7(path, {"H": link.squeeze()})
    file = open_channel_file(path, axes="quadriga")
    assert np.array_equal(matrices(file), response[..., 0])
    (warning,) = file.warnings
    assert "antennas of one UE" in warning
    assert np.array_equal(matrices(open_channel_file(path, axes=offers(warning)[0])), response[:, :, :1, 0])


def test_neighbours_get_a_warning_and_shuffling_mends_the_result(path, dse):
    save_npy(path, street())
    words = (*EVALUATE, path, "--axes", "users,antennas", "--users", 2)
    assert re.search("consecutive UEs are neighbours.*--shuffle-users", dse(*words).err)
    assert "Warning" not in dse(*words, "--shuffle-users").err
    assert dse.json(*words)[0]["snr_db"] > dse.json(*words, "--shuffle-users")[0]["snr_db"] + 5


def test_the_shuffle_is_fixed_keeps_drops_apart_and_reaches_workers(path):
    numbers = np.arange(1.0, 21).reshape(2, 1, 10)
    numbers[1, 0, 2] = 0
    save_npy(path, numbers + 0j)
    file = open_channel_file(path, axes=PYTHON_ORDER, shuffle_users=True)
    copy = pickle.loads(pickle.dumps(file.in_memory()))
    expected = [3, 9, 5, 10, 2, 7, 8, 4, 1, 6, 19, 15, 20, 12, 17, 18, 14, 11, 16]
    assert copy.read(1, range(19)).real.flatten().tolist() == expected


def test_duplicates_are_named_and_refused_only_where_they_meet(path, caplog):
    channels = rayleigh_channels(3, 24, 6)
    channels[1, :, 3], channels[2, :, 0] = channels[1, :, 2], channels[0, :, 5]
    save_npy(path, channels)
    scenario = load_scenario("los_qpsk", channel={"file": str(path), "axes": PYTHON_ORDER})
    open_source(scenario.replace(users=[1, 3]))
    assert "2 UEs are duplicates (counting from 0, UE 3 of drop 1 = 2 of drop 1, 0 of drop 2 = 5 of" in caplog.text
    with pytest.raises(InputError, match=r"2 UEs are duplicates.*1 of 9 realizations"):
        evaluate_designs(scenario.replace(users=2), [(4, 4, 24)])


def test_copies_with_another_gain_get_a_warning(path):
    channels = rayleigh_channels(1, 24, 200)
    channels[0, :, 1::50] = 0.3j * channels[0, :, ::50]
    save_npy(path, channels.astype(np.complex64))
    (warning,) = open_channel_file(path, axes=PYTHON_ORDER).warnings
    assert "in 4 of 100 pairs" in warning


@pytest.mark.parametrize("forced", [False, True])
def test_hdf5_on_a_file_system_without_locks(forced, path, monkeypatch):
    channels = plane_wave_channels(3, 24, 2)
    save_hdf5(path, {"H": channels})

    class WithoutLocks(h5py.File):
        def __init__(self, *arguments, locking=None, **options):
            if locking is not False or forced:  # HDF5_USE_FILE_LOCKING=TRUE overrides the argument
                raise OSError(errno.ENOLCK, "Unable to synchronously open file (unable to lock file, errno = 37)")
            super().__init__(*arguments, locking=locking, **options)

    monkeypatch.setattr(h5py, "File", WithoutLocks)
    if forced:
        with pytest.raises(InputError, match="HDF5_USE_FILE_LOCKING=FALSE"):
            open_channel_file(path, axes=PYTHON_ORDER)
    else:
        assert np.array_equal(matrices(open_channel_file(path, axes=PYTHON_ORDER)), channels)


@pytest.mark.parametrize("locking", [None, False])
def test_hdf5_that_the_caller_has_open(locking, path):
    save_hdf5(path, {"H": plane_wave_channels(3, 24, 2)})
    with h5py.File(path, "r", locking=locking):
        assert open_channel_file(path, axes=PYTHON_ORDER).antennas == 24


@pytest.mark.parametrize("name", ["los", "nlos", "los_16x16", "nlos_16x16"])
@pytest.mark.parametrize("antennas", [None, 256])
def test_quadrigas_drops_raise_no_warning(name, antennas, reference_folder):
    file = open_channel_file(reference_folder / f"quadriga_umi_{name}.mat", antennas=antennas)
    assert (file.axes, file.warnings) == (MATLAB_ORDER, ())


@pytest.fixture(scope="module", params=["los_qpsk", "nlos_qpsk", "rayleigh", "plane_waves"])
def drawn(request):
    if request.param.endswith("qpsk"):
        scenario = load_scenario(request.param, antennas=32)
        return draw_channels(scenario, 40, 4, generator=torch.Generator().manual_seed(0)).numpy()
    return (rayleigh_channels if request.param == "rayleigh" else plane_wave_channels)(40, 32, 4)


def to_unit_range(*parts):
    return (np.stack(parts) - np.min(parts)) / np.ptp(parts)


@pytest.mark.parametrize(
    ("split", "message"),
    [
        (lambda h: (abs(h), np.angle(h)), "magnitudes and phases in radians"),
        (lambda h: (np.angle(h) % (2 * np.pi), abs(h)), "magnitudes and phases in radians"),
        (lambda h: (abs(h), np.angle(h, deg=True)), "magnitudes and phases in degrees"),
        (lambda h: (20 * np.log10(abs(h)), np.angle(h)), "magnitudes and phases in radians"),
        (lambda h: (20 * np.log10(abs(h)), np.angle(h, deg=True) % 360), "magnitudes and phases in degrees"),
        (lambda h: to_unit_range(h.real, h.imag), r"scaled to \[0, 1\]"),
        (lambda h: 0.5 + np.stack([h.real, h.imag]) / (2 * abs(h).max()), r"scaled to \[0, 1\]"),
    ],
)
def test_parts_that_are_not_real_and_imaginary_are_refused_by_name(split, message, drawn, path):
    first, second = split(drawn)
    for variables, options in (
        ({"H": np.stack([first, second], -1)}, {}),
        ({"a": first, "b": second}, {"variable": "a,b", "axes": PYTHON_ORDER}),
        ({"H": first + 1j * second}, {"axes": PYTHON_ORDER}),
    ):
        save_hdf5(path, variables)
        with pytest.raises(InputError, match=message):
            open_channel_file(path, **options)


@pytest.mark.parametrize(
    "split",
    [
        lambda h: (abs(h), np.unwrap(np.angle(h), axis=1)),
        lambda h: (abs(h), np.angle(h) / np.pi),
        lambda h: (255 * to_unit_range(h.real, h.imag)).astype(np.uint8),
    ],
)
def test_other_parts_of_one_sign_get_a_warning(split, drawn, path):
    save_npy(path, np.stack(split(drawn)))
    assert "magnitudes and phases, or were scaled" in open_channel_file(path, axes=f"parts,{PYTHON_ORDER}").warnings[0]


@pytest.mark.parametrize("peak", [1, np.pi, 180])
def test_channels_in_the_range_of_a_phase_are_read(peak, drawn, path):
    for channels in (drawn / abs(drawn).max(), drawn / abs(drawn)):
        save_npy(path, peak * channels)
        assert "one sign" not in open_channel_file(path, axes=PYTHON_ORDER).describe()


@pytest.mark.parametrize("direct", [1, np.exp(0.25j * np.pi), np.exp(0.005j * np.arange(256))[:, None]])
@pytest.mark.parametrize("scatter", [0, 0.05])
def test_a_line_of_sight_at_broadside_is_read(direct, scatter, path):
    channels = direct + scatter * rayleigh_channels(1, 256, 1)
    save_npy(path, channels)
    assert np.array_equal(matrices(open_channel_file(path, axes=PYTHON_ORDER)), channels)


def test_few_values_are_only_doubted(drawn, path):
    save_npy(path, abs(drawn[:3]) + 1j * np.angle(drawn[:3]))
    assert "magnitudes and phases in radians" in open_channel_file(path, axes=PYTHON_ORDER).warnings[0]
