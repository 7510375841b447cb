"""Figures, titles, event files and `dse report`."""

import io
import itertools
import json
import math
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import made_up_run, only, outputs_of, stored, with_nine_knobs
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator as RunningTensorBoard
from torch.utils.tensorboard import SummaryWriter

from dse import InputError, front_figure, load_run, load_scenario, pareto_front, power_parts_figure, run_study
from dse.campaign.comparison import Comparison
from dse.campaign.runs import write_tables
from dse.campaign.views import search_summary
from dse.receivers.results import as_record
from dse.report.captions import setup_phrases, title_line
from dse.report.events import Events
from dse.report.files import write_csv
from dse.report.style import power_axes
from dse.report.verdict import verdict_sentences
from dse.scenario.loading import PAPER_SCENARIOS
from dse.search.validation import Validation
from dse.statistics.experiment import Experiment

HYPERVOLUME = "hypervolume/against evaluations"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def headers(page):
    data = re.search(r'id="data">(.*?)</script>', Path(page).read_text(encoding="utf-8"))[1]
    return [view["run"] for view in json.loads(data)["views"]]


@pytest.fixture
def drawn(monkeypatch):
    """The figures that `dse report` would have saved."""
    figures = []
    monkeypatch.setattr("dse.campaign.comparison.write_figure", lambda figure, _: figures.append(figure))
    return figures


def legend_texts(figure):
    return [text.get_text() for legend in figure.legends for text in legend.get_texts()]


def steps(run, load, tag=HYPERVOLUME):
    return [point.step for point in EventAccumulator(str(run / "tensorboard" / load)).Reload().Scalars(tag)]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 3, "users": [4], "precision_db": 0.1, "space": {"antennas": "232..256"}}, ""),
        ({"antennas": 64, "pilots": "quantized"}, ", 64 antennas, quantized pilots"),
        ({"estimator": "ls", "target_rate": 0.75}, ", least-squares estimator, rate 0.75"),
        ({"channel": {"carrier_ghz": 28, "array_rows": 8, "sector_deg": 90}}, ", 28 GHz, 8 × 32 panel, own geometry"),
        ({"power": {"rf_chain_w": 0.02}, "space": {"q": "2..8:2"}}, ", own power model"),
        ({"power": {"model": "rf_54mw", "coherence_samples": 100}}, ", 54 mW RF chains, with preprocessing"),
        (
            {"target_rate": 0.8, "coverage": 0.95, "pilots": "quantized", "pilot_symbols": 80, "power": "todays_adcs"}
            | {"impairments": {"interferers": 2, "interferer_db": 20, "lost_bits": 1}},
            ", rate 0.8 for 95% of UEs, 2 interferers at +20 dB, 1 lost bit, 80 quantized pilots and 1 more",
        ),
    ],
)
def test_a_title_names_what_differs_from_the_paper(changes, words):
    assert load_scenario("nlos_qpsk", **changes).summary == "mmMAGIC UMi non-LoS, QPSK" + words


def test_every_set_gets_labels_that_cover_no_curve(tmp_path):
    shifts = {"_first": -2, r"$\second$": 0, "third": 4}
    sets = {name: made_up_run(tmp_path, shift_db=shift)[0].grid for name, shift in shifts.items()}
    figure = front_figure(r"$\title$", sets)
    assert figure._repr_png_().startswith(b"\x89PNG")
    (axes,) = figure.axes
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["U = 4", "U = 16", *sets]
    for rows in sets.values():
        assert {label.xy for label in axes.texts} & {(row.loss_db, row.power_w) for row in rows}
    lines = [line for line in axes.lines if line.get_drawstyle() == "steps-pre"]
    assert len(lines) == 6
    for line in lines:
        path = line.get_path().transformed(axes.transData)
        assert not any(path.intersects_bbox(label.get_window_extent(), filled=False) for label in axes.texts)


