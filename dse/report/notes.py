"""What a result should be taken with."""

from collections.abc import Sequence

from dse.receivers.results import Result, straddles
from dse.report.tables import CLOSING_BUDGETS_DB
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


def front_edge_notes(rows: Sequence[Result], scenario: Scenario) -> list[str]:
    """The same for the cheapest designs of each load within the usual budgets."""
    picks = (cheapest_within(at_load(rows, users), budget) for users in scenario.users for budget in CLOSING_BUDGETS_DB)
    found = [(row.users, edge) for row in picks if row for edge in _edges(row, scenario)]
    loads, edges = (", ".join(map(str, dict.fromkeys(pair[side] for pair in found))) for side in (0, 1))
    return [
        f"At U = {loads}, some of the cheapest designs sit on the lower edge of the space ({edges}). Cheaper ones may "
        "lie beyond: widen --active-antennas, --q or --k."
    ] * bool(found)


def missing_loads_note(loads: Sequence[int]) -> str:
    return f"The run is not finished: it lacks U = {', '.join(map(str, loads))}. Its command goes on with them."
