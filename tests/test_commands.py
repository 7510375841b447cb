import json
import re
import subprocess
import sys
from pathlib import Path

import optuna
import pytest
from helpers import read
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dse import __version__
from dse.search.storage import open_journal

COLUMNS = ["users", "q", "k", "antennas", "power_w", "adc_power_w", "eq_power_w", "snr_db", "loss_db", "loss_ci_db"]


def test_the_study_from_end_to_end(dse, small_file):
    printed = dse("study", "--scenario", small_file)
    lines = printed.out.splitlines()
    (run,) = Path("runs").glob("small-*")
    assert str(run) in lines[-2]
    assert lines[-1].endswith(f"--logdir {run / 'tensorboard'}")
    assert "http://localhost:6006/#dse_fronts" in lines[-1]
    assert (printed.out + printed.err).count("--logdir") == 1
    assert lines[0] == "The cheapest designs in the grid, by SNR loss at 1% BER"
    verdict = printed.out.split("\n\n")[1]
    assert verdict.startswith("The search tried 14 of the grid's 36 designs at each load, and its front needs ")
    overview = EventAccumulator(str(run / "tensorboard" / "overview")).Reload()
    (text,) = overview.Tensors("validation")
    assert text.tensor_proto.string_val[0].decode().split() == verdict.split()
    assert "report.html" in lines[-2]
    trials, grid, front = (read(run / f"{name}.csv") for name in ("trials", "grid", "front"))
    assert (len(trials), len(grid), list(grid[0])[:10]) == (28, 72, COLUMNS)
    assert all(row in grid for row in trials)
    assert all(row in trials for row in front)
    validation = json.loads((run / "validation.json").read_text())["loads"]
    assert [(load["users"], load["search_designs"], load["largest_loss_difference_db"]) for load in validation] == [
        (2, 14, 0),
        (4, 14, 0),
    ]
    assert all(f"{load['mean_extra_power']:.1%}" in verdict for load in validation)
    assert (run / "front.pdf").read_bytes().startswith(b"%PDF")

    last = trials[-1]
    (alone,) = dse.json(
        "evaluate", "--scenario", small_file, "--users", 4, "--design", f"{last['q']},{last['k']},{last['antennas']}"
    )
    assert alone["loss_db"] == float(last["loss_db"])
    studies = optuna.get_all_study_summaries(open_journal(run / "optuna.journal"))
    assert [study.n_trials for study in studies] == [14, 14]
    assert (
        len(EventAccumulator(str(run / "tensorboard" / "load_U04")).Reload().Scalars("hypervolume/against evaluations"))
        == 14
    )
    assert "fronts/all loads" in overview.Tags()["images"]


def test_evaluate_keeps_the_order_and_writes_null_for_infinity(dse, small_file):
    rows = dse.json(
        "evaluate",
        "--scenario",
        small_file,
        "--users",
        "16,2",
        "--design",
        "inf,4,30",
        "--design",
        "1,1,8",
        "--out",
        "rows",
    )
    assert [(row["users"], row["q"], row["antennas"]) for row in rows] == [
        (16, None, 30),
        (16, 1, 8),
        (2, None, 30),
        (2, 1, 8),
    ]
    assert (rows[0]["power_w"], rows[1]["loss_db"]) == (None, None)
    assert read("rows/evaluate.csv")[1]["loss_db"] == "inf"


def test_a_table_has_every_part_and_its_caption_names_the_users_code(dse):
    name = "my rounding, which has a name so long that a figure's title has no room for what else was simulated"
    Path("mine.py").write_text(
        "import dse\n"
        f"receiver = dse.Receiver({name!r}, power={{'mixer': lambda: 0.5}})\n"
        "other = dse.Receiver('theirs')\n"
        "calm = lambda frame: frame\n"
    )
    link = "--antennas 16 --users 2 --precision-db 1 --design 4,4,16 --overhead-w 0.25 --pilots quantized"
    code = "--receiver mine.py:receiver --environment mine.py:calm --against-receiver mine.py:other"
    header, _, line, _, assumed = dse("evaluate", *link.split(), *code.split(), "--out", "table").out.splitlines()
    assert assumed == "Assumed: bits are uncoded; preprocessing and RF power are not counted."
    assert "equalizer/W  mixer/W  RF and overhead/W" in header
    total, *parts = map(float, line.split()[4:9])
    assert parts[2:] == [0.5, 0.25]
    assert sum(parts) == pytest.approx(total, abs=0.002)
    latex = Path("table/evaluate.tex").read_text(encoding="utf-8")
    assert "equalizer/W & mixer/W & RF and overhead/W" in latex
    assert f"QPSK, {name} receiver, 16 antennas, calm environment, quantized pilots, own power model. " in latex
    assert "counted from the same design of receiver theirs." in latex


