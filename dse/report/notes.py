"""What a result should be taken with."""

from collections.abc import Sequence

from dse.receivers.results import Result, straddles
from dse.report.tables import CLOSING_BUDGETS_DB, closing_table
from dse.report.wording import listed, loss_name
from dse.scenario import Scenario
from dse.search.pareto import at_load, cheapest_within


def choice_notes(row: Result, budget_db: float, scenario: Scenario) -> list[str]:
    """Return the notes on picking `row` for a budget."""
    if row.status == "estimate":
        return ["The loss is an analytic estimate.", *edge_notes(row, scenario)]
    undecided = straddles(row.loss_db, row.loss_ci_db, budget_db)
    return ["The loss's interval straddles the budget."] * undecided + edge_notes(row, scenario)


def _edges(row: Result, scenario: Scenario) -> list[str]:
    axes = {
        "q": (row.q, scenario.space.q),
        "k": (row.k, scenario.space.k),
        "B′": (row.antennas, scenario.active_antennas),
    }
    return [f"{name} = {value}" for name, (value, values) in axes.items() if len(values) > 1 and 1 < value == values[0]]


def edge_notes(row: Result, scenario: Scenario) -> list[str]:
    """Say where a design sits on an edge of the space, beyond which a cheaper one may lie."""
    edges = ", ".join(_edges(row, scenario))
    return [f"It sits on the lower edge of the space ({edges}), so a cheaper design may lie beyond."] * bool(edges)


def closing_summary(rows: Sequence[Result], scenario: Scenario, source: str) -> str:
    """Return the table of each load's cheapest designs within the usual budgets, with a note on those at an edge."""
    text = f"\nThe cheapest designs {source}, by {loss_name(scenario)}\n{closing_table(rows, scenario.users)}"
    picks = (cheapest_within(at_load(rows, users), budget) for users in scenario.users for budget in CLOSING_BUDGETS_DB)
    if found := [(row.users, edge) for row in picks if row for edge in _edges(row, scenario)]:
        loads, edges = (listed(dict.fromkeys(values)) for values in zip(*found, strict=True))
        text += f"\nAt U = {loads}, some of the cheapest designs sit on the lower edge of the space ({edges}). "
        text += "Cheaper ones may lie beyond: widen --active-antennas, --q or --k."
    return text


def missing_loads_note(loads: Sequence[int]) -> str:
    return f"The run is not finished: it lacks U = {listed(loads)}. Its command goes on with them."
