"""Moving UEs: the correlation over the lag, the sampling, the backends, and files that cannot move."""

import math

import numpy as np
import pytest
import torch
from helpers import backends, everything, normal, simulate
from scipy.special import j0

from dse import Compute, Design, InputError, evaluate_designs, load_scenario
from dse.channels.motion import Motion
from dse.channels.sources import open_source
from dse.environment.block_layout import Purpose, Seeds, Stream
from dse.environment.blocks import Blocks
from dse.environment.importance import WEIGHT_UNIT
from dse.environment.user_environment import UserEnvironment
from dse.environment.wideband import WidebandBlocks
from dse.simulation.executor import Executor
from dse.simulation.kernels.status import with_kernel
from dse.simulation.link import Case
from dse.statistics.experiment import Experiment
from dse.testing.counting import count_making

CPU = torch.device("cpu")
ANTENNAS = 8
DOPPLER_HZ = 30 / 3.6 * 28e9 / 299_792_458
OFDM = {"fft_size": 8, "subcarriers": 4, "group": 2}
WINDOW = OFDM | {"carrier_occupancy": 0.5}
MODELS = ["mmmagic_umi_nlos", "mmmagic_umi_los", "rayleigh"]
waveforms = pytest.mark.parametrize("ofdm", [None, OFDM, WINDOW], ids=["flat", "slice", "window"])


def moving(channel, ofdm=None, interval_s=1e-3, **settings):
    channel = {"carrier_ghz": 28, "speed_kmh": 30} | channel
    settings = {"antennas": ANTENNAS, "users": 2} | settings
    return load_scenario("nlos_qpsk", channel=channel, ofdm=ofdm, pilot_interval_s=interval_s, **settings)


def blocks_of(scenario, environment=None):
    """Without importance sampling."""
    scenario, source = open_source(scenario)
    kind = WidebandBlocks if scenario.ofdm else Blocks
    checked = environment and UserEnvironment(environment, scenario)
    return kind(scenario, with_kernel(source), scenario.users[0], Stream.MAIN, device=CPU, environment=checked)


def correlations(frame):
    """Return [R, U]: each UE's channel during the data, projected on that during the pilots."""
    products = (frame.channel * frame.pilot_channel.conj()).sum((1, 2))
    return products / frame.channel.abs().square().sum((1, 2))


@pytest.fixture
def path_file(tmp_path, generator):
    gains = 1e-6 * normal(generator, 40, 2, ANTENNAS, 6)
    np.savez(tmp_path / "H.npz", H=gains.numpy(), delays=1e-7 * torch.rand(40, 2, 6, generator=generator).numpy())
    return {"file": str(tmp_path / "H.npz"), "axes": "drops,users,antennas,paths"}


