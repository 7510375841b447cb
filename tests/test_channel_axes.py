import re

import numpy as np
import pytest
import scipy.io
from helpers import MATLAB_ORDER, PYTHON_ORDER, plane_wave_channels, rayleigh_channels, save_mat7, save_mat73, save_npy
from hypothesis import given
from hypothesis import strategies as st

from dse.channels.files import open_channel_file
from dse.errors import InputError

USUAL_ORDERS = [PYTHON_ORDER, MATLAB_ORDER, "drops,users,antennas", "users,antennas,drops"]
drop_counts = st.sampled_from([1, 2, 7, 16, 32, 256])
antenna_counts = st.sampled_from([16, 32, 50, 256])
user_counts = st.integers(1, 16)
seeds = st.integers(0, 1000)


@pytest.fixture(scope="module")
def open_array(tmp_path_factory):
    path = tmp_path_factory.mktemp("axes") / "channels.dat"

    def save_and_open(array, save_matlab=None, **options):
        path.unlink(missing_ok=True)
        if save_matlab:
            save_matlab(path, {"H": array})
        else:
            save_npy(path, array)
        return open_channel_file(path, **options)

    return save_and_open


def arranged(channels, order):
    return channels.transpose([PYTHON_ORDER.split(",").index(name) for name in order.split(",")])


def matrices(file):
    return file.read(file.users, range(file.drops)).numpy()


def offered_axes(error):
    return re.findall(r"^  --axes (\S+)", str(error), re.MULTILINE)


def with_subcarriers(channels, count):
    """Append an axis along which each UE's phase turns with its delay."""
    delays = np.random.default_rng(0).uniform(0, 1, (len(channels), 1, channels.shape[2], 1))
    return channels[..., None] * np.exp(-1j * delays * np.arange(count))


@given(
    st.sampled_from([plane_wave_channels, rayleigh_channels]),
    drop_counts,
    antenna_counts,
    user_counts,
    st.sampled_from(USUAL_ORDERS),
    seeds,
)
def test_a_usual_order_is_read_rightly_or_refused_with_it_on_offer(
    open_array, model, drops, antennas, users, order, seed
):
    channels = model(drops, antennas, users, seed)
    try:
        file = open_array(arranged(channels, order), antennas=antennas)
    except InputError as error:
        assert order in offered_axes(error)
    else:
        assert file.axes == order
        assert np.array_equal(matrices(file), channels)


@given(drop_counts, antenna_counts, user_counts, st.sampled_from([None, 256]), seeds)
def test_matlab_stacks_from_an_array_need_no_axes(open_array, drops, antennas, users, hint, seed):
    channels = arranged(plane_wave_channels(drops, antennas, users, seed), MATLAB_ORDER)
    assert open_array(channels, scipy.io.savemat, antennas=hint).axes == MATLAB_ORDER


@given(st.integers(1, 20), st.integers(2, 40), user_counts, seeds)
def test_without_a_clue_nothing_is_guessed(open_array, drops, antennas, users, seed):
    with pytest.raises(InputError, match="single out the antenna axis") as refusal:
        open_array(rayleigh_channels(drops, antennas, users, seed), antennas=256)
    assert PYTHON_ORDER in offered_axes(refusal.value)


@given(st.tuples(*[st.integers(1, 6)] * 3), st.permutations(PYTHON_ORDER.split(",")), st.data())
def test_given_axes_are_obeyed(open_array, shape, names, data):
    channels = rayleigh_channels(*shape)
    array = arranged(channels, ",".join(names))
    extra, part = data.draw(st.integers(0, 3)), data.draw(st.integers(0, 4))
    array = np.stack([array + 1, array], extra)
    array = np.stack([array.real, array.imag], part)
    names.insert(extra, "subcarriers=1")
    names.insert(part, "parts")
    file = open_array(array, axes=",".join(names))
    assert file.axes == ",".join(names)
    assert np.array_equal(matrices(file), channels)


@pytest.mark.parametrize("save_matlab", [None, save_mat7, save_mat73])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_single_matrix_is_one_drop(open_array, save_matlab, transposed):
    channels = plane_wave_channels(1, 32, 40)
    file = open_array(channels[0].T if transposed else channels[0], save_matlab, antennas=256)
    assert np.array_equal(matrices(file), channels)


def test_antennas_in_the_middle_need_axes_unless_the_sizes_decide(open_array):
    assert open_array(plane_wave_channels(300, 32, 8)).axes == PYTHON_ORDER
    with pytest.raises(InputError) as refusal:
        open_array(plane_wave_channels(20, 32, 8), antennas=32)
    assert offered_axes(refusal.value) == [PYTHON_ORDER, "users,antennas,drops"]


def test_drops_that_would_be_too_many_users_are_not_taken_for_them(open_array):
    with pytest.raises(InputError, match="300 UEs in each drop") as refusal:
        open_array(arranged(plane_wave_channels(300, 32, 8), "antennas,drops,users"))
    assert "antennas,drops,users" in offered_axes(refusal.value)


