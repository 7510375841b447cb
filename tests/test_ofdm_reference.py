"""OFDM against QuaDRiGa channels, a separately written simulation, Sionna and a published one-bit curve."""

from collections import defaultdict

import numpy as np
import pytest
import scipy.io
import torch
from helpers import Calling, normal, read, simulate

from dse import Design, Receiver, evaluate_designs, load_scenario
from dse.channels import draw_channels
from dse.channels.sources import open_source
from dse.channels.waves import wideband_waves
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import QAM, Eigenbeams, OFDMUplink
from dse.nn._arguments import energy
from dse.simulation.metrics import MissingInformation
from dse.statistics.experiment import Experiment

_SETTINGS = ("modulation", "users", "target_rate", "pilots", "pilot_symbols")
# What the rows of expected_links.csv were simulated with.
_WITH_GIFTS = {"ofdm": {"fft": "exact", "carrier_occupancy": None}, "tracking": "ideal", "space": {"fft_word": None}}
long = pytest.mark.long
slow = pytest.mark.slow


def links(folder):
    found = defaultdict(list)
    for row in read(folder / "expected_links.csv"):
        if row["fft_bits"]:
            found[tuple(row[key] for key in ("file", "blocker_db", *_SETTINGS))].append(row)
    assert len(found) == 5
    return list(found.values())


def scenario_of(row, **channel):
    settings = {key: row[key] or None for key in _SETTINGS} | {"pilots": row["pilots"] or "ideal"}
    name = row["file"].removeprefix("quadriga_").removesuffix(".mat")
    flaws = {"blocker_db": row["blocker_db"] or None}
    return load_scenario(name, channel=channel, impairments=flaws, unreachable_db=6, **_WITH_GIFTS, **settings)


def compare(expected, folder):
    scenario = scenario_of(expected[0], file=str(folder / expected[0]["file"]))
    designs = ["{q},{k},{antennas},fft_bits={fft_bits},group={group}".format(**row) for row in expected]
    for theirs, ours in zip(expected, evaluate_designs(scenario, designs), strict=True):
        loss, width, ideal = (float(theirs[key]) for key in ("loss_db", "loss_ci_db", "ideal_snr_db"))
        print(ours.design, loss, f"{ours.loss_db:.3f} ± {ours.loss_ci_db:.3f}", ours.status, ideal, ours.ideal_snr_db)
        assert ours.loss_db == pytest.approx(loss, abs=width + ours.loss_ci_db + 0.02)
        assert ours.ideal_snr_db == pytest.approx(ideal, abs=0.1 + ours.snr_ci_db - ours.loss_ci_db)


@pytest.mark.parametrize("link", [pytest.param(link, marks=slow if link < 2 else long) for link in range(5)])
def test_losses_on_quadriga_channels(link, reference_folder):
    compare(links(reference_folder)[link], reference_folder)


def carrier_scenario(row, folder):
    return load_scenario(
        row["file"].removeprefix("quadriga_").removesuffix(".mat"),
        channel={"file": str(folder / row["file"]), "speed_kmh": row["speed_kmh"] or 0},
        ofdm={"fft": "fixed", "carrier_occupancy": 3168 / 4096},
        pilot_interval_s=row["pilot_interval_s"] or None,
        unreachable_db=6,
        **{key: row[key] for key in ("modulation", "users", "target_rate", "pilot_symbols", "tracking")},
    )


def carrier_receiver(row):
    """The reference counts no watts."""
    combiner = {row["combiner"]: lambda: Eigenbeams(int(row["ports"]))} if row["ports"] else {}
    return Receiver("reference", power={"combiner": lambda: 0.0}, **combiner)


@pytest.mark.parametrize("index", range(8))
@slow
def test_losses_on_windows_of_the_carrier(index, reference_folder):
    row = read(reference_folder / "expected_carrier.csv")[index]
    design = "{q},{k},64,fft_bits={fft_bits},group={group},fft_word={fft_word}".format(**row)
    (ours,) = evaluate_designs(carrier_scenario(row, reference_folder), [design], receiver=carrier_receiver(row))
    print(design, row["loss_db"], f"{ours.loss_db:.3f} ± {ours.loss_ci_db:.3f}", row["ideal_snr_db"], ours.ideal_snr_db)
    assert ours.loss_db == pytest.approx(float(row["loss_db"]), abs=float(row["loss_ci_db"]) + ours.loss_ci_db + 0.04)
    assert ours.ideal_snr_db == pytest.approx(float(row["ideal_snr_db"]), abs=float(row["ideal_ci_db"]) + 0.2)


@pytest.mark.parametrize("symbols", [16, 32, 64])
def test_a_groups_few_symbols_give_its_information_without_bias(symbols, generator):
    qam = QAM(16)
    sinr = 10.0
    levels = torch.randint(4, (1, 40_000, 1, symbols, 2), generator=generator)
    estimates = qam.from_levels(levels) + sinr**-0.5 * normal(generator, *levels.shape[:-1])
    metric = MissingInformation(qam, 0.2, grouped=True)
    missing = metric.count(estimates, levels).item() / (levels[..., 0].numel() * 4 * metric.resolution)
    assert 1 - missing == pytest.approx(qam.information(torch.tensor(sinr)).item(), abs=0.001)


@pytest.mark.parametrize("link", [pytest.param(link, marks=slow if link else long) for link in range(5)])
def test_the_built_in_channels_need_quadrigas_snr(link, reference_folder):
    row = links(reference_folder)[link][0]
    file, built_in = (
        evaluate_designs(scenario_of(row, **channel), ["inf,inf,64,fft_bits=inf,group=4"])[0]
        for channel in ({"file": str(reference_folder / row["file"])}, {})
    )
    print(row["ideal_snr_db"], *(f"{one.snr_db:.2f} ± {one.snr_ci_db:.2f}" for one in (file, built_in)))
    assert built_in.snr_db == pytest.approx(float(row["ideal_snr_db"]), abs=file.snr_ci_db + built_in.snr_ci_db)


