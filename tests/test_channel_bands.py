"""Wideband files as tools and radios save them: padded paths, sampled taps, guard bins and the FFT's order."""

import numpy as np
import pytest
import scipy.io
import torch
from helpers import cell_array

from dse import InputError, load_scenario
from dse.channels import draw_channels, open_channel_file
from dse.channels.sources import open_source
from dse.scenario.carrier import OFDMSettings

N = 64
S = 48
SPACING_HZ = 120e3
SAMPLE_S = 1 / (N * SPACING_HZ)
OFDM = OFDMSettings(fft_size=N, subcarriers=S, spacing_hz=SPACING_HZ)
BINS = np.arange(N) - N // 2
USED = np.arange(S) - S // 2
IS_GUARD = abs(BINS) > 26
UES = 60
ANTENNAS = 16
PATHS = 6
AS_PATHS = "users,antennas,paths"
AS_TAPS = "users,antennas,taps"
AS_SUBCARRIERS = "users,antennas,subcarriers"

_rng = np.random.default_rng(0)
_amplitudes = _rng.normal(size=(UES, 1, 2 * PATHS)).view(complex) * np.exp(-np.arange(PATHS) / 4)
_sines = _rng.uniform(-1, 1, (UES, 1, PATHS))
GAINS = 1e-5 * _amplitudes * np.exp(1j * np.pi * _sines * np.arange(ANTENNAS)[:, None])  # [UE, antenna, path]
LAGS = np.sort(_rng.uniform(0, 1.5, (UES, PATHS)))  # in samples
NOISE = 1e-5 * _rng.normal(size=(UES, ANTENNAS, 2 * N)).view(complex)


def response(lags, bins=BINS):
    """[UE, antenna, bin]"""
    return GAINS @ np.exp(-2j * np.pi * lags[..., None] * bins / N)


def true_band():
    """The used subcarriers, with each UE's delays counted from their power-weighted mean."""
    power = abs(GAINS[:, 0]) ** 2
    mean = (power * LAGS).sum(1, keepdims=True) / power.sum(1, keepdims=True)
    return response(LAGS - mean, USED)


def true_response(occupied=BINS):
    """The same for a stored response, whose mean delay is its mean turn from one occupied bin to the next."""
    stored = response(LAGS, occupied)
    turn = np.angle((stored[..., 1:] * stored[..., :-1].conj()).sum((1, 2)))
    return response(LAGS + turn[:, None] * N / (2 * np.pi), USED)


def sinc_taps(per_sample=1):
    return GAINS @ np.sinc(np.arange(-20, 36) - per_sample * LAGS[..., None])


def as_sionnas(taps):
    return taps.swapaxes(0, 1)[None, None, :, :, None, None]


def band(file):
    """[UE, antenna, subcarrier]"""
    return file.read_wideband(1, range(UES))[..., 0].mT.numpy()


def error(read, expected):
    return np.linalg.norm(read - expected) / np.linalg.norm(expected)


@pytest.fixture
def opened(tmp_path):
    def save_and_open(channels, axes, beside=None, ofdm=OFDM, **options):
        np.savez(tmp_path / "H.npz", H=channels, **beside or {})
        return open_channel_file(tmp_path / "H.npz", axes=axes, ofdm=ofdm, **options)

    return save_and_open


@pytest.mark.parametrize("padding", [1.7, np.inf, np.nan, -1, 1e-5])
def test_a_path_without_gain_may_have_any_delay(opened, padding):
    gains = np.pad(GAINS, [(0, 0), (0, 0), (0, 2)])
    delays = np.pad(LAGS * SAMPLE_S, [(0, 0), (0, 2)], constant_values=padding)
    file = opened(gains, AS_PATHS, {"tau": delays})
    assert error(band(file), true_band()) < 1e-12
    assert not file.warnings


@pytest.mark.parametrize(("delay", "message"), [(1.7, "reach 1.7"), (np.nan, "a gain but no delay")])
def test_one_wrong_delay_is_found_when_the_file_is_opened(opened, delay, message):
    delays = LAGS * SAMPLE_S
    delays[UES - 1, 3] = delay
    with pytest.raises(InputError, match=message):
        opened(GAINS, AS_PATHS, {"tau": delays})


@pytest.mark.parametrize("name", ["ToA", "toa", "path_toa", "pathToA", "time_of_arrival", "ToF"])
def test_delays_are_found_by_their_usual_names(opened, name):
    file = opened(GAINS, AS_PATHS, {name: LAGS * SAMPLE_S, "power": abs(GAINS[:, 0]) ** 2})
    assert error(band(file), true_band()) < 1e-12


def test_an_array_is_not_silently_taken_for_delays_by_its_shape(opened):
    power = abs(GAINS[:, 0]) ** 2
    with pytest.raises(InputError, match="nothing but its shape says that power"):
        opened(GAINS, AS_PATHS, {"power": power})
    file = opened(GAINS.reshape(6, 10, ANTENNAS, PATHS), f"drops,{AS_PATHS}", {"power": power.reshape(6, 10, PATHS)})
    assert "only its shape suggests that 'power'" in file.warnings[0]


