"""`dse sweep`."""

from itertools import product
from pathlib import Path

import pytest
from helpers import read

from dse import Controller, InputError, load_run
from dse.cli.assignments import parse_variation
from dse.statistics.experiment import Experiment

FEW = ("--users", 4, "--q", "3..5", "--k", "3,4", "--active-antennas", "31,32", "--precision-db", 1)


@pytest.fixture
def sweep(dse, small_file, monkeypatch):
    """It draws the sweep's figure, but spends no time on rendering."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("dse.report.front_figure.place_labels", lambda *_: None)
    return lambda *words, **code: dse("sweep", "--scenario", small_file, "--out", "out", *words, **code)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a=-10..10:10,25", [-10, 0, 10, 25]),
        ("a=0..0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("a=1e-3..3e-3:1e-3", [0.001, 0.002, 0.003]),
        ('space.q="2..5",[2, 8],none', ["2..5", [2, 8], None]),
        ("channel.file=1,../a.mat", ["1", "../a.mat"]),
    ],
)
def test_values_are_lists_and_ranges(text, values):
    assert [value for _, value in parse_variation(text)] == values


@pytest.mark.parametrize("text", ["a", "a=", "a=,", "=1", "a=0..1:0.3", "a=3..1", "a=0..1:0", "a=0..1e9"])
def test_bad_values_are_refused(text):
    with pytest.raises(InputError, match="--vary"):
        parse_variation(text)


def test_power_settings_share_one_simulation(sweep, dse, small_file, forbid_simulation, monkeypatch):
    sweep(*FEW, "--max-loss", 1, "--vary", "power.rf_chain_w=0")
    forbid_simulation()
    checks = []
    counts_hold = Experiment.counts_hold
    monkeypatch.setattr(Experiment, "counts_hold", lambda *both: checks.append(1) or counts_hold(*both))
    sweep(*FEW, "--max-loss", 1, "--vary", "power.rf_chain_w=5,0,1")
    rows = read("out/sweep.csv")
    assert ([row["power.rf_chain_w"] for row in rows], len(checks)) == (["5", "0", "1"], 1)
    copy = load_run(Path("out", rows[0]["run"]))
    best = min((row for row in copy.grid if row.loss_db <= 1), key=lambda row: row.power_w)
    assert (float(rows[0]["power_w"]), float(rows[0]["energy_pj_per_bit"])) == (best.power_w, best.energy_pj_per_bit)
    assert best.power_w > 5 * 31
    tables = (copy.path / "grid.csv").read_bytes()
    (copy.path / "grid.csv").unlink()
    assert "re-priced" not in dse("grid", "--scenario", small_file, *FEW, "--rf-chain-w", 5, "--out", copy.path).err
    assert (copy.path / "grid.csv").read_bytes() == tables


def test_a_re_priced_point_is_small_and_opens_like_any_run(sweep, dse):
    words = (*FEW, "--max-loss", 1, "--vary", "power.rf_chain_w=0,1")
    sweep(*words)
    answer = read("out/sweep.csv")[1]
    copy = Path("out", answer["run"])
    assert sum(path.stat().st_size for path in copy.rglob("*") if path.is_file()) < 200_000
    assert Controller(copy).pick(4, 1).power_w == float(answer["power_w"])
    dse("report", copy, "--out", copy / "report.html")
    sweep(*words)
    assert (copy / "report.html").exists()
    sweep(*words, "--overhead-w", 2)
    assert not (copy / "report.html").exists()  # it shows the earlier power
    assert Controller(copy).pick(4, 1).power_w == pytest.approx(float(answer["power_w"]) + 2)


def test_a_search_is_made_for_each_power_and_energy_follows_the_rate(sweep):
    words = ("--max-loss", 1, "--trials", 5, "--vary", "power.sampling_rate_hz=1e9,2e9")
    assert "designs of a search" in sweep(*FEW, *words).out
    slow, fast = (load_run(Path("out", row["run"])) for row in read("out/sweep.csv"))
    assert (len(slow.trials), len(fast.trials), fast.grid) == (5, 5, [])
    assert [run.trials[0].bit_rate_bps for run in (slow, fast)] == [8e9, 16e9]


@pytest.mark.long
def test_what_cannot_be_served_is_marked_and_the_sweep_goes_on(sweep):
    flags = "--modulation 256qam --users 1,4 --q 8 --k 6 --active-antennas 4 --precision-db 1 --evaluator analytic"
    sweep(*flags.split(), "--max-loss", 3, "--vary", "antennas=4,32", "--vary", "pilots=ideal")
    served, hopeless, *too_few_on = rows = read("out/sweep.csv")
    assert [(row["scenario.antennas"], row["users"]) for row in rows] == [*product(("4", "32"), ("1", "4"))]
    assert (served["q"], served["antennas"], served["pilots"]) == ("8", "4", "ideal")
    assert (hopeless["status"], hopeless["power_w"], "ideal receiver" in hopeless["note"]) == ("unserved", "", True)
    assert all("No design fits" in row["note"] for row in too_few_on)
    sweep(*flags.split(), "--max-loss", 3, "--vary", "antennas=4", "--users", 4)
    assert [(row["status"], row["run"]) for row in read("out/sweep.csv")] == [("unserved", "")]


def test_values_stay_text(sweep):
    names = ["=../$\\a$_&", "=..\\$\\a$_&", "A", "a"]
    sweep(*FEW, "--max-loss", 1, "--evaluator", "analytic", "--vary", f"description={','.join(names)}")
    rows = read("out/sweep.csv")
    assert [row["description"].removeprefix("'") for row in rows] == names
    assert rows[0]["description"].startswith("'=")
    assert len({path.parent.name.lower() for path in Path().glob("out/*/manifest.json")}) == 4
    assert r"=../\$\textbackslash{}a\$\_\& &" in Path("out/sweep.tex").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary impairments.lost_bits=0,9", "at impairments.lost_bits = 9: "),
        ("--vary impairments.lost_bit=0,1", "Did you mean 'lost_bits'"),
        ("--vary receiver=paper,tunde", "at receiver = tunde: "),
        ("--vary power.adc_watts={3=1},{4=1} --q 3", "has no q = 3"),
        ("--vary seed=1,1", "given twice"),
        ("--vary seed=1,2 --seed 3", "set twice"),
        ("--vary seed=1 --vary seed=2", "two different"),
        ("--vary seed=0..999 --vary power.overhead_w=0..999", "1,000,000 points, above the limit of 1,000"),
        ("--vary seed=0..999,1000", "1,001 points, above the limit of 1,000"),
        ("--vary seed=1 --max-loss nan", "finite"),
    ],
)
def test_a_mistake_at_any_point_comes_before_all_work(words, message, sweep, forbid_simulation):
    forbid_simulation()
    assert message in sweep("--max-loss", 1, *words.split(), code=2).err
    assert not list(Path().iterdir())


def test_a_later_points_folder_is_checked_first(sweep, forbid_simulation):
    Path("out/seed=2").mkdir(parents=True)
    Path("out/seed=2/grid.csv").write_text("mine")
    forbid_simulation()
    assert "would be overwritten" in sweep("--max-loss", 1, "--vary", "seed=1,2", code=2).err
