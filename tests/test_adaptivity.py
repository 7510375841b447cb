"""`dse adaptivity` on a small array, and the search for one budget's cheapest design that it uses."""

import math
from itertools import product
from pathlib import Path

import pytest
from helpers import read

from dse import Design, Result
from dse.nn import PowerModel
from dse.search.cheapest import measure_towards_cheapest
from dse.search.pareto import cheapest_within

SMALL = [
    *("adaptivity", "--antennas", 16, "--precision-db", 0.3, "--max-loss", 1.5),
    *("--q", "3,8", "--k", "3,6", "--active-antennas", "14,16", "--out", "here"),
]


@pytest.mark.long
def test_each_step_adds_its_assumption_and_names_what_it_cannot_serve(dse, forbid_simulation):
    result = dse(*SMALL, "--users", "1,16")
    rows = read("here/adaptivity.csv")
    single = [row for row in rows if row["users"] == "1"]
    assert [row["metric"] for row in single] == ["ber"] * 2 + ["rate"] * 6
    assert single[3]["step"] == "planar array, 4 × 4"
    assert len({row["loss_db"] for row in single[:4]}) == 4
    for row in single:
        assert float(row["saving"]) == pytest.approx(float(row["baseline_power_w"]) / float(row["power_w"]))
        assert float(row["loss_db"]) - float(row["loss_ci_db"]) <= 1.5
    paper = single[0]
    assert float(paper["baseline_power_w"]) == pytest.approx(
        PowerModel()(int(paper["baseline_q"]), int(paper["baseline_k"]), 16, 1)
    )
    planar, adcs, radio, preprocessing = (float(row["baseline_power_w"]) for row in single[3:7])
    assert adcs < planar
    assert radio == pytest.approx(adcs + 16 * 0.054)
    assert radio < preprocessing < 1.01 * radio
    assert float(single[5]["saving"]) < float(single[4]["saving"])
    assert (single[7]["baseline_group"], bool(single[7]["fft_bits"]), single[6]["group"]) == ("1", True, "")
    assert float(single[7]["baseline_power_w"]) > radio

    full = [row for row in rows if row["users"] == "16"]
    assert any("los_16qam at U = 16 cannot be served" in row["notes"] for row in full)
    assert any(not row["saving"] for row in full)
    assert "not served" in result.out
    forbid_simulation()
    assert dse(*SMALL, "--users", "1,16").out == result.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--scenario", "mine.toml"], "paper's scenarios"),
        (["--max-loss", "nan"], "loss budget"),
        (["--antennas", 17, "--active-antennas", 17], "no planar array"),
        (["--active-antennas", "12..14"], "all 16 antennas on"),
    ],
)
def test_mistakes_are_refused_before_a_folder_is_made(dse, words, message):
    assert message in dse.refuses(*SMALL, *words)
    assert not Path("here").exists()


@pytest.mark.parametrize(("rf_chain_w", "budget_db"), list(product((0, 0.05, 1), (-1, 0.1, 0.5, 3))))
def test_the_cheapest_design_is_found_from_a_part_of_the_space(rf_chain_w, budget_db):
    designs = [Design(*values) for values in product(range(1, 9), range(1, 7), range(64, 257, 4))]

    def watts(design):
        return PowerModel(rf_chain_w=rf_chain_w)(*design, 16)

    def evaluate(some):
        losses = [8 * 3.0**-q + 5 * 3.0**-k + 10 * math.log10(256 / antennas) for q, k, antennas in some]
        pairs = zip(some, losses, strict=True)
        return [Result(16, *design, watts(design), 0, 0, loss, loss, 0.01, 0.1, 0, 1, "ok") for design, loss in pairs]

    rows = measure_towards_cheapest(evaluate, designs, watts, budget_db)
    assert cheapest_within(rows, budget_db) == cheapest_within(evaluate(designs), budget_db)
    assert len(rows) < len(designs) / 5
