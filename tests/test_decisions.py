"""The commands of docs/decisions.md, as they stand there. Later flags only shrink them."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import read

PAGE = (Path(__file__).parents[1] / "docs" / "decisions.md").read_text(encoding="utf-8")
COARSE = ("--precision-db", 1)
FEW = (*COARSE, "--antennas", 64, "--q", "3,5,8", "--k", "3,6", "--active-antennas", 64)


def commands(heading):
    section = PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return [shlex.split(line) for line in re.findall(r"(?:^\$ |\| `)dse ([^`\n]+)", section, flags=re.MULTILINE)]


@pytest.mark.long
def test_the_cheapest_design_against_an_interferers_strength(dse):
    (command,) = commands("Sweep a setting")
    dse(*command, *FEW, "--users", 4)
    rows = read("runs/interferer/sweep.csv")
    assert [row["impairments.interferer_db"] for row in rows] == ["0", "10", "20", "30", "40"]
    assert float(rows[0]["power_w"]) < float(rows[2]["power_w"])
    assert (rows[0]["status"], rows[4]["status"]) == ("ok", "unserved")
    assert Path("runs/interferer/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_gain_of_one_receiver_over_another(dse):
    (command,) = commands("Compare two receivers or two designs")
    rows = dse.json(*command, *COARSE)
    assert [row["loss_db"] + row["loss_ci_db"] < 0 < row["loss_ci_db"] for row in rows] == [True, True]


@pytest.mark.long
def test_one_design_for_los_and_non_los_with_a_margin(dse):
    *grids, pick = commands("One design for several scenarios")
    for grid in grids:
        dse(*grid, *FEW)
    assert "The chip must be built for q = " in dse(*pick).out
    modes = dse.json(*pick)["modes"]
    assert [mode["users"] for mode in modes] == [4, 16]
    for mode in modes:
        losses = {
            run: float(row["loss_db"])
            for run in ("runs/los", "runs/nlos")
            for row in read(f"{run}/grid.csv")
            if all(int(row[name]) == mode[name] for name in ("users", "q", "k", "antennas"))
        }
        assert losses[mode["run"]] == max(losses.values()) == mode["loss_db"] <= 0.3
    assert "While idle, both draw 0.2 W." in dse(*commands("The controller and traffic")[0]).out
    for command in commands("Figures and tables for a paper")[:4]:
        dse(*command)
        assert Path(command[-1]).read_bytes().startswith(b"%PDF" if ".pdf" in command[-1] else b"% Needs")