def test_markers_get_labels_and_intervals_too(tmp_path):
    lines, markers = (made_up_run(tmp_path, shift_db=shift, knobs={"law": [r"$\a$"]})[0].grid for shift in (4, 5))
    figure = front_figure("two", lines, markers, names=("one", "other"))
    figure.savefig(io.BytesIO())
    best, (axes,) = min(markers, key=lambda row: row.loss_db), figure.axes
    assert (best.loss_db, best.power_w) in {label.xy for label in axes.texts}
    assert any(best.loss_db + best.loss_ci_db in line.get_xdata() for line in axes.lines)
    assert 3 < axes.get_xlim()[0] < best.loss_db - 1
    with pytest.raises(InputError, match="cannot share a figure"):
        front_figure("two", lines, [replace(best, metric="rate")])
    with pytest.raises(InputError, match="take no `markers`"):
        front_figure("two", {"one": lines}, markers)


def test_an_interrupted_study_shows_its_loads_and_then_each_curve_once(small, tmp_path, monkeypatch):
    scenario, evaluator = small.replace(evaluator="analytic", trials=6), Experiment.evaluator

    def interrupted(self, users, *counts):
        if users == 2 and counts:
            raise KeyboardInterrupt
        return evaluator(self, users, *counts)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Experiment, "evaluator", interrupted)
        run_study(scenario, out=tmp_path, progress=False)
    assert steps(tmp_path, "load_U04") == [*range(1, 7)]
    assert "lacks U = 2" in headers(tmp_path / "report.html")[0]["notes"][0]
    assert "fronts/all loads" in EventAccumulator(str(tmp_path / "tensorboard/overview")).Reload().Tags()["images"]

    running = RunningTensorBoard(str(tmp_path / "tensorboard" / "load_U04")).Reload()
    run_study(scenario.replace(trials=9), out=tmp_path, progress=False)
    assert steps(tmp_path, "load_U04") == steps(tmp_path, "load_U02") == [*range(1, 10)]
    assert [point.step for point in running.Reload().Tensors(HYPERVOLUME)] == [*range(1, 10)]
    assert headers(tmp_path / "report.html")[0]["notes"] == []


def test_events_of_the_first_release_go_and_the_users_files_stay(tmp_path):
    folder = tmp_path / "tensorboard"
    for run, tag in (("overview", "mine"), ("own", HYPERVOLUME)):
        with SummaryWriter(folder / run) as writer:
            writer.add_scalar(tag, 1, 1)
    (folder / "overview" / "events.out.tfevents.1").write_text("my notes")
    own = contents(folder)
    for run, tag in (("load_U04", HYPERVOLUME), ("points/U04_q3_k3_B32", "design/power_w")):
        with SummaryWriter(folder / run) as writer:
            writer.add_scalar(tag, 1, 7)
    SummaryWriter(folder / "load_U02").close()
    Events(tmp_path).curves(4, {HYPERVOLUME: [(8, 1.0)]})
    assert steps(tmp_path, "load_U04") == [8]
    assert {path.name for path in folder.iterdir()} == {"overview", "own", "load_U04"}
    assert own.items() < contents(folder).items()


def test_the_report_reads_old_and_unfinished_runs_and_changes_neither(dse, tmp_path):
    old = shutil.copytree(Path(__file__).parent / "data" / "format_1" / "run", tmp_path / "runs" / "old" / "run")
    run, manifest = made_up_run(tmp_path / "runs" / "new" / "run")
    manifest.model_copy(update={"complete": False}).write(run.path)
    assert "finished no load yet" in dse.refuses("report", run.path)
    write_tables(only(run, 4))
    before = contents(tmp_path / "runs")
    assert "new/run: The run is not finished: it lacks U = 16." in dse("report", old, run.path).err
    assert [header["name"] for header in headers("report/report.html")] == ["old/run", "new/run"]
    assert Path("report/report.png").read_bytes().startswith(b"\x89PNG")
    assert Path("report/report.pdf").read_bytes().startswith(b"%PDF")
    assert contents(tmp_path / "runs") == before


def test_a_folder_of_the_paper_stands_for_its_scenarios(dse, tmp_path):
    run, manifest = made_up_run(tmp_path / "paper")
    manifest.model_copy(update={"command": "paper"}).write(run.path)
    records = [{"scenario": name, **as_record(row)} for name in PAPER_SCENARIOS for row in run.grid]
    write_csv(run.path / "designs.csv", list(records[0]), records)
    dse("report", run.path, "--out", "all.html")
    assert [header["name"] for header in headers("all.html")] == [f"paper: {name}" for name in PAPER_SCENARIOS]
    dse("report", run.path, stored(tmp_path / "mine").path, "--scenario", "los_16qam", "--out", "two.html")
    assert [header["title"].split(", ")[1] for header in headers("two.html")] == ["16-QAM", "QPSK"]


