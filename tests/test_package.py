"""The package as others meet it: its layers, its wheel and its examples."""

import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import dse as package
from dse import channels, nn

ROOT = Path(__file__).parents[1]
BASICS = {"errors", "limits", "redaction", "_lazy", "_version", "python_code", "portable"}
LAYERS = [
    *("nn", "scenario", "channels", "user_code", "environment", "receivers", "compute", "simulation", "statistics"),
    *("training", "search", "compat", "report", "campaign", "hardware", "cli", "testing"),
]


def imported_parts(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    names = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return {[*name.split("."), "dse"][1] for name in names if name.split(".")[0] == "dse"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_flow_one_way(layer):
    allowed = {"nn"} if layer == "nn" else BASICS | set(LAYERS[: LAYERS.index(layer) + 1])
    allowed = BASICS | {"compute"} if layer == "compute" else allowed  # it knows nothing of radio
    for path in (ROOT / "dse" / layer).rglob("*.py"):
        assert path.name == "__main__.py" or imported_parts(path) <= allowed, path


def test_tests_import_neither_each_other_nor_the_benchmarks():
    for path in (ROOT / "tests").glob("*.py"):
        assert not re.search(r"^ *(from|import) (test_|benchmarks)", path.read_text(encoding="utf-8"), re.M), path


def test_the_modules_load_nothing_heavy():
    code = "import sys, dse.nn; print({'optuna', 'tensorboard', 'matplotlib', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_public_name_exists():
    for module in (package, nn, channels):
        assert all(getattr(module, name) for name in module.__all__)


@pytest.mark.long
def test_the_wheel_runs_the_study_beside_another_models_package(small_file, tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True, capture_output=True)
    site, work = tmp_path / "site", tmp_path / "work"
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, wheel], check=True, capture_output=True
    )
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"dse", "bin"}
    assert (site / "dse" / "py.typed").exists()
    (work / "models").mkdir(parents=True)
    (work / "models" / "__init__.py").write_text("raise ImportError('the project next door')")
    shutil.copy(small_file, work)
    environment = os.environ | {"PYTHONPATH": str(site)}

    def run(*words):
        return subprocess.run(words, cwd=work, env=environment, check=True, capture_output=True, text=True).stdout

    assert str(site) in run(sys.executable, "-c", "import dse; print(dse.__file__)")
    assert "nlos_qpsk" in run(sys.executable, "-m", "dse.scenarios")
    assert "Open TensorBoard" in run(site / "bin" / "dse", "study", "--scenario", "small.toml", "--receiver", "tuned")


@pytest.mark.parametrize("name", [path.stem for path in sorted((ROOT / "examples").glob("[a-z]*.py"))])
@pytest.mark.long
def test_example(name, tmp_path, monkeypatch):
    if name in ("sionna_link", "ldpc"):
        pytest.importorskip("sionna")
    monkeypatch.chdir(tmp_path)
    studies = {
        "mixed_resolution": {"space": {"q": [2, 3], "k": [3], "antennas": [64]}, "trials": 6},
        "hybrid": {
            "antennas": 16,
            "channel": {"array_rows": 4},
            "space": {"q": [5], "k": [5], "antennas": [16], "fft_bits": [6]},
            "trials": 4,
        },
        "lama": {"space": {"q": [5]}},
    }
    pairs = {
        "ranked_widths": {"antennas": 32, "users": 4, "precision_db": 0.2},
        "learned_thresholds": {"antennas": 32, "precision_db": 0.05},
    }
    path = ROOT / "examples" / f"{name}.py"
    values = runpy.run_path(str(path), run_name="example" if name in {*studies, *pairs, "amplifier"} else "__main__")
    if name in studies:
        own, papers = values["main"](values["scenario"].replace(precision_db=0.5, **studies[name]))
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    if name in pairs:
        plain, designed = values["main"](values["scenario"].replace(**pairs[name]))
    if name == "amplifier":
        compressed, *_, mild = values["main"](values["scenario"].replace(antennas=32, precision_db=0.3))
    checks = {
        "ranked_widths": lambda: designed.power_w < plain.power_w and designed.k[0] > designed.k[-1],
        "learned_thresholds": lambda: designed.loss_db < plain.loss_db,
        "mixed_resolution": lambda: all(
            row.loss_db < next(r.loss_db for r in papers.grid if r.design == row.design[:]) + 0.02 for row in own.trials
        ),
        "hybrid": lambda: papers.front[-1].loss_db < own.front[-1].loss_db < 5,
        "amplifier": lambda: mild.loss_db < compressed.loss_db - 0.3 and mild.power_w > compressed.power_w,
        "lama": lambda: own.front[-1].loss_db < -1 < papers.front[-1].loss_db,
        "channel_aging": lambda: values["aged"].ideal_snr_db > values["still"].ideal_snr_db + 1,
        "chain": lambda: 0.002 < values["ber"] < 0.02,
        "neural_denoiser": lambda: values["learned"][-1].loss_db < values["unrefined"][-1].loss_db - 1,
        "ldpc": lambda: 0.02 < values["error_rates"][1] < 0.22 and values["error_rates"][0] > 0.3,
        "sionna_link": lambda: 0.002 < values["ber"] < 0.03,
    }
    assert checks[name]()


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_the_labels_are_sionnas(bits):
    mapping = pytest.importorskip("sionna.phy.mapping")
    words = (torch.arange(2**bits)[:, None] >> torch.arange(bits)) & 1
    assert torch.allclose(
        mapping.Mapper("qam", bits, device="cpu")(words.float())[:, 0], nn.QAM(2**bits)(words), atol=1e-6
    )
