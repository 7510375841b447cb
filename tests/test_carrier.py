"""The slice as a window on a carrier: its place, the power control, the covariance and files' bands."""

import numpy as np
import pytest
import torch
from helpers import Around, normal

from dse import Design, InputError, Receiver, evaluate_designs, load_scenario
from dse.channels.carrier import PathCarrier, StoredCarrier, around_dc
from dse.channels.sources import open_source
from dse.environment.block_layout import Stream
from dse.environment.user_environment import UserEnvironment
from dse.environment.wideband import WidebandBlocks
from dse.nn import Eigenbeams, OFDMUplink
from dse.simulation.kernels.status import with_kernel
from dse.simulation.simulator import Request
from dse.statistics.experiment import Experiment

CPU = torch.device("cpu")
ANTENNAS = 8
SLICE = 12
CARRIER = 50
OCCUPANCY = CARRIER / 64
SPACING_HZ = 1e6
NLOS = {"model": "mmmagic_umi_nlos", "carrier_ghz": 28}
TAPS = {"model": "rayleigh", "taps": 5}


def window_scenario(channel, **settings):
    ofdm = {"fft_size": 16, "subcarriers": SLICE, "spacing_hz": SPACING_HZ, "group": 2, "carrier_occupancy": OCCUPANCY}
    power = {"sampling_rate_hz": 64 * SPACING_HZ}
    settings = {"antennas": ANTENNAS, "users": 2} | settings
    return load_scenario("nlos_qpsk", channel=channel, ofdm=ofdm, power=power, **settings)


def whole_scenario(channel, **settings):
    ofdm = {"fft_size": 64, "subcarriers": CARRIER, "carrier_occupancy": None}
    return window_scenario(channel, **settings).replace(ofdm=ofdm)


def blocks_of(scenario, environment=None):
    scenario, source = open_source(scenario)
    checked = environment and UserEnvironment(environment, scenario)
    return WidebandBlocks(scenario, with_kernel(source), scenario.users[0], Stream.MAIN, CPU, checked)


def whole_window(blocks, number=0):
    """Return the channels of the data and the pilots [R, carrier, B, U], of which a block shows a window."""
    drops = blocks._drops(number)
    pieces = [[part[:, new] for part in window] for window, new in drops.all_windows()]
    return [torch.cat(parts, 1) for parts in zip(*pieces, strict=True)]


def place_of(window, carrier):
    """Return the subcarrier at which a window [S, B, U] starts on a carrier."""
    errors = torch.stack(
        [(carrier[start : start + SLICE] - window).norm() for start in range(len(carrier) - SLICE + 1)]
    )
    assert errors.min() < 1e-3 * window.norm()
    return int(errors.argmin())


def mean_products(channel):
    return (channel @ channel.mH).mean(1)


def saved(tmp_path, axis, **arrays):
    np.savez(tmp_path / "H.npz", **arrays)
    return {"file": str(tmp_path / "H.npz"), "axes": f"drops,users,antennas,{axis}"}


@pytest.fixture
def paths(generator):
    """Gains [drop, UE, antenna, path] at raw levels, and their delays [drop, UE, path]."""
    gains = 1e-7 * normal(generator, 3, 2, ANTENNAS, 4) * normal(generator, 3, 2, 1, 4)
    return gains.numpy(), 1e-7 * torch.rand(3, 2, 4, generator=generator).double().numpy()


def response(gains, delays, bins):
    turns = delays[:, :, None, :, None] * SPACING_HZ * np.array(around_dc(bins))
    return (gains[..., None] * np.exp(-2j * np.pi * turns)).sum(-2)