def test_what_the_report_refuses(dse, tmp_path, monkeypatch):
    ber, rate = stored(tmp_path / "ber").path, stored(tmp_path / "rate", target_rate=0.5).path
    assert "different metrics" in dse.refuses("report", ber, rate)
    assert "named twice" in dse.refuses("report", ber, "ber")
    assert "not of los_qpsk" in dse.refuses("report", ber, "--scenario", "los_qpsk")
    monkeypatch.chdir(ber)
    assert "into the run" in dse.refuses("report", ".")
    assert not list(tmp_path.rglob("report.png"))


def test_a_finished_load_replaces_the_trials_so_far(tmp_path):
    run, manifest = made_up_run(tmp_path)
    outputs = outputs_of(only(run), manifest)
    outputs.show_trials(only(run, 4).trials[::-1])
    outputs.show_loads(only(run, 4))
    points = EventAccumulator(str(tmp_path / "tensorboard" / "load_U04")).Reload().Scalars("trials/power (W)")
    assert [point.value for point in points] == pytest.approx([row.power_w for row in only(run, 4).trials])


def test_a_validation_without_a_budget_to_test_gives_no_verdict(tmp_path):
    for shift_db, has_verdict in ((0, True), (4, True), (float("inf"), False)):
        (header,) = headers(stored(tmp_path / str(shift_db), shift_db=shift_db).path / "report.html")
        assert [bool(load["verdict"]) for load in header["loads"]] == [has_verdict] * 2
    assert search_summary(load_run(tmp_path / "inf")).startswith("The search is not validated at U = 4, 16")


def validation_of(users, mean, worst_with_slack, **changes):
    passed = Validation(users, 1, 0.49, 0.325, worst_with_slack, worst_with_slack > 0.02, 0, 120, 1200, 1, 1, 1)
    return replace(passed, mean_extra_power=mean, **changes)


def test_the_verdict_gives_the_mean_and_the_rule():
    assert verdict_sentences([validation_of(16, 0.0031, 0.01)]) == [
        "The search tried 120 of the grid's 1,200 designs, and its front needs 0.3% more power on average over loss "
        "budgets from 0.05 to 3 dB.",
        "It passed: with 0.02 dB of slack, it meets every budget with at most 2% more power than the grid.",
    ]
    cost, outcome = verdict_sentences([validation_of(4, 0.001, 0.0), validation_of(16, 0.012, 0.053)])
    assert "at each load, and its front needs 0.1% to 1.2% more power" in cost
    assert outcome.startswith("It fell short at U = 16: even with 0.02 dB of slack, it needs up to 5.3% more power")
    cost, outcome = verdict_sentences([validation_of(4, 0.001, math.inf, worst_extra_power=math.inf)])
    assert cost.endswith("over those loss budgets from 0.05 to 3 dB that it meets.")
    assert outcome.endswith("it has no design for a budget that the grid meets.")
    cost, _, limit = verdict_sentences([validation_of(4, -0.04, 0.0, coarse_grid=True)])
    assert "120 designs, and the grid 1,200, and its front needs 4.0% less power" in cost
    assert "only against a coarse grid" in limit


def test_a_validation_that_was_stored_without_its_mean_tells_the_same(tmp_path):
    run = stored(tmp_path / "run")
    path = run.path / "validation.json"
    record = json.loads(path.read_text())
    for load in record["loads"]:
        del load["mean_extra_power"]
    path.write_text(json.dumps(record))
    old = load_run(run.path)
    assert [validation.mean_extra_power for validation in old.validation] == [None, None]
    assert search_summary(old) == search_summary(run)
    Comparison([run.path]).write([tmp_path / "page.html"], None)
    (header,) = headers(tmp_path / "page.html")
    for load, validation in zip(header["loads"], run.validation, strict=True):
        assert f"needs {validation.mean_extra_power:.1%} more power on average" in load["verdict"]