def test_delays_beyond_any_cyclic_prefix_get_a_warning(opened):
    lags = LAGS.copy()
    lags[:, 1] += N / 2
    (warning,) = opened(GAINS, AS_PATHS, {"tau": lags * SAMPLE_S}).warnings
    assert "no cyclic prefix" in warning
    assert "2.08 µs" in warning
    taps = GAINS @ np.sinc(np.arange(-6, 50) - lags[..., None])
    assert "no cyclic prefix" in opened(taps, AS_TAPS).warnings[0]
    assert not opened(GAINS, AS_PATHS, {"tau": (LAGS + N / 2) * SAMPLE_S}).warnings


@pytest.mark.parametrize(("taps", "too_long"), [(17, False), (18, True)])
def test_rayleigh_taps_beyond_any_cyclic_prefix_get_a_warning(taps, too_long, caplog):
    open_source(load_scenario("nlos_qpsk", channel={"model": "rayleigh", "taps": taps}, ofdm=OFDM.model_dump()))
    assert ("No cyclic prefix" in caplog.text) == too_long


@pytest.mark.parametrize("offset", [-0.75, 0, 1.25, 7.3, -9, np.linspace(0, N, UES)[:, None]])
def test_the_inverse_fft_of_a_response_gives_that_response(opened, offset):
    taps = np.fft.ifft(np.fft.ifftshift(response(LAGS + offset), -1))
    file = opened(taps, AS_TAPS)
    assert error(band(file), true_response()) < 1e-12
    assert not file.warnings


def test_an_inverse_fft_of_another_length_needs_its_order_and_rate(opened):
    taps = np.fft.ifft(np.fft.ifftshift(response(LAGS, np.arange(128) - 64), -1))
    assert "band_order = 'fft'" in opened(taps, AS_TAPS).warnings[0]
    file = opened(taps, AS_TAPS, tap_rate_hz=128 * SPACING_HZ)
    assert error(band(file), true_response(np.arange(128) - 64)) < 1e-12
    finer = np.fft.ifft(np.fft.ifftshift(response(LAGS, (np.arange(128) - 64) / 2), -1))
    assert error(band(opened(finer, AS_TAPS, band_order="fft")), true_response()) < 0.01


def test_a_last_tap_that_is_late_stays_late(opened):
    taps = np.zeros((UES, ANTENNAS, 12), complex)
    taps[..., [0, 11]] = GAINS[..., :2] / abs(GAINS[..., :2])
    expected = taps @ np.exp(-2j * np.pi * (np.arange(12)[:, None] - 5.5) * USED / N)
    assert error(band(opened(taps, AS_TAPS)), expected) < 1e-12
    assert not opened(taps, AS_TAPS, band_order="ascending").warnings


@pytest.mark.parametrize("per_sample", [1, 2.6])
def test_sampled_taps_are_read_at_their_rate(opened, per_sample):
    taps = as_sionnas(sinc_taps(per_sample))
    with pytest.raises(InputError, match=r"channel\.tap_rate_hz"):
        opened(taps, "sionna")
    file = opened(taps, "sionna", tap_rate_hz=per_sample / SAMPLE_S)
    assert error(band(file), true_band()) < 0.1
    assert not file.warnings


def test_a_flat_link_sums_sampled_taps_and_says_so(opened):
    file = opened(as_sionnas(sinc_taps()), "sionna", ofdm=None)
    assert error(file.read(1, range(UES))[..., 0].numpy(), GAINS.sum(-1)) < 0.01
    assert "read as taps" in file.warnings[0]
    assert "If they are taps" in opened(sinc_taps(), AS_SUBCARRIERS).warnings[0]


def test_leakage_at_dc_does_not_make_taps_of_subcarriers(opened):
    leaky = response(LAGS) + 100 * NOISE * (BINS == 0)
    assert opened(as_sionnas(leaky), "sionna", ofdm=None).axes.endswith("subcarriers")