@pytest.mark.parametrize("bins", [range(-20, 20), range(-7, 30)])
@pytest.mark.parametrize("slopes", [(4, 6, 1), (1, 6, 1), (4, 6, 5)])
def test_gains_and_covariance_from_paths_are_those_of_all_bins(bins, slopes, generator):
    turns = 3 * torch.rand(slopes, generator=generator)
    turns[:, 1] = turns[:, 0] + 1  # a whole turn apart, and so alike on every bin
    carrier = PathCarrier(1e-25 * normal(generator, 4, 6, 5), turns, bins)
    stored = StoredCarrier(carrier.window(torch.zeros(4, dtype=torch.int64), len(bins)))
    first = (carrier.gains * torch.exp(2j * torch.pi * bins.start * turns)).sum(1)
    torch.testing.assert_close(1e25 * stored.response[:, 0], 1e25 * first, atol=1e-3, rtol=0)
    torch.testing.assert_close(carrier.amplitudes(), stored.amplitudes(), atol=0, rtol=1e-3)
    scales = 1e25 * torch.tensor([[1.0, 2.0], [0.5, 1.0]], dtype=torch.float64)
    torch.testing.assert_close(carrier.covariance(scales), stored.covariance(scales), atol=0.02, rtol=0)


@pytest.mark.parametrize("model", ["mmmagic_umi_los", "mmmagic_umi_nlos"])
@pytest.mark.parametrize("rows", [1, 8])
def test_a_squinting_array_has_the_gains_and_covariance_of_nrs_carrier(model, rows, generator):
    channel = {"model": model, "carrier_ghz": 28, "array_rows": rows}
    _, source = open_source(load_scenario("nlos_qpsk", antennas=64, channel=channel))
    carrier = source.on_carrier(source.draw_paths(4, 1, generator), around_dc(3168), 120e3, CPU)
    stored = StoredCarrier(carrier.window(torch.zeros(4, dtype=torch.int64), 3168))
    torch.testing.assert_close(carrier.amplitudes(), stored.amplitudes(), atol=0, rtol=1e-3)  # 0.01 dB
    scales = 1 / stored.amplitudes()[:, None]
    exact = stored.covariance(scales)
    assert (carrier.covariance(scales) - exact).norm() < 0.005 * exact.norm()


@pytest.mark.parametrize("source", ["model", "file"])
def test_the_slice_is_a_window_on_the_carrier_that_is_simulated_whole(source, paths, tmp_path):
    channel = NLOS if source == "model" else saved(tmp_path, "paths", H=paths[0], delays=paths[1])
    settings = {"users": 1} if source == "file" else {"users": 8}
    windows = blocks_of(window_scenario(channel, **settings))
    wholes = blocks_of(whole_scenario(channel, **settings))
    wholes.layout.realizations = windows.layout.realizations  # so that both draw the same drops
    starts = []
    for number in range(6):
        carriers = wholes._slice_alone(number)
        batch = windows.batch(range(number, number + 1))
        starts += [place_of(*pair) for pair in zip(batch.frame.channel, carriers, strict=True)]
        strongest = batch.frame.channel.abs().square().sum(-1).mean(1).amax(-1)
        torch.testing.assert_close(batch.peaks[:, -1], strongest)
    assert len(set(starts)) > 15
    if source == "file":
        assert set(starts) == set(range(CARRIER - SLICE + 1))


@pytest.mark.parametrize("channel", [NLOS, TAPS])
def test_power_control_and_the_covariance_are_the_carriers(channel):
    flaws = {"interferers": 1, "interferer_db": 10}
    moving = {"channel": channel | {"speed_kmh": 50}, "pilot_interval_s": 1e-3}
    blocks = blocks_of(window_scenario(**moving, impairments=flaws, power_control_ratio=1))
    during_data, during_pilots = whole_window(blocks)
    gains = during_data.abs().square().mean((1, 2))
    torch.testing.assert_close(gains, torch.tensor([1.0, 1.0, 10.0]).expand_as(gains), atol=0, rtol=1e-3)
    batch = blocks.batch(range(1))
    assert batch.frame.channel[..., 0].abs().square().mean((1, 2)).std() > 0.02
    assert batch.frame.carrier_covariance is None
    expected = OCCUPANCY * mean_products(during_pilots)
    assert (batch.frame_for_combiners.carrier_covariance - expected).norm() < 0.005 * expected.norm()