def test_the_preview_is_labelled(dse, small_file):
    assert "(estimate)" in dse("grid", "--scenario", small_file, "--evaluator", "analytic", "--out", "run").out
    assert {row["status"] for row in read("run/grid.csv")} == {"estimate"}
    assert "analytic estimate" in dse("pick", "run", "--users", 2, "--max-loss", 1).out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("study --scenario nlos", "los_16qam, los_qpsk, nlos_16qam, nlos_qpsk"),
        ("study --users 300", "above the 256 antennas"),
        ("study --users 4,x", "'x' is not a whole number"),
        ("study --trials 0", "trials"),
        ("study --sampler grid", "'guided'"),
        ("study --device cuda:99", "'cuda:99' is not available"),
        ("study --device meta", "'meta' is not available"),
        ("grid --device gpu", "not a device"),
        ("grid --precision-db 0", "precision_db"),
        ("grid --channels missing.mat", "missing.mat"),
        ("grid --workers 0", "--workers"),
        ("grid --receiver tunde", "tunde"),
        ("grid --power-model nothing", "illustrative_rf"),
        ("paper --active-antennas 300", "256 antennas"),
        ("evaluate --design 0,3,256", "q must be"),
        ("evaluate --design 3,3,257", "1 to 256"),
        ("evaluate --design 3,3", "q,k,antennas"),
        ("evaluate", "--design"),
        ("evaluate --design 3,3,256 --against 3,3", "q,k,antennas"),
        ("evaluate --design 3,3,256 --against-receiver tunde", "tunde"),
        ("evaluate --design 3,3,256 --snr=0..5", "together"),
        ("evaluate --design 3,3,256 --snr=x --curves a.csv", "numbers and ranges"),
        ("evaluate --design 3,3,256 --snr=nan --curves a.csv", "from -60 to 80"),
        ("evaluate --design 3,3,256 --snr=0 --curves a.txt", ".csv, .png or .pdf"),
        ("evaluate --design 3,3,256 --snr=0 --curves a.csv --evaluator analytic", "bit-true"),
        ("tune --max-loss 0.5", "one load"),
        ("tune --users 4 --max-loss -11", "budget"),
        ("pick nowhere --users 4 --max-loss 1", "not a run"),
        ("report nowhere", "not a run"),
        ("report nowhere --max-loss nan", "finite"),
        ("report nowhere --out a.svg", ".html, .png or .pdf"),
        ("report nowhere --out a.png --max-loss 1", "is a figure"),
        ("report nowhere --out a.html --parts", "--parts is for a figure"),
        ("report nowhere --loss-range 0-1", "two numbers"),
        ("studdy", "invalid choice"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing_behind(dse, words, message):
    assert message in dse.refuses(*words.split())
    assert not list(Path().iterdir())


def test_users_text_stays_text(dse):
    Path("odd.toml").write_text(
        'name = "../=$\\\\frac$ <b>"\nantennas = 16\nusers = 2\nprecision_db = 1\n[space]\nq = 4\nk = 4'
    )
    dse("grid", "--scenario", "odd.toml")
    assert [path.parent.parent for path in Path().rglob("front.png")] == [Path("runs")]


def test_scenarios_and_version(dse):
    assert "nlos_qpsk" in dse("scenarios").out
    assert 'modulation = "16qam"' in dse("scenarios", "LoS-16QAM").out
    assert __version__ in dse("--version").out


def test_help_groups_every_command_with_the_everyday_ones_first(dse):
    text = dse("--help").out
    listed = re.findall(r"^  ([a-z]+) ", text, flags=re.MULTILINE)
    commands = {
        path.stem
        for path in (Path(__file__).parents[1] / "dse" / "cli").glob("*.py")
        if "\n@command(" in path.read_text("utf-8")
    }
    assert sorted(listed) == sorted(commands)
    assert listed[:4] == ["study", "pick", "evaluate", "report"]
    assert "\n\nhand a design to hardware:\n  export " in text


def test_help_loads_nothing_heavy():
    code = "import sys, dse.__main__ as m\ntry: m.main(['study', '--help'])\n"
    code += "finally: print({'torch', 'numpy', 'optuna'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.endswith("set()\n")
