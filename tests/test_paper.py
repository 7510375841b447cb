"""`dse paper` on a thin slice of the space, and the controller."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import read

from dse import Controller, Design, InputError, NoDesignError, Result, run_grid
from dse.campaign.reproduction.decisions import Case, derive_baseline, pick_designs
from dse.nn import PowerModel

SLICE = ["--users", "16", "--q", "3,7", "--k", "3,6", "--active-antennas", "256", "--precision-db", "0.15"]


@pytest.mark.long
def test_the_paper_command(dse, forbid_simulation):
    dse("grid", "--scenario", "los_qpsk", *SLICE)
    result = dse("paper", *SLICE, "--out", "paper")
    assert "Reusing runs/los_qpsk-" in result.err
    assert len(list(Path("paper").glob("*.pdf"))) == len(list(Path("paper").glob("*.png"))) == 6
    claims = {row["claim"]: row for row in read("paper/claims.csv")}
    assert len(claims) == 12
    assert claims["Baseline: within 0.1 dB everywhere"]["ours"] == "q = 7, k = 6"
    assert claims["LoS, QPSK, 0.5 dB, U = 16"]["design"] == "(3, 3, 256)"
    assert float(claims["LoS, QPSK, 0.5 dB, U = 16"]["ours"]) == pytest.approx(
        PowerModel()(7, 6, 256, 16) / PowerModel()(3, 3, 256, 16)
    )
    assert claims["Lowest power, U = 1"]["ours"] == ""
    adaptive = read("paper/adaptive.csv")
    assert len(adaptive) == 16
    assert all(row["loss_db"] != row["selection_loss_db"] for row in adaptive)
    for row in adaptive:
        choice = Controller("paper", scenario=row["scenario"]).pick(16, float(row["max_loss_db"]))
        assert choice.power_w == float(row["power_w"])
    assert "--scenario" in dse.refuses("pick", "paper", "--users", 16, "--max-loss", 1)
    forbid_simulation()
    assert dse("paper", *SLICE, "--out", "paper").out == result.out


def row(q, loss, width=0.01):
    return Result(4, q, 1, 8, float(q), 0, 0, loss, loss, width, 0.1, 0, 1, "ok")


def table(*rows):
    return {r.design: r for r in rows}


def test_the_baseline_is_refined_where_it_straddles():
    tables = {
        Case("a", 4): table(row(1, 0.3), row(2, 0.095), row(3, 0.099), row(4, 0.0)),
        Case("b", 4): table(row(1, 0.1), row(2, 0.0), row(3, 0.0), row(4, 0.0)),
    }
    refined = []

    def refine(case, design):
        refined.append((case.scenario, design.q))
        tables[case][design] = row(design.q, {2: 0.104, 3: 0.099}[design.q], 0.002)

    assert derive_baseline(tables, refine) == (Design(3, 1, 8), [Design(3, 1, 8)])
    assert refined == [("a", 2), ("a", 3)]


def test_a_pick_that_fresh_blocks_refute_gives_way():
    class Answers:
        users = 4

        def __init__(self, rows):
            self.evaluate = lambda designs, budget_db=None: [rows[design] for design in designs]

    first = table(row(1, 0.48), row(2, 0.3))
    (pick,) = pick_designs("a", first, Answers(dict(first)), Answers(table(row(1, 0.53), row(2, 0.31))), [0.5])
    assert (pick.confirmed, pick.verdict) == (row(2, 0.31), "within")
    assert replace(pick, max_loss_db=0.305).verdict == "undecided"


@pytest.fixture(scope="module")
def run(small, tmp_path_factory):
    return run_grid(small, out=tmp_path_factory.mktemp("grid"), progress=False)


def test_the_controller_picks_the_cheapest_design(run):
    controller = Controller(run.path)
    exact, between = controller.pick(4, 1.0), controller.pick(3, 1.0)
    assert exact.power_w == min(r.power_w for r in run.grid if r.users == 4 and r.loss_db <= 1)
    assert (between.design, between.simulated_users, between.power_w) == (
        exact.design,
        4,
        PowerModel()(*exact.design, 3),
    )
    assert "next higher load" in between.note
    with pytest.raises(NoDesignError, match="the least loss is"):
        controller.pick(4, -1)
    with pytest.raises(InputError, match="from 1 to 4"):
        controller.pick(5, 1.0)
    assert Controller(run.path, power={"rf_chain_w": 10}).pick(2, 1.5).antennas == 30


def test_traffic_mix_and_export(run, dse):
    controller = Controller(run.path)
    answer = dse.json("pick", run.path, "--max-loss", 1, "--traffic", "2:75%,4:25%", "--baseline", "7,6,32")
    assert answer["adaptive_power_w"] == pytest.approx(
        0.75 * controller.pick(2, 1).power_w + 0.25 * controller.pick(4, 1).power_w
    )
    assert answer["baseline_power_w"] == pytest.approx(PowerModel()(7, 6, 32, 2.5))
    assert controller.mean_saving({2: 1, 4: 1}, 1.0).factor > 1
    for name in ("table.csv", "table.json"):
        dse("pick", run.path, "--export", name)
    assert [r["q"] for r in read("table.csv")] == [
        str(r["q"] or "") for r in json.loads(Path("table.json").read_text())
    ]
    assert len(read("table.csv")) == 8
    assert "load:share" in dse.refuses("pick", run.path, "--max-loss", 1, "--traffic", "2;4")
    assert "ideal pilots" in dse.refuses("pick", run.path, "--max-loss", 1, "--users", 2, "--pilots", "quantized")
