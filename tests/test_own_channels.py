"""Channel files from the command line to the losses."""

import numpy as np
import pytest
import torch
from channel_forms import FORMS

from dse import evaluate_designs, load_scenario
from dse.channels import draw_channels

AXES = ("--axes", "drops,antennas,users")


@pytest.fixture(scope="module")
def channels():
    return draw_channels(
        load_scenario("nlos_qpsk", antennas=32), 24, 4, generator=torch.Generator().manual_seed(0)
    ).numpy()


def losses(path, **options):
    scenario = load_scenario("nlos_qpsk", users=2, precision_db=0.5, channel={"file": str(path), **options})
    return [row.loss_db for row in evaluate_designs(scenario, [(3, 3, 31), (2, 4, 32)])]


@pytest.fixture(scope="module")
def expected(channels, tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "H.npy"
    np.save(path, channels)
    return losses(path, axes=AXES[1])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_losses(form, channels, expected, tmp_path):
    path, options = FORMS[form](channels.astype(np.complex128), tmp_path)
    assert losses(path, **options) == expected


@pytest.mark.parametrize("gain", [1e-12, 1e6])
def test_the_gain_does_not_matter(gain, channels, expected, tmp_path):
    np.save(tmp_path / "H.npy", channels / np.abs(channels).mean() * np.float32(gain))
    assert losses(tmp_path / "H.npy", axes=AXES[1]) == pytest.approx(expected, abs=2e-3)


def test_defaults_fit_the_file_and_its_reading_is_printed(channels, dse):
    np.save("H.npy", channels)
    result = dse("grid", "--channels", "H.npy", *AXES, "--q", 4, "--k", 4, "--precision-db", 0.5, "--out", "run")
    assert "Antennas: 32" in result.err
    assert "loads from 8 up" in result.err
    table = np.genfromtxt("run/grid.csv", delimiter=",", names=True)
    assert (set(table["users"]), set(table["antennas"])) == ({1, 2, 4}, {29, 30, 31, 32})
    assert "more than any drop" in dse.refuses("grid", "--channels", "H.npy", *AXES, "--users", 8)
    np.save("H.npy", channels[::-1])
    assert "sha256" in dse.refuses("grid", "--channels", "H.npy", *AXES, "--q", 4, "--k", 4, "--out", "run")


@pytest.mark.parametrize("drops", [1, 3])
def test_few_drops_show_in_the_interval_and_end_with_a_warning(drops, channels, dse):
    np.save("H.npy", channels[:drops])
    words = ("evaluate", "--channels", "H.npy", *AXES, "--users", 4, "--design", "3,2,26")
    assert "too few drops" in dse(*words).err
    (row,) = dse.json(*words)
    assert row["status"] == "imprecise"
    assert row["loss_ci_db"] is None if drops == 1 else row["loss_ci_db"] > 0.05 * row["loss_db"]


def test_the_channels_command(channels, dse, tmp_path):
    np.save("$H_1$.npy", channels)
    assert "Gain per UE" in dse("channels", "$H_1$.npy", *AXES, "--out", "check").out
    assert (tmp_path / "check" / "beamspace.png").read_bytes().startswith(b"\x89PNG")
