"""Wideband channels: the built-in models' delays, and files with paths, taps or subcarriers."""

import math

import numpy as np
import pytest
import scipy.io
import torch

from dse import InputError, evaluate_designs, load_scenario
from dse.channels import draw_channels, open_channel_file
from dse.channels.delays import sum_of_paths
from dse.channels.sources import open_source
from dse.channels.waves import LIGHT_M_PER_S, Paths, wideband_waves
from dse.scenario.carrier import OFDMSettings
from dse.simulation.kernels.status import with_kernel

OFDM = OFDMSettings(fft_size=16, subcarriers=12, spacing_hz=1e6, group=1)
BINS_HZ = (np.arange(12) - 6) * 1e6
DROPS, USERS, ANTENNAS, PATHS = 6, 3, 32, 5


@pytest.fixture
def paths():
    """Gains [drop, UE, antenna, path] of plane waves, and delays [drop, UE, path] whose weighted mean is 1 µs."""
    rng = np.random.default_rng(0)
    amplitudes, sines = (
        rng.normal(size=(DROPS, USERS, 1, 2 * PATHS)).view(complex),
        rng.random((DROPS, USERS, 1, PATHS)),
    )
    power, delays = abs(amplitudes[:, :, 0]) ** 2, 2e-7 * rng.random((DROPS, USERS, PATHS))
    delays += 1e-6 - (power * delays).sum(-1, keepdims=True) / power.sum(-1, keepdims=True)
    return 1e-6 * amplitudes * np.exp(1j * np.pi * sines * np.arange(ANTENNAS)[:, None]), delays


def response(gains, delays):
    return np.einsum("dubp,dups->dsbu", gains, np.exp(-2j * np.pi * (delays - 1e-6)[..., None] * BINS_HZ))


def opened(tmp_path, axes=None, ofdm=OFDM, **arrays):
    np.savez(tmp_path / "H.npz", **arrays)
    return open_channel_file(tmp_path / "H.npz", axes=axes, ofdm=ofdm, antennas=ANTENNAS)


def assert_reads(file, expected, tolerance=1e-5):
    read = file.read_wideband(USERS, range(DROPS)).numpy()
    assert np.abs(read - expected).max() <= tolerance * np.abs(expected).max()


def test_paths_in_quadrigas_order(paths, tmp_path):
    gains, delays = paths
    scipy.io.savemat(tmp_path / "H.mat", {"gains": gains.transpose(2, 1, 3, 0), "delays": delays.transpose(1, 2, 0)})
    assert_reads(open_channel_file(tmp_path / "H.mat", ofdm=OFDM, antennas=ANTENNAS), response(gains, delays))
    flat = open_channel_file(tmp_path / "H.mat", antennas=ANTENNAS).read(USERS, range(DROPS))
    np.testing.assert_allclose(flat, gains.sum(-1).swapaxes(1, 2), rtol=1e-4, atol=1e-10)


def test_sionnas_a_and_tau_give_sionnas_response(paths, tmp_path):
    channel = pytest.importorskip("sionna.phy.channel")
    gains, delays = paths
    a, tau = gains.swapaxes(1, 2)[:, None, :, :, None, :, None], delays[:, None]
    frequencies = channel.subcarrier_frequencies(12, 1e6, device="cpu")
    theirs = channel.cir_to_ofdm_channel(frequencies, torch.tensor(a).cfloat(), torch.tensor(tau - 1e-6).float())
    assert_reads(opened(tmp_path, "sionna", a=a, tau=tau), theirs[:, 0, :, :, 0, 0].permute(0, 3, 1, 2).numpy())


@pytest.mark.parametrize("missing", [np.nan, -1])
def test_missing_paths_have_no_gain(paths, tmp_path, missing):
    gains, delays = paths
    more = np.pad(gains, [(0, 0)] * 3 + [(0, 2)]), np.pad(delays, [(0, 0), (0, 0), (0, 2)], constant_values=missing)
    assert_reads(opened(tmp_path, "drops,users,antennas,paths", H=more[0], toa=more[1]), response(gains, delays))


def test_deepmimos_subcarriers_lose_their_mean_delay_and_their_edges(paths, tmp_path):
    gains, delays = paths[0][..., :1], 0.1 * paths[1][..., :1]
    stored = gains * np.exp(-2j * np.pi * delays[:, :, None] * (np.arange(20) - 10) * 1e6)
    file = opened(tmp_path, "deepmimo", H=stored.reshape(DROPS * USERS, 1, ANTENNAS, 20))
    assert_reads(file, response(gains, np.full_like(delays, 1e-6)))