@pytest.mark.parametrize("guards", [None, 0, 5, 0.03 * NOISE, 3 * NOISE])
@pytest.mark.parametrize("offset", [0, 7.3])
@pytest.mark.parametrize("bins", [N, N - 1])
def test_subcarriers_in_fft_order_are_refused_until_that_is_said(opened, guards, offset, bins):
    ascending = response(LAGS + offset)
    if guards is not None:
        ascending = np.where(IS_GUARD, guards, ascending)
    ascending = ascending[..., N - bins :]
    unshifted = np.fft.ifftshift(ascending, -1)
    with pytest.raises(InputError, match=r"FFT order.*channel\.band_order"):
        opened(unshifted, AS_SUBCARRIERS)
    file = opened(unshifted, AS_SUBCARRIERS, band_order="fft")
    occupied = BINS[N - bins :] if guards is None else BINS[~IS_GUARD]
    assert error(band(file), true_response(occupied)) < 1e-12
    assert not file.warnings
    assert np.array_equal(file.read(1, range(UES))[..., 0], ascending[..., bins // 2])
    assert "check channel.band_order" in opened(unshifted, AS_SUBCARRIERS, band_order="ascending").describe()


def test_a_null_at_dc_is_named_and_hides_no_order(opened):
    ascending = response(LAGS) * (BINS != 0)
    (warning,) = opened(ascending, AS_SUBCARRIERS).warnings
    assert "no signal is on 1 of the 48" in warning
    with pytest.raises(InputError, match="FFT order"):
        opened(np.fft.ifftshift(ascending, -1), AS_SUBCARRIERS)


@pytest.mark.parametrize("guards", [5, 1e-5, 0.03 * NOISE, 1e5 * NOISE, NOISE[..., :1]])
def test_guard_bins_do_not_change_the_used_ones(opened, guards):
    channel = response(LAGS + 2)
    with_zeros = band(opened(channel * ~IS_GUARD, AS_SUBCARRIERS))
    assert np.array_equal(band(opened(np.where(IS_GUARD, guards, channel), AS_SUBCARRIERS)), with_zeros)
    assert error(with_zeros, true_response(BINS[~IS_GUARD])) < 1e-12


@pytest.mark.parametrize("guards", [5, 0.03 * NOISE, NOISE])
def test_a_flat_link_is_warned_of_a_guard_bin(opened, guards):
    stored = np.where(IS_GUARD, guards, response(LAGS))
    assert f"--axes {AS_SUBCARRIERS}=32" in opened(stored, AS_SUBCARRIERS, ofdm=None).describe()
    assert not opened(stored, f"{AS_SUBCARRIERS}=32", ofdm=None).warnings


def test_a_flat_link_is_refused_an_empty_subcarrier(opened):
    with pytest.raises(InputError, match=r"subcarrier 0 is all zero.*subcarriers=32"):
        opened(response(LAGS) * ~IS_GUARD, AS_SUBCARRIERS, ofdm=None)


@pytest.mark.parametrize("in_cells", [True, False])
def test_paths_that_pass_for_drops_get_a_warning_that_names_the_delays(tmp_path, in_cells):
    gains = GAINS[:4].swapaxes(0, 1)
    channels = cell_array(gains.transpose(2, 0, 1), (-1, 1)) if in_cells else gains
    scipy.io.savemat(tmp_path / "H.mat", {"H": channels, "pathDelays": LAGS[0] * SAMPLE_S})
    (warning,) = open_channel_file(tmp_path / "H.mat", antennas=ANTENNAS, require_antennas=True).warnings
    assert "'pathDelays'" in warning
    assert "--axes antennas,users,paths" in warning


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        (AS_TAPS, {"tap_rate_hz": 1e7, "ofdm": None}, "acts only with OFDM"),
        (AS_SUBCARRIERS, {"band_order": "fft", "ofdm": None}, "acts only with OFDM"),
        (AS_SUBCARRIERS, {"tap_rate_hz": 1e7}, "is for taps"),
        (AS_PATHS, {"tap_rate_hz": 1e7}, "is for taps"),
        (AS_PATHS, {"band_order": "fft"}, "is for subcarriers or taps"),
        (AS_TAPS, {"tap_rate_hz": 30.72}, "is in Hz"),
        (AS_TAPS, {"tap_rate_hz": np.nan}, "above 0"),
        (AS_TAPS, {"band_order": "dc"}, "'ascending' or 'fft'"),
    ],
)
def test_a_setting_that_cannot_act_is_refused(opened, axes, options, message):
    with pytest.raises(InputError, match=message):
        opened(sinc_taps(), axes, **options)


@pytest.mark.parametrize("setting", [{"tap_rate_hz": 1e7}, {"band_order": "fft"}])
def test_a_model_takes_no_setting_of_a_file(setting):
    with pytest.raises(InputError, match="describe a channel file"):
        load_scenario("fr2_nlos", channel=setting)


def test_a_scenario_and_the_summary_take_the_settings(dse):
    np.save("H.npy", np.fft.ifftshift(response(LAGS), -1))
    channel = {"file": "H.npy", "axes": AS_SUBCARRIERS, "band_order": "FFT"}
    scenario = load_scenario("nlos_qpsk", channel=channel, ofdm=OFDM.model_dump(), users=1)
    (drawn,) = draw_channels(scenario, 1, 1, generator=torch.Generator().manual_seed(0))[..., 0].mT.numpy()
    assert min(error(drawn, stored) for stored in true_response()) < 1e-6
    settings = ("--set", f"ofdm.subcarriers={S}", "--set", "channel.tap_rate_hz=1e7")
    np.save("taps.npy", sinc_taps())
    assert "The 56 taps are 100 ns apart" in dse("channels", "taps.npy", "--axes", AS_TAPS, *settings).out
