"""What a result should be taken with."""

import math
from collections.abc import Sequence
from typing import Any

from dse.receivers.results import Result, straddles
from dse.report.tables import CLOSING_BUDGETS_DB, closing_table
from dse.report.wording import listed, loss_name
from dse.scenario import Scenario
from dse.search.pareto import at_load, cheapest_within


def choice_notes(row: Result, budget_db: float, scenario: Scenario, margin_db: float = 0.0) -> list[str]:
    """Return the notes on picking `row` for a budget."""
    if row.status == "estimate":
        return ["The loss is an analytic estimate.", *edge_notes(row, scenario)]
    limit = "the budget" + " less the margin" * bool(margin_db)
    undecided = straddles(row.loss_db, row.loss_ci_db, budget_db - margin_db)
    return [f"The loss's interval straddles {limit}."] * undecided + edge_notes(row, scenario)


def _edges(row: Result, scenario: Scenario) -> list[str]:
    axes: dict[str, tuple[Any, Sequence[int]]] = {
        "q": (row.q, scenario.space.q),
        "k": (row.k, scenario.space.k),
        "B′": (row.antennas, scenario.active_antennas),
        **{name: (row.knobs[name], values) for name, values in scenario.knobs.items() if name != "group"},
    }
    return [f"{name} = {value}" for name, (value, values) in axes.items() if len(values) > 1 and value == values[0] > 1]


def edge_notes(row: Result, scenario: Scenario) -> list[str]:
    """Say where a design sits on an edge of the space, beyond which a cheaper one may lie."""
    edges = ", ".join(_edges(row, scenario))
    groups = scenario.knobs.get("group", ())
    notes = [f"It sits on the lower edge of the space ({edges}), so a cheaper design may lie beyond."] * bool(edges)
    if len(groups) > 1 and row.knobs["group"] == groups[-1]:
        notes.append(f"It has the largest group of the space, {groups[-1]}, so a cheaper design may lie beyond.")
    return notes


def closing_summary(rows: Sequence[Result], scenario: Scenario, source: str) -> str:
    """Return the table of each load's cheapest designs within the usual budgets, with a note on those at an edge."""
    text = f"\nThe cheapest designs {source}, by {loss_name(scenario)}\n{closing_table(rows, scenario.users)}"
    picks = (cheapest_within(at_load(rows, users), budget) for users in scenario.users for budget in CLOSING_BUDGETS_DB)
    if found := [(row.users, edge) for row in picks if row for edge in _edges(row, scenario)]:
        loads, edges = (listed(dict.fromkeys(values)) for values in zip(*found, strict=True))
        text += f"\nAt U = {loads}, some of the cheapest designs sit on the lower edge of the space ({edges}). "
        flags = "--active-antennas, " + "--set space.fft_bits, " * bool(scenario.ofdm)
        text += f"Cheaper ones may lie beyond: widen {flags}--q or --k."
    return text


def least_loss_note(rows: Sequence[Result]) -> str:
    least = min(row.loss_db for row in rows)
    return f"the least loss is {least:.3f} dB" if math.isfinite(least) else "none reaches the target"


def missing_loads_note(loads: Sequence[int]) -> str:
    return f"The run is not finished: it lacks U = {listed(loads)}. Its command goes on with them."