def test_taps_are_one_sample_apart(paths, tmp_path):
    taps, delays = paths[0] / abs(paths[0]), np.broadcast_to(1e-6 + (np.arange(PATHS) - 2) / 16e6, paths[1].shape)
    assert_reads(opened(tmp_path, "drops,users,antennas,taps", H=taps), response(taps, delays))


@pytest.mark.parametrize(
    ("axes", "arrays", "message"),
    [
        ("drops,users,antennas,paths", lambda gains, delays: {"H": gains}, "one array with the delays"),
        (None, lambda gains, delays: {"H": gains}, "delays|--axes"),
        ("drops,users,antennas,paths", lambda gains, delays: {"H": gains, "tau": 1e9 * delays}, "not in seconds"),
        ("drops,users,antennas,paths", lambda gains, delays: {"H": gains, "tau": 1e6 * delays}, "not in seconds"),
        ("drops,users,antennas,paths", lambda gains, delays: {"H": gains, "tau": np.nan * delays}, "delay"),
        ("drops,users,antennas,subcarriers", lambda gains, delays: {"H": gains}, "too few subcarriers: 5"),
        ("drops,users,antennas", lambda gains, delays: {"H": gains.sum(-1)}, "has none of them"),
    ],
)
def test_files_that_cannot_give_a_band_are_refused(paths, tmp_path, axes, arrays, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, axes, **arrays(*paths))


def test_a_file_serves_draws_designs_and_the_summary(paths, dse, generator):
    np.savez("H.npz", gains=paths[0], delays=paths[1])
    channel = {"file": "H.npz", "axes": "drops,users,antennas,paths"}
    scenario = load_scenario("nlos_qpsk", channel=channel, ofdm=OFDM.model_dump(), users=1, precision_db=0.3)
    drawn, stored = draw_channels(scenario, 4, USERS, generator=generator), response(*paths)
    assert all(np.abs(stored - one.numpy()).max((1, 2, 3)).min() < 1e-10 for one in drawn)
    coarse, fine = evaluate_designs(scenario, ["2,3,32,fft_bits=3", "6,6,32,fft_bits=6"])
    assert coarse.loss_db > 0.3 > 0.1 > abs(fine.loss_db)
    summary = dse("channels", "H.npz", "--axes", channel["axes"], "--set", "ofdm.subcarriers=12").out
    assert "The 5 paths have the delays in 'delays'" in summary


def test_the_carrier_of_a_wideband_drop_is_the_flat_drop():
    wide = load_scenario("fr2_nlos")
    flat = load_scenario("nlos_qpsk", antennas=64, channel=wide.channel.model_dump())
    both = [draw_channels(scenario, 3, 2, generator=torch.Generator().manual_seed(0)) for scenario in (wide, flat)]
    assert both[0].shape == (3, 192, 64, 2)
    assert (both[0][:, 96] - both[1]).norm() < 1e-3 * both[1].norm()


@pytest.mark.parametrize("antennas", [8, 40])
def test_the_kernel_sums_the_paths_as_torch_does(antennas):
    scenario, source = open_source(load_scenario("fr2_los", antennas=antennas, space={"antennas": [antennas]}))
    plain, fast = (
        model.draw_wideband(2, 3, torch.Generator().manual_seed(0), scenario.ofdm, torch.device("cpu"))
        for model in (source, with_kernel(source))
    )
    assert (plain - fast).norm() < 1e-4 * plain.norm()


def test_a_wide_array_squints():
    _, source = open_source(load_scenario("los_qpsk"))
    paths = source.draw_paths(1, 1, torch.Generator().manual_seed(0))
    direct = paths._replace(user=torch.tensor([[800.0, 600.0, 0.0]]), amplitude=torch.eye(1, paths.amplitude.shape[1]))
    wavelength_m, spacing_hz = source.wavelength_m, 0.05 * LIGHT_M_PER_S / source.wavelength_m
    (bins,) = wideband_waves(
        Paths(*direct),
        source.elements,
        wavelength_m,
        lambda gains, delays: sum_of_paths(gains, -delays * spacing_hz, 3),
    )
    sines = (bins[:, 1:] * bins[:, :-1].conj()).sum(1).angle().abs() / math.pi
    assert sines.tolist() == pytest.approx([0.57, 0.6, 0.63], abs=1e-3)


def test_rayleigh_taps_have_equal_power(generator):
    channel = {"model": "rayleigh", "taps": 3}
    scenario = load_scenario("nlos_qpsk", channel=channel, ofdm={"fft_size": 16, "subcarriers": 16})
    drawn = draw_channels(scenario, 20, 2, generator=generator)
    assert drawn.abs().square().mean().item() == pytest.approx(1, rel=0.03)
    assert (drawn[:, 4:] * drawn[:, :-4].conj()).mean().real.item() == pytest.approx(1 / 3, abs=0.02)