def test_clues_that_disagree_are_a_refusal(open_array):
    with pytest.raises(InputError) as refusal:
        open_array(arranged(plane_wave_channels(256, 32, 8), MATLAB_ORDER), antennas=256)
    assert {MATLAB_ORDER, "drops,users,antennas"} <= set(offered_axes(refusal.value))


def test_a_length_alone_does_not_overrule_the_python_order(open_array):
    with pytest.raises(InputError, match="by chance") as refusal:
        open_array(rayleigh_channels(256, 32, 8), antennas=256)
    assert offered_axes(refusal.value) == [MATLAB_ORDER, PYTHON_ORDER]


def test_subcarriers_are_not_silently_taken_for_drops(open_array):
    array = with_subcarriers(plane_wave_channels(1, 32, 8), 12)[0]
    with pytest.raises(InputError, match="length 12 are correlated") as refusal:
        open_array(array, antennas=32)
    assert "antennas,users,subcarriers" in offered_axes(refusal.value)
    assert open_array(array, axes="antennas,users,subcarriers").drops == 1
    assert "drops are correlated" in open_array(array, axes=MATLAB_ORDER).describe()


def test_axes_that_contradict_the_values_get_a_warning(open_array):
    channels = plane_wave_channels(5, 32, 8)
    assert "Check --axes" in open_array(channels, axes="drops,users,antennas").describe()
    assert "Warning" not in open_array(channels, axes=PYTHON_ORDER).describe()


@pytest.mark.parametrize(
    "arrange",
    [
        lambda h: h[:, None, :, :, None, None, :],
        lambda h: h.transpose(0, 2, 1, 3)[:, :, None, None, :, None, :],
        lambda h: h.transpose(0, 2, 1, 3).reshape(-1, 1, 32, h.shape[-1]),
        lambda h: h.transpose(1, 2, 3, 0),
        lambda h: h.transpose(2, 1, 3, 0),
    ],
    ids=["sionna_uplink", "sionna_downlink", "deepmimo", "quadriga_uplink", "quadriga_downlink"],
)
@pytest.mark.parametrize("subcarriers", [1, 12])
def test_layouts_of_other_tools_are_recognized(open_array, arrange, subcarriers):
    channels = plane_wave_channels(5, 32, 8)
    file = open_array(arrange(with_subcarriers(channels, subcarriers)), antennas=32)
    assert np.array_equal(file.read(8, range(file.count(8))), channels)


def test_paths_are_not_taken_for_symbols(open_array):
    paths = np.stack([plane_wave_channels(5, 32, 8, seed) for seed in range(10)], axis=-1)
    with pytest.raises(InputError, match="nothing shows that the axis of length 10 holds symbols"):
        open_array(paths[:, None, :, :, None, :, None], antennas=32)


@pytest.mark.parametrize("users", [16, 24])
def test_a_shorthand_does_not_guess_which_end_is_the_base_station(open_array, users):
    array = arranged(plane_wave_channels(5, 16, users), MATLAB_ORDER)[:, :, None]
    with pytest.raises(InputError, match="receiver or the transmitter") as refusal:
        open_array(array, axes="quadriga")
    assert "antennas,users,subcarriers,drops" in offered_axes(refusal.value)


def test_repeated_names_are_merged_in_order(open_array):
    channels = rayleigh_channels(6, 8, 4)
    file = open_array(channels.reshape(2, 3, 4, 2, 2, 2), axes="drops,drops,antennas,antennas,users,users")
    assert np.array_equal(matrices(file), channels)


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("axes", [None, MATLAB_ORDER])
def test_an_end_axis_of_two_holds_the_parts(open_array, axis, axes):
    channels = plane_wave_channels(5, 32, 8)
    array = arranged(channels, MATLAB_ORDER)
    assert np.array_equal(matrices(open_array(np.stack([array.real, array.imag], axis), axes=axes)), channels)


@pytest.mark.parametrize(("shape", "message"), [((2, 16, 4, 2), "first or the last"), ((2, 16, 4), "is real")])
def test_parts_are_not_guessed(open_array, shape, message):
    with pytest.raises(InputError, match=message):
        open_array(np.ones(shape), axes=PYTHON_ORDER)


@pytest.mark.parametrize("axes", ["Drops, Antennas, Users", "[drop antenna user]", " drops,antennas,users,"])
def test_ordinary_spellings_are_accepted(open_array, axes):
    assert open_array(rayleigh_channels(3, 8, 4), axes=axes).axes == PYTHON_ORDER


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("drops,antenas,users", "Did you mean 'antennas'"),
        ("siona", "Did you mean 'sionna'"),
        ("", "which axis holds"),
        ("drops,other,users", "which axis holds"),
        ("antennas,users", "names 2 axes"),
        ("quadriga", "names 4 axes"),
        ("subcarriers=3,antennas,users", "indices 0 to 2"),
        ("subcarriers=-1,antennas,users", "cannot take"),
        ("drops=1,antennas,users", "cannot take"),
        ("parts,antennas,users", "length 2 of a real array"),
    ],
)
def test_wrong_axes_are_refused(open_array, axes, message):
    with pytest.raises(InputError, match=message):
        open_array(rayleigh_channels(3, 8, 4), axes=axes)
