"""Channel files from the command line to the losses."""

import os

import numpy as np
import pytest
import torch
from helpers import FORMS

from dse import InputError, evaluate_designs, load_scenario
from dse.channels import draw_channels
from dse.channels.files import opening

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


def test_a_loop_of_draws_opens_a_file_once_until_it_changes(channels, tmp_path, monkeypatch, caplog):
    def draw(users=4, **changes):
        scenario = load_scenario("nlos_qpsk", channel={"file": "H.npy", "axes": AXES[1]}, **changes)
        return draw_channels(scenario, 3, users, generator=torch.Generator().manual_seed(0))

    opened, list_contents = [], opening.list_contents
    monkeypatch.setattr(opening, "list_contents", lambda path: opened.append(path) or list_contents(path))
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", channels)
    first = draw()
    assert torch.equal(draw(seed=1), first)
    assert draw(users=2).shape == (3, 32, 2)
    with pytest.raises(InputError, match="more than any drop"):
        draw(users=5)
    assert len(opened) == caplog.text.count("Antennas: 32") == 1
    with pytest.raises(InputError, match="it has 32"):
        draw(antennas=16)

    before = (tmp_path / "H.npy").stat()
    np.save("H.npy", -channels)
    os.utime("H.npy", ns=(before.st_atime_ns, before.st_mtime_ns))  # as `cp -p` may leave it
    assert torch.equal(draw(), -first)
    assert caplog.text.count("Antennas: 32") == 2
    (tmp_path / "H.npy").unlink()
    with pytest.raises(InputError, match="does not exist"):
        draw()