def spreads_db(power, delays):
    """Return 10·log10 of the RMS delay spread, for [UE, path]."""
    power = power / power.sum(-1, keepdims=True)
    return 5 * np.log10((power * (delays - (power * delays).sum(-1, keepdims=True)) ** 2).sum(-1))


@pytest.mark.parametrize("name", ["fr2_los", "fr2_nlos"])
def test_the_built_in_delay_spreads_are_quadrigas(name, reference_folder, generator):
    stored = scipy.io.loadmat(reference_folder / f"quadriga_{name}.mat")
    parts = (abs(stored["gains"].astype(complex)) ** 2).mean(0), stored["delays"].astype(float)
    theirs = spreads_db(*(part.swapaxes(1, 2) for part in parts))  # [UE, drop]
    _, source = open_source(load_scenario(name))
    both = wideband_waves(
        source.draw_paths(200, 8, generator),
        source.elements,
        source.wavelength_m,
        lambda gains, delays: torch.stack([energy(gains).mean(-1), delays.mean(-1)], -1),
    )
    ours = spreads_db(*both.double().numpy().transpose(2, 0, 1))
    print(*(np.round(1e9 * 10 ** (np.percentile(values, [10, 50, 90]) / 10)) for values in (theirs, ours)))
    errors = [drops.std() / len(drops) ** 0.5 for drops in (theirs.mean(0), ours.reshape(-1, 8).mean(1))]
    assert ours.mean() == pytest.approx(theirs.mean(), abs=3 * np.hypot(*errors))
    assert ours.std() == pytest.approx(theirs.std(), rel=0.2)


@pytest.mark.parametrize("snr_db", [-2, 4])
def test_without_quantization_sionnas_receiver_makes_the_same_errors(snr_db):
    phy = pytest.importorskip("sionna.phy")
    space = {"antennas": [16], "group": [1]}
    scenario = load_scenario("fr2_nlos", antennas=16, users=2, estimator="perfect", ofdm={"group": 1}, space=space)
    with Experiment(scenario.replace(target_rate=None)) as experiment:
        design = Design(torch.inf, torch.inf, 16, fft_bits=torch.inf, group=1)
        simulator, counts = simulate(experiment, 2, [design], [snr_db], range(2))
    frame = simulator.batch(range(2)).frame
    variance = 2 * 10 ** (-snr_db / 10)
    on_cpu = {"device": "cpu"}
    grid = phy.ofdm.ResourceGrid(16, 256, 120e3, num_tx=2, num_guard_carriers=(32, 32), **on_cpu)
    sent = frame.transmitted.permute(0, 2, 3, 1).flatten(2)[:, :, None]
    channel = frame.channel.permute(0, 2, 3, 1)[:, None, :, :, None, None].expand(-1, -1, -1, -1, -1, 16, -1)
    mapped = phy.ofdm.ResourceGridMapper(grid, **on_cpu)(sent)
    guards = (32, 32)
    received = phy.channel.ApplyOFDMChannel(**on_cpu)(mapped, torch.nn.functional.pad(channel, guards))
    received += variance**0.5 * torch.nn.functional.pad(frame.noise.permute(0, 2, 3, 1)[:, None], guards)
    equalizer = phy.ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement(np.ones((1, 2), int), 1), **on_cpu)
    estimates, _ = equalizer(received, channel, 0.0, torch.tensor(variance))
    decide = phy.mapping.Demapper("maxlog", "qam", 4, hard_out=True, **on_cpu)
    errors = (decide(estimates, torch.tensor(1.0)) != decide(sent, torch.tensor(1.0))).sum().item()
    assert errors > 1000
    assert counts.sum() / WEIGHT_UNIT == pytest.approx(errors, abs=3)


def test_the_published_one_bit_curve_lies_between_ours(reference_folder, generator):
    qam = QAM(16)
    ofdm = {"fft_size": 128, "subcarriers": 100}
    scenario = load_scenario("nlos_16qam", antennas=64, channel={"model": "rayleigh", "taps": 15}, ofdm=ofdm)
    basis = torch.exp(-2j * torch.pi * (torch.arange(100) - 50)[:, None] * (torch.arange(15) - 7) / 128)
    span = torch.linalg.qr(basis.cdouble()).Q.cfloat()
    onto_taps = Calling(lambda estimate, _: torch.einsum("st,rtbu->rsbu", span @ span.mH, estimate))
    zero_forcing = Calling(lambda estimate, _: torch.linalg.solve(estimate.mH @ estimate, estimate.mH))
    channel = draw_channels(scenario, 24, 4, generator=generator)
    symbols = qam.random((24, 100, 4, 8), generator=generator)
    parts = {"estimator": onto_taps, "equalizer": zero_forcing, "power_control": torch.nn.Identity()}
    for row in read(reference_folder / "published_1box_ber.csv"):
        bers = []
        for pilots in (8, 4):
            uplink = OFDMUplink(float(row["q"]), fft_size=128, pilot_symbols=pilots, pilots="quantized", **parts)
            estimates = uplink(channel, symbols, float(row["snr_db"]) + 1.07, generator=generator)
            bers.append(qam.bit_errors(estimates, symbols).double().mean().item() / 4)
        print(row, bers)
        assert bers[0] < float(row["ber"]) < bers[1]
