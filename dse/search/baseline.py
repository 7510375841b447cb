"""The fixed design that an adaptive base station is compared with."""

from collections import defaultdict
from collections.abc import Iterable

from dse.receivers.design import Design
from dse.receivers.results import Result

BASELINE_BUDGET_DB = 0.1


def fixed_designs(rows: Iterable[Result]) -> dict[Design, list[Result]]:
    """Return the designs on all antennas that every case has, with their rows, cheapest first."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.design].append(row)
    widest, cases = max(design.antennas for design in groups), max(map(len, groups.values()))
    complete = [design for design, group in groups.items() if design.antennas == widest and len(group) == cases]
    return {design: groups[design] for design in sorted(complete, key=lambda d: sum(row.power_w for row in groups[d]))}


def cheapest_fixed_design(rows: Iterable[Result], max_loss_db: float) -> Design | None:
    """Return the cheapest design on all antennas that is within the budget in every scenario and load."""
    worst_db = {design: max(row.loss_db for row in group) for design, group in fixed_designs(rows).items()}
    return next((design for design, loss_db in worst_db.items() if loss_db <= max_loss_db), None)