def test_a_title_keeps_the_users_code_however_long_its_name():
    scenario = load_scenario("nlos_qpsk", receiver="tuned", pilots="quantized", target_rate=0.5, power="todays_adcs")
    name = "x" * 100
    title = title_line(setup_phrases(scenario, name, "Fading", own_receiver=True))
    assert f"QPSK, {name} receiver, Fading environment, other parts as in the tuned receiver" in title
    assert title.endswith(" more")
    assert setup_phrases(load_scenario("nlos_qpsk"), "paper", own_receiver=True)[2:] == ["own 'paper' receiver"]


def test_the_module_is_a_command():
    assert "usage: dse report" in subprocess.check_output([sys.executable, "-m", "dse.report", "--help"], text=True)


def test_axis_ranges_hold_and_labels_stay_inside(tmp_path):
    grid = made_up_run(tmp_path)[0].grid
    (axes,) = front_figure("zoom", grid, loss_range=(0.4, 1), power_range=(0.1, 0.6)).axes
    assert (axes.get_xlim(), axes.get_ylim()) == ((0.4, 1), (0.1, 0.6))
    assert axes.texts
    assert all(0.4 <= label.xy[0] <= 1 and 0.1 <= label.xy[1] <= 0.6 for label in axes.texts)
    for wrong in ({"loss_range": (1, 0)}, {"power_range": (0, 1)}, {"loss_range": (1,)}):
        with pytest.raises(InputError, match="two finite numbers"):
            front_figure("zoom", grid, **wrong)


def test_the_parts_add_up_to_the_cheapest_designs_power(tmp_path):
    grid = made_up_run(tmp_path, own_w={r"_$\mixer$": 0.2}, power={"rf_chain_w": 0.01})[0].grid
    figure = power_parts_figure("parts", grid, loss_range=(0.5, 1.5))
    figure.savefig(io.BytesIO(), dpi=20)
    names = [text.get_text().strip() for text in figure.legends[0].get_texts()]
    assert names == ["ADCs", "equalizer", r"_$\mixer$", "RF and overhead"]
    for users, axes in zip((4, 16), figure.axes, strict=True):
        best = min((row for row in grid if row.users == users and row.loss_db <= 1), key=lambda row: row.power_w)
        tops = itertools.accumulate([best.adc_power_w, best.eq_power_w, 0.2, 0.01 * best.antennas])
        for band, top in zip(axes.collections, tops, strict=True):
            assert [band.get_paths()[0].contains_point((1, top + step)) for step in (-1e-6, 1e-6)] == [True, False]


def test_a_latex_table_keeps_users_text_as_text(dse, tmp_path):
    runs = (stored(tmp_path / "[a_b]", knobs={"law": [r"\input{x}%#&$^~"]}).path, stored(tmp_path / "plain").path)
    dse("report", *runs, "--max-loss", 1, "--out", "table.tex")
    lines = Path("table.tex").read_text(encoding="utf-8").splitlines()
    rows = [line for line in lines if line.endswith(r"\\")]
    assert [len(re.findall(r"(?<!\\)&", row)) for row in rows] == [5] * 5
    assert "& (q, k, B$'$, law) &" in rows[0]
    assert rows[1].strip().startswith(r"{[}a\_b{]} & 4 & 1 dB")
    assert r"law=\textbackslash{}input\{x\}\%\#\&\$\textasciicircum{}\textasciitilde{})" in rows[1]
    assert "".join(lines).isascii()
    assert "one run" in dse.refuses("report", *runs, "--parts", "--out", "parts.png")


@pytest.mark.parametrize("limits", [(0.07, 0.14), (3.1, 3.3), (0.5, 30), (0.9, 2.1), (1.1, 9), (2.1, 4.9), (1e-9, 1e9)])
def test_any_range_of_power_has_ticks_to_read_it_by(limits):
    _, axes = power_axes((4, 3), "", "", 9)
    axes.set_ylim(limits)
    assert 4 <= sum(limits[0] <= tick <= limits[1] for tick in axes.get_yticks()) <= 10


