"""The combiner that takes the strongest beams of the array's DFT."""

import math

import pytest
import torch
from torch.testing import assert_close

from dse.nn.beamspace import Beamspace, dft_operations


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