@waveforms
@pytest.mark.parametrize("source", [*MODELS, "file"])
def test_the_correlation_over_the_lag_is_j0(source, ofdm, path_file):
    scenario = moving(path_file if source == "file" else {"model": source}, ofdm)
    count = 48
    measured = correlations(blocks_of(scenario).batch(range(count)).frame).mean(1).numpy()

    in_a_draw = 16 if ofdm is None and source != "file" else 1  # blocks
    generators = [Seeds(scenario.seed, 2, 0).generator(Purpose.MOTION, draw) for draw in range(count // in_a_draw)]
    lags_s = torch.cat([Motion(scenario, 32 * in_a_draw, 2, generator).lags_s for generator in generators]).numpy()
    for quarter in range(4):
        inside = lags_s // 0.25e-3 == quarter
        assert inside.mean() == pytest.approx(0.25, abs=0.04)
        expected = j0(2 * math.pi * DOPPLER_HZ * lags_s[inside]).mean()
        assert abs(measured[inside].mean() - expected) < 0.08


def test_the_direct_path_turns_by_its_angle_to_the_heading(generator):
    scenario, source = open_source(moving({"model": "mmmagic_umi_los"}))
    paths = source.draw_paths(50, 2, generator)
    paths.azimuths[1, :, 0] = torch.atan2(paths.user[:, 1], paths.user[:, 0])  # away from the array
    paths.azimuths[1, :, 1] = paths.azimuths[1, :, 0] + math.pi / 2
    motion = Motion(scenario, 50, 2, generator)
    direct, behind, beside = motion.doppler_turns(paths)[:, :3].T
    torch.testing.assert_close(direct, -behind)
    torch.testing.assert_close(direct.hypot(beside), (DOPPLER_HZ * motion.lags_s).repeat_interleave(2).float())


@waveforms
@pytest.mark.parametrize("source", ["mmmagic_umi_nlos", "rayleigh", "file"])
def test_motion_changes_only_the_pilots_channel(source, ofdm, path_file):
    channel = path_file if source == "file" else {"model": source}
    scenario = moving(channel, ofdm, interval_s=1e-9, impairments={"interferers": 0 if source == "file" else 1})
    still = scenario.replace(channel={"speed_kmh": 0})
    frames = [blocks_of(one).batch(range(1)).frame for one in (scenario, still, still.replace(pilot_interval_s=None))]
    assert [frame.has_own_pilot_channel for frame in frames] == [True, False, False]
    for name, values in frames[2].tensors().items():
        assert torch.equal(getattr(frames[1], name), values)
        torch.testing.assert_close(getattr(frames[0], name), values, atol=1e-3, rtol=0)


@waveforms
def test_an_environment_meets_the_channels_after_the_motion(ofdm):
    def swapped(frame):
        return frame.replace(channel=frame.pilot_channel, pilot_channel=frame.channel)

    scenario = moving({}, ofdm)
    plain = blocks_of(scenario).batch(range(2)).frame
    changed = blocks_of(scenario, swapped).batch(range(2)).frame
    assert torch.equal(changed.channel, plain.pilot_channel)
    assert torch.equal(changed.pilot_channel, plain.channel)
    assert not torch.allclose(plain.channel, plain.pilot_channel)


@pytest.mark.parametrize("users", [2, 6])
def test_the_weights_undo_the_preference_for_aged_channels(users):
    scenario = moving({"model": "rayleigh"}, interval_s=2e-4, antennas=16, users=users)
    with Experiment(scenario) as experiment:
        batch = experiment.evaluator(users).counter.simulator.blocks.batch(range(160))
    change = batch.watched_outputs((batch.channel - batch.pilot_channel).abs().square().mean(1))
    expected = 2 - 2 * j0(2 * math.pi * DOPPLER_HZ * np.linspace(0, 2e-4, 1000)).mean()
    assert (change * batch.weights / WEIGHT_UNIT).mean().item() == pytest.approx(expected, rel=0.05)
    if users == 2:  # where whole realizations are chosen
        assert change.mean() > 1.2 * expected


@backends
@pytest.mark.parametrize("ofdm", [None, {"fft_size": 16, "subcarriers": 12, "group": 2, "carrier_occupancy": 0.5}])
@pytest.mark.parametrize(
    ("settings", "environment"),
    [({}, None), ({"pilots": "quantized"}, None), ({"estimator": "perfect"}, None), ({}, everything)],
)
def test_a_backend_counts_what_the_modules_do(backend, ofdm, settings, environment):
    scenario = moving({}, ofdm, interval_s=3e-4, antennas=16, **settings)
    knobs = {"fft_bits": 4, "group": 2} if ofdm else {}
    designs = [Design(2, 2, 13, **knobs), Design(4, 4, 16, **knobs), Design(math.inf, math.inf, 16, **knobs)]
    with Experiment(scenario, None, Compute(backend=backend), environment=environment) as experiment:
        simulator, (counted,) = simulate(experiment, 2, designs, [6], range(1, 2))
    cases = [Case(experiment.assembly.chain(design, 2), 2 * 10 ** (-0.6 * scenario.snr_step_db)) for design in designs]
    with torch.no_grad():
        plain = Executor(cases, simulator._link(experiment.assembly.modules), None).sums(simulator.batch(range(1, 2)))
    for count, expected in zip(counted / WEIGHT_UNIT, (plain[:, 0] / WEIGHT_UNIT).tolist(), strict=True):
        assert expected > 10
        assert abs(count - expected) <= 3 + 0.004 * expected


def test_perfect_knowledge_of_the_pilots_channel_ages_too():
    """One UE on many antennas is decided by the phase of its channel's correlation, which a long lag makes random."""
    scenario = moving({"model": "rayleigh"}, interval_s=1.0, users=1, estimator="perfect")
    with Experiment(scenario) as experiment:
        simulator, counts = simulate(experiment, 1, [Design(math.inf, math.inf, ANTENNAS)], [30], range(32))
    assert counts.mean() / WEIGHT_UNIT / simulator.layout.bits == pytest.approx(0.5, abs=0.03)


def test_a_device_makes_moving_blocks_without_reading_values():
    with Experiment(moving({})) as experiment:
        assert count_making(experiment, 2, 16).waits == 1


@pytest.mark.parametrize(
    ("axis", "ofdm"), [("other", None), ("taps", None), ("taps", OFDM), ("subcarriers", None), ("subcarriers", OFDM)]
)
def test_a_file_without_paths_is_refused(axis, ofdm, path_file):
    scenario = moving(path_file | {"axes": f"drops,users,antennas,{axis}"}, ofdm)
    with pytest.raises(InputError, match="holds only sums of paths"):
        evaluate_designs(scenario, ["4,4,8"])


def test_a_flat_file_needs_no_delays_and_is_told_its_doppler_shift(tmp_path, generator, caplog):
    np.save(tmp_path / "H.npy", normal(generator, 5, 2, ANTENNAS, 1).numpy())
    channel = {"file": str(tmp_path / "H.npy"), "axes": "drops,users,antennas,paths"}
    frame = blocks_of(moving(channel)).batch(range(1)).frame
    torch.testing.assert_close(correlations(frame).abs(), torch.ones(32, 2))  # one path only turns
    assert "channel.carrier_ghz = 28, Doppler shifts reach 778.3 Hz" in caplog.text
