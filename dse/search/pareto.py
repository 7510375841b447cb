"""Pareto logic on result rows: lower power and lower loss are better."""

import math
from collections.abc import Iterable

from dse.receivers.results import Result


def pareto_front(rows: Iterable[Result]) -> list[Result]:
    """Return the rows that no other row of their load beats, by load and then by rising power.

    Pruned rows, and those with infinite power or loss, stand on no front. Of rows that tie in both, the first is kept.
    """
    front: list[Result] = []
    for row in sorted(filter(_is_eligible, rows), key=lambda row: (row.users, row.power_w, row.loss_db)):
        if not front or row.users != front[-1].users or row.loss_db < front[-1].loss_db:
            front.append(row)
    return front


def _is_eligible(row: Result) -> bool:
    return math.isfinite(row.power_w) and math.isfinite(row.loss_db) and not row.is_pruned


def at_load(rows: Iterable[Result], users: int) -> list[Result]:
    return [row for row in rows if row.users == users]


def cheapest_within(rows: Iterable[Result], max_loss_db: float) -> Result | None:
    """Return the row with the least power whose estimated loss is within the budget. It is never a pruned one."""
    allowed = (row for row in rows if row.loss_db <= max_loss_db and _is_eligible(row))
    return min(allowed, key=lambda row: (row.power_w, row.users, row.loss_db), default=None)


def hypervolume(rows: Iterable[Result], max_power_w: float, max_loss_db: float) -> float:
    """Return the area, in decades of power times dB, that one load's rows dominate inside the two limits."""
    area = 0.0
    ceiling = max_loss_db
    for row in pareto_front(rows):
        if row.power_w < max_power_w and row.loss_db < ceiling:
            area += math.log10(max_power_w / row.power_w) * (ceiling - row.loss_db)
            ceiling = row.loss_db
    return area
