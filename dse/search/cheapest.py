"""The cheapest design within one budget: at one load without the whole front, and fixed for all as a baseline."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from dse.receivers.design import Design
from dse.receivers.results import Result, meets
from dse.search.additive import summed_losses

BASELINE_BUDGET_DB = 0.1
_BATCH = 8
_SLACK_DB = 0.05  # for the sampling error of a sum of losses
Evaluate = Callable[[Sequence[Design]], list[Result]]


class Reach(NamedTuple):
    designs: list[Design]
    rows: list[Result]


def within_reach(evaluate: Evaluate, designs: Sequence[Design], budget_db: float) -> Reach:
    """Return the designs that may meet the budget, and the rows that were measured to tell."""
    rows: list[Result] = []

    def losses_of(some: Sequence[Design]) -> list[float]:
        measured = evaluate(some)
        rows.extend(measured)
        return [row.loss_db for row in measured]

    limit_db = budget_db + _SLACK_DB
    least_db = summed_losses(losses_of, designs, limit_db)
    hopeful = [design for design, loss_db in zip(designs, least_db, strict=True) if loss_db <= limit_db]
    return Reach(hopeful, rows)


def measure_towards_cheapest(
    evaluate: Evaluate, designs: Sequence[Design], watts: Callable[[Design], float], budget_db: float
) -> list[Result]:
    """Return measured rows that hold the cheapest design within the budget, if there is one."""
    waiting, rows = within_reach(evaluate, designs, budget_db)
    measured = {row.design for row in rows}
    waiting = sorted((design for design in waiting if design not in measured), key=watts)
    while waiting:
        best_w = min((row.power_w for row in rows if row.loss_db <= budget_db), default=math.inf)
        waiting = [design for design in waiting if watts(design) < best_w]
        rows += evaluate(waiting[:_BATCH])
        del waiting[:_BATCH]
    return rows


def fixed_designs(rows: Iterable[Result]) -> dict[Design, list[Result]]:
    """Return the designs on all antennas that every case has, with their rows, cheapest first."""
    rows_of = defaultdict(list)
    for row in rows:
        rows_of[row.design].append(row)
    most_antennas = max(design.antennas for design in rows_of)
    cases = max(map(len, rows_of.values()))
    complete = [design for design in rows_of if design.antennas == most_antennas and len(rows_of[design]) == cases]
    complete.sort(key=lambda design: sum(row.power_w for row in rows_of[design]))
    return {design: rows_of[design] for design in complete}


def cheapest_fixed_design(rows: Iterable[Result], max_loss_db: float) -> Design | None:
    """Return the cheapest design on all antennas that is within the budget in every scenario and load."""
    for design, own_rows in fixed_designs(rows).items():
        if all(meets(row, max_loss_db) for row in own_rows):
            return design
    return None
