import json
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from dse import load_scenario
from dse.__main__ import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

SMALL = """\
antennas = 32
users = [2, 4]
precision_db = 0.2
trials = 14
[channel]
model = "mmmagic_umi_nlos"
[space]
q = "2..5"
k = "2..4"
antennas = "30..32"
"""


def pytest_addoption(parser):
    parser.addoption("--device", help="run the tests of test_on_a_device.py there, and not on CUDA")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="session")
def small_file(tmp_path_factory):
    """A scenario of 36 designs at two loads that runs in a second or two."""
    path = tmp_path_factory.mktemp("scenario") / "small.toml"
    path.write_text(SMALL)
    return path


@pytest.fixture(scope="session")
def small(small_file):
    return load_scenario(small_file)


@pytest.fixture(scope="session")
def reference_folder():
    folder = Path(__file__).parents[2] / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the QuaDRiGa reference data is not beside the project")
    return folder


@pytest.fixture
def forbid_simulation(monkeypatch):
    return lambda: monkeypatch.setattr(
        "dse.statistics.counter.ErrorCounter._extend", lambda *_: pytest.fail("it simulated again")
    )


class Commands:
    """Runs `dse` in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *words, code=0):
        try:
            result = main([str(word) for word in words])
        except SystemExit as stop:
            result = stop.code
        captured = self._capsys.readouterr()
        assert result == code, captured.err
        return captured

    def json(self, *words):
        return json.loads(self(*words, "--json").out)

    def refuses(self, *words):
        """Return the one line that explains the refusal."""
        captured = self(*words, code=2)
        (line,) = [line for line in captured.err.splitlines() if ": error: " in line]
        assert not captured.out
        return line


@pytest.fixture
def dse(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Commands(capsys)
