"""The combiner that takes the strongest beams of the array's DFT."""

import math

import pytest
import torch
from torch.testing import assert_close

from dse import InputError, Receiver, build_uplink, design_power, evaluate_designs, load_scenario, run_grid
from dse.channels.sources import draw_channels
from dse.nn import Beamspace, Eigenbeams, Uplink
from dse.nn.beamspace import dft_operations

PANEL = load_scenario("fr2_nlos", users=2, pilot_interval_s=1e-3, covariance_samples=1000)
DESIGN = "4,4,64,fft_bits=5,group=4"
FLAT = load_scenario("los_qpsk", antennas=16, users=1, channel={"array_rows": 4}, precision_db=0.5, min_realizations=32)


def covariance_of(antennas):
    factor = torch.randn(3, antennas, antennas, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    return factor @ factor.mH


@pytest.mark.parametrize("rows", [None, 4])
def test_the_ports_are_the_strongest_outputs_of_the_dft(rows):
    covariance = covariance_of(24)
    panels = torch.eye(24, dtype=torch.cdouble).view(24, -1, rows or 1)
    dft = torch.fft.fft2(panels, norm="ortho").flatten(1).T
    powers = (dft @ covariance @ dft.mH).diagonal(dim1=-2, dim2=-1).real
    strongest = powers.argsort(descending=True)[:, :5]
    assert_close(Beamspace(5, rows)(covariance, 1.0), dft[strongest])


@pytest.mark.parametrize("active", [64, 56, 48, 53])
def test_a_wave_falls_into_one_beam_also_where_a_column_is_cut(active):
    antenna = (64 - active) // 2 + torch.arange(active)
    turns = 3 * (antenna // 8) / math.ceil(active / 8) + 5 * (antenna % 8) / 8
    wave = torch.exp(2j * math.pi * turns)[:, None]
    port = Beamspace(1, 8, 64)(wave @ wave.mH, 1.0) @ wave
    assert float(port.abs().square()) == pytest.approx(active, rel=1e-5)


def test_the_beams_of_a_cut_panel_keep_the_noise_white():
    matrix = Beamspace(56, 8, 64)(covariance_of(56)[0], 1.0)
    assert_close(matrix @ matrix.mH, torch.eye(56, dtype=torch.cdouble))


@pytest.mark.parametrize(
    ("length", "additions", "multiplications"),
    [(1, 0, 0), (2, 4, 0), (3, 12, 4), (4, 16, 0), (6, 36, 8), (7, 60, 36), (9, 80, 40), (16, 144, 24), (64, 912, 248)],
)
def test_the_dft_has_the_operations_of_fftws_codelets(length, additions, multiplications):
    assert dft_operations(length) == (additions, multiplications)


def test_a_panel_counts_the_dfts_of_its_rows_and_columns_for_any_number_of_ports():
    assert Beamspace(1, 8).operations(64) == Beamspace(20, 8).operations(64) == (16 * 52, 16 * 4)
    assert Beamspace(4, 8).operations(44) == (6 * 52 + 8 * 36, 6 * 4 + 8 * 8)
    assert Beamspace(4, 8).macs(44, samples=100) == 2 * 48 * 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((9,), "have no 9 beams"), ((2, 0), "rows must be"), ((2, 3, 8), "do not divide"), ((2, 2, 4), "cannot give 8")],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Beamspace(*arguments)(covariance_of(8), 1.0)


def test_a_study_gives_its_panel_to_the_combiner_on_the_antennas_and_leaves_the_users_alone():
    stages = [Beamspace(16), Beamspace(4)]
    for receiver in (
        Receiver("parts", digital=lambda: stages),
        Receiver("whole", uplink=lambda: Uplink(digital=stages)),
    ):
        first, second = build_uplink(FLAT.replace(antennas=32), "inf,inf,28", receiver).digital_stages
        assert (first.rows, first.antennas, second.rows, second.antennas) == (4, 32, None, None)
    assert stages[0].rows is None


def test_a_study_measures_the_rows_that_are_named_and_else_its_own():
    receiver = Receiver("beams", knobs={"rows": [0, 1, 4]}, digital=lambda rows: Beamspace(2, rows or None))
    unnamed, line, panel = evaluate_designs(FLAT, [f"5,5,16,rows={rows}" for rows in (0, 1, 4)], receiver=receiver)
    assert unnamed.loss_db == panel.loss_db != line.loss_db
    with pytest.raises(InputError, match="3 rows, which do not divide 16"):
        design_power(FLAT, "5,5,16", Receiver("beams", digital=lambda: Beamspace(2, 3)))


@pytest.mark.long
def test_a_files_rows_decide_which_run_it_is(tmp_path):
    path = tmp_path / "channels.pt"
    torch.save(draw_channels(FLAT, 200, 1, generator=torch.Generator().manual_seed(0)), path)
    receiver = Receiver("beams", digital=lambda: Beamspace(8))

    def run(rows):
        scenario = FLAT.replace(channel={"file": str(path), "array_rows": rows}, space={"q": 5, "k": 5, "antennas": 16})
        run_grid(scenario, receiver=receiver, out=tmp_path / "run")

    run(4)
    with pytest.raises(InputError, match="array_rows is 4 there and 2 here"):
        run(2)


def test_the_dft_is_priced_by_its_operations():
    watts = design_power(PANEL, DESIGN, Receiver("beams", digital=lambda: Beamspace(12)))
    assert watts["combiner"] == pytest.approx(16 * (4 + 0.15 * 52) * 0.66e-12 * (7 / 8) ** 2 * 491.52e6)


def test_only_a_combiner_that_needs_the_covariance_pays_for_it():
    def macs(*stages):
        watts = design_power(PANEL, DESIGN, Receiver("ports", digital=lambda: stages))
        return watts["preprocessing"] * 10e-3 / 0.66e-12

    powers = 2 * 64 * 1000
    beams = macs(Beamspace(12))
    assert macs(Eigenbeams(12, 3)) - beams == pytest.approx(2 * 64 * 65 * 1000 + Eigenbeams(12).macs(64) - powers)
    assert macs(Beamspace(20), Eigenbeams(12, 3)) - beams == pytest.approx(2 * 20 * 21 * 1000 + Eigenbeams(12).macs(20))
