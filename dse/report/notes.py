"""What a result should be taken with."""

from collections.abc import Sequence

from dse.receivers.results import Result, straddles
from dse.scenario import Scenario


def choice_notes(row: Result, budget_db: float, scenario: Scenario) -> list[str]:
    """Return the notes on picking `row` for a budget."""
    if row.status == "estimate":
        return ["The loss is an analytic estimate.", *edge_notes(row, scenario)]
    undecided = straddles(row.loss_db, row.loss_ci_db, budget_db)
    return ["The loss's interval straddles the budget."] * undecided + edge_notes(row, scenario)


def edge_notes(row: Result, scenario: Scenario) -> list[str]:
    """Say where a design sits on an edge of the space, beyond which a cheaper one may lie."""
    axes = {
        "q": (row.q, scenario.space.q),
        "k": (row.k, scenario.space.k),
        "B′": (row.antennas, scenario.active_antennas),
    }
    fewest = [
        f"{name} = {value}" for name, (value, values) in axes.items() if len(values) > 1 and 1 < value == values[0]
    ]
    return [
        f"It sits on the lower edge of the space ({', '.join(fewest)}), so a cheaper design may lie beyond."
    ] * bool(fewest)


def missing_loads_note(loads: Sequence[int]) -> str:
    return f"The run is not finished: it lacks U = {', '.join(map(str, loads))}. Its command goes on with them."
