"""The cheapest design within one budget: at one load without the whole front, and fixed for all as a baseline."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.search.additive import summed_losses

BASELINE_BUDGET_DB = 0.1
_BATCH = 8
_SLACK_DB = 0.05  # for the sampling error of a sum of losses
Evaluate = Callable[[Sequence[Design]], list[Result]]


def within_reach(evaluate: Evaluate, designs: Sequence[Design], budget_db: float) -> tuple[list[Design], list[Result]]:
    """Return the designs that may meet the budget, and the rows that were measured to tell."""
    rows: list[Result] = []

    def losses_of(some: Sequence[Design]) -> list[float]:
        rows.extend(evaluate(some))
        return [row.loss_db for row in rows[-len(some) :]]

    least_db = summed_losses(losses_of, designs, limit_db := budget_db + _SLACK_DB)
    return [design for design, loss_db in zip(designs, least_db, strict=True) if loss_db <= limit_db], rows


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
    groups = defaultdict(list)
    for row in rows:
        groups[row.design].append(row)
    widest = max(design.antennas for design in groups)
    cases = max(map(len, groups.values()))
    complete = [design for design, group in groups.items() if design.antennas == widest and len(group) == cases]
    return {design: groups[design] for design in sorted(complete, key=lambda d: sum(row.power_w for row in groups[d]))}


def cheapest_fixed_design(rows: Iterable[Result], max_loss_db: float) -> Design | None:
    """Return the cheapest design on all antennas that is within the budget in every scenario and load."""
    worst_db = {design: max(row.loss_db for row in group) for design, group in fixed_designs(rows).items()}
    return next((design for design, loss_db in worst_db.items() if loss_db <= max_loss_db), None)