def turned_antennas(frame):
    gains = frame.random("calibration", (len(frame.channel), 1, ANTENNAS, 1))
    return frame.replace(channel=gains * frame.channel, pilot_channel=gains * frame.pilot_channel)


def test_the_covariance_follows_an_environment():
    scenario = window_scenario(TAPS)
    plain = blocks_of(scenario).batch(range(2))
    changed = blocks_of(scenario, turned_antennas).batch(range(2))
    gains = (changed.frame.channel / plain.frame.channel)[:, 0, :, :1]
    expected = gains * plain.frame_for_combiners.carrier_covariance * gains.mH
    torch.testing.assert_close(changed.frame_for_combiners.carrier_covariance, expected, atol=1e-3, rtol=1e-3)


def test_only_combiners_ask_for_the_covariance(monkeypatch):
    asked = []
    found = WidebandBlocks._covariances
    monkeypatch.setattr(WidebandBlocks, "_covariances", lambda *given: asked.append(given[1]) or found(*given))
    design = Design(6, 6, ANTENNAS, fft_bits=6, group=2)
    for receiver, expected in ((None, []), (Receiver("beams", digital=lambda: Eigenbeams(4)), [range(2)])):
        with Experiment(window_scenario(NLOS), receiver) as experiment:
            request = Request([(experiment.assembly.chain(design, 2), 0)], experiment.assembly.modules)
            assert request(experiment.evaluator(2).counter.simulator, range(2)).all()
        assert asked == expected


def test_a_whole_chain_cannot_fit_a_combiner_to_the_window():
    def chain(q, k, antennas, fft_bits, group):
        uplink = OFDMUplink(q, k, antennas, fft_bits=fft_bits, group=group, fft_size=16, digital=Eigenbeams(4))
        return Around(uplink)

    with pytest.raises(InputError, match="sees only the slice"):
        evaluate_designs(window_scenario(TAPS), ["6,6,8,fft_bits=6,group=2"], receiver=Receiver("own", uplink=chain))


@pytest.mark.parametrize("axis", ["subcarriers", "taps"])
def test_a_files_carrier_is_its_band_without_guard_bins(axis, paths, tmp_path, caplog):
    stored = np.pad(response(paths[0], 0.3 * paths[1], 40), [(0, 0), (0, 0), (0, 0), (12, 12)])
    channel = saved(tmp_path, axis, H=stored)
    if axis == "taps":
        channel = saved(tmp_path, axis, H=np.fft.ifft(np.fft.ifftshift(stored, -1)))
        channel |= {"tap_rate_hz": 64 * SPACING_HZ, "band_order": "fft"}
    blocks = blocks_of(window_scenario(channel, power_control_ratio=1))
    assert "a window on the 40 subcarriers" in caplog.text
    drop = blocks.layout.file_indices(blocks._seeds, 0)[0]
    held = torch.from_numpy(stored[drop, :, :, 12:-12]).permute(2, 1, 0).abs().float()
    expected = held / held.square().mean((0, 1)).sqrt()
    torch.testing.assert_close(whole_window(blocks)[0][0].abs(), expected, atol=1e-3, rtol=0)


def test_a_file_that_holds_only_the_slice_is_its_own_carrier(paths, tmp_path, caplog):
    scenario = window_scenario(saved(tmp_path, "subcarriers", H=response(*paths, SLICE)))
    window = blocks_of(scenario).batch(range(1)).frame.channel
    assert "holds only 12 of the carrier's 50 subcarriers" in caplog.text
    alone = blocks_of(scenario.replace(ofdm={"carrier_occupancy": None})).batch(range(1)).frame.channel
    torch.testing.assert_close(window, alone)