def test_a_title_and_labels_replace_the_names_but_not_the_warnings(dse, drawn, tmp_path):
    whole = stored(tmp_path / "whole", pilots="quantized", users=[4]).path
    partial = stored(tmp_path / "partial", users=[4]).path
    names = ["--title", r"$\Ours$ & theirs", "--label", "_first", "--label", "second"]
    dse("report", whole, partial, *names, "--column")
    assert drawn[0].axes[0].get_title() == r"$\Ours$ & theirs"
    assert legend_texts(drawn[0]) == ["_first", "second"]
    assert [header["name"] for header in headers("report/report.html")] == ["_first", "second"]
    table = Path("report/report.tex").read_text()
    assert r"\caption{\$\textbackslash{}Ours\$ \& theirs. SNR loss at 1\% BER. Assumed:" in table
    assert r"\_first & 4 &" in table

    run, manifest = made_up_run(partial, target_ber=0.001)
    manifest.model_copy(update={"complete": False}).write(partial)
    write_tables(only(run, 4))
    dse("report", whole, partial, *names[2:], "--title", "", "--out", "fronts.pdf")
    assert drawn[-1].axes[0].get_title().startswith("The targets differ")
    assert legend_texts(drawn[-1]) == ["_first (SNR loss at 1% BER)", "second (SNR loss at 0.1% BER, lacks U = 16)"]


def test_a_long_legend_leaves_the_plot_its_height(tmp_path):
    rows = made_up_run(tmp_path, users=[4])[0].grid
    figure = front_figure("many", {f"the run with the number {number}": rows for number in range(20)}, column=True)
    assert figure.get_figwidth() == 3.5
    assert figure.axes[0].bbox.height / figure.dpi > 1.8


def test_labels_must_match_the_runs(dse, tmp_path):
    runs = [stored(tmp_path / name, users=[4]).path for name in ("a", "b")]
    assert "each of these 2 runs, in this order: a, b" in dse.refuses("report", *runs, "--label", "x")
    assert "one of its own" in dse.refuses("report", *runs, "--label", "x", "--label", "x ")
    assert "needs a text" in dse.refuses("report", *runs, "--label", "x", "--label", "")
    assert "--title" in dse.refuses("report", runs[0], "--label", "x")


def test_a_sweeps_folder_stands_for_its_runs_in_the_order_of_its_points(dse, tmp_path):
    for name in ("bits=10", "bits=2", "earlier"):
        stored(tmp_path / "sweep" / name, users=[4])
    _, manifest = made_up_run(tmp_path / "sweep" / "begun")
    manifest.model_copy(update={"complete": False}).write(tmp_path / "sweep" / "begun")
    stored(tmp_path / "outside", users=[4])
    names = ("bits=2", "bits=2", "", "../outside", "bits=10")
    write_csv(tmp_path / "sweep" / "sweep.csv", ["run"], [{"run": name} for name in names])
    assert "begun is left out" in dse("report", "sweep", "--out", "all.html").err
    assert [header["name"] for header in headers("all.html")] == ["bits=2", "bits=10", "earlier"]
    assert "named twice" in dse.refuses("report", "sweep", "sweep/earlier")
    Path("empty").mkdir()
    assert "is not a run" in dse.refuses("report", "empty")


def test_nine_knobs_fit_a_column_and_a_table(dse, drawn, tmp_path):
    run = with_nine_knobs(tmp_path / "run")
    notes = dse("report", run.path, "--column", "--out", "column.pdf").err
    (figure,) = drawn
    title = figure.axes[0].get_title()
    assert len(title.splitlines()) <= 2
    assert "more" not in title
    assert "OFDM at 120 kHz, rate 0.82" in notes
    key = figure.legends[0].get_title()
    assert "All have group = 6, combiner_bits = 2." in " ".join(key.get_text().split())
    assert 0 <= key.get_window_extent().x0 < key.get_window_extent().x1 <= figure.bbox.width
    names = re.search(r"Labels: (.*?)\.", " ".join(key.get_text().split()))[1].split(", ")
    by_place = {(row.loss_db, row.power_w): row for row in pareto_front(run.grid)}
    assert len(figure.axes[0].texts) >= 4
    for label in figure.axes[0].texts:
        assert label.get_text() == ",".join(str(by_place[label.xy].design.value_of(name)) for name in names)

    dse("report", run.path, stored(tmp_path / "flat", target_rate=0.82).path, "--max-loss", 1, "--out", "table.tex")
    header, *rows = (line.split(" & ") for line in Path("table.tex").read_text().splitlines() if " & " in line)
    assert header[8:11] == [r"fft\_word", "combiner", "ports"]
    assert [row[9] for row in rows] == ["beamspace"] * 4 + [r"\textendash{}"] * 2
