"""What a result should be taken with."""

import math
from collections.abc import Sequence

from dse.receivers.results import Result, straddles
from dse.report.tables import CLOSING_BUDGETS_DB, closing_table
from dse.report.wording import listed, loss_name
from dse.scenario import Scenario
from dse.search.pareto import at_load, cheapest_within

MEASURE_PRUNED = "To measure pruned designs, give the run's command again with --no-prune."


def choice_notes(row: Result, budget_db: float, scenario: Scenario, margin_db: float = 0.0) -> list[str]:
    """Return the notes on picking `row` for a budget."""
    notes = []
    if row.status == "estimate":
        notes.append("The loss is an analytic estimate.")
    elif straddles(row.loss_db, row.loss_ci_db, budget_db - margin_db):
        limit = "the budget less the margin" if margin_db else "the budget"
        notes.append(f"The loss's interval straddles {limit}.")
    return notes + edge_notes(row, scenario)


def edge_notes(row: Result, scenario: Scenario) -> list[str]:
    """Say where a design sits on an edge of the space, beyond which a cheaper one may lie."""
    notes = []
    if edges := _lower_edges(row, scenario):
        notes.append(f"It sits on the lower edge of the space ({listed(edges)}), so a cheaper design may lie beyond.")
    groups = scenario.knobs.get("group", ())
    if len(groups) > 1 and row.knobs["group"] == groups[-1]:
        notes.append(f"It has the largest group of the space, {groups[-1]}, so a cheaper design may lie beyond.")
    return notes


def _lower_edges(row: Result, scenario: Scenario) -> list[str]:
    """Return "name = value" for each knob that has the lowest of several values, where a lower one exists."""
    axes = {"q": scenario.space.q, "k": scenario.space.k, "B′": scenario.active_antennas, **scenario.knobs}
    axes.pop("group", None)  # its cheap end is the upper one
    chosen = {"q": row.q, "k": row.k, "B′": row.antennas, **row.knobs}
    edges = []
    for name, values in axes.items():
        lowest = values[0]
        if len(values) > 1 and lowest > 1 and chosen[name] == lowest:
            edges.append(f"{name} = {chosen[name]}")
    return edges


def closing_summary(rows: Sequence[Result], scenario: Scenario, source: str) -> str:
    """Return the table of each load's cheapest designs within the usual budgets, with a note on those at an edge."""
    lines = [f"The cheapest designs {source}, by {loss_name(scenario)}", closing_table(rows, scenario.users)]
    if note := _closing_edge_note(rows, scenario):
        lines.append(note)
    if note := pruned_note(rows):
        lines.append(note)
    return "\n".join(lines)


def _closing_edge_note(rows: Sequence[Result], scenario: Scenario) -> str:
    loads = []
    edges = []
    for users in scenario.users:
        for budget_db in CLOSING_BUDGETS_DB:
            cheapest = cheapest_within(at_load(rows, users), budget_db)
            if cheapest and (own_edges := _lower_edges(cheapest, scenario)):
                loads.append(users)
                edges += own_edges
    if not edges:
        return ""
    of_ofdm = [f"--set space.{name}" for name in scenario.knobs if name != "group"]
    flags = listed(["--active-antennas", *of_ofdm])
    return (
        f"At U = {listed(dict.fromkeys(loads))}, some of the cheapest designs sit on the lower edge of the space "
        f"({listed(dict.fromkeys(edges))}). Cheaper ones may lie beyond: widen {flags}, --q or --k."
    )


def least_loss_note(rows: Sequence[Result]) -> str:
    least = min((row.loss_db for row in rows if not row.is_pruned), default=math.inf)
    return f"the least loss is {least:.3f} dB" if math.isfinite(least) else "none reaches the target"


def pruned_note(rows: Sequence[Result]) -> str:
    """Say how many rows are pruned, or nothing."""
    pruned = [row for row in rows if row.is_pruned]
    if not pruned:
        return ""
    return (
        f"{len(pruned):,} of {len(rows):,} designs were plainly behind the front after a few blocks. "
        "Their status is 'pruned', and their losses are rough."
    )


def missing_loads_note(loads: Sequence[int]) -> str:
    return f"The run is not finished: it lacks U = {listed(loads)}. Its command goes on with them."
