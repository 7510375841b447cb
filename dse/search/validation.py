"""How close a search came to the exhaustive grid, for one load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dse.receivers.results import Result
from dse.search.pareto import cheapest_within, hypervolume, pareto_front

LOSS_SLACK_DB = 0.02
POWER_SLACK = 0.02
COARSE_GRID = "a coarse grid, with a few values of each range and equal elements in each vector"


@dataclass(frozen=True)
class Validation:
    """Extra power is a fraction of the grid's best, at the worst budget from the lowest to the highest.

    It is infinite where the search has no design for a budget that the grid meets. The search `fell_short`
    if it needs over 2% more power even when its designs may exceed each budget by 0.02 dB.
    """

    users: int
    hypervolume_ratio: float
    front_share_found: float
    worst_extra_power: float
    worst_extra_power_with_slack: float
    fell_short: bool
    largest_loss_difference_db: float  # between a trial and the same design in the grid
    search_designs: int
    grid_designs: int
    search_seconds: float
    grid_seconds: float
    shared_seconds: float  # for the ideal receiver, which both use
    lowest_budget_db: float = 0.05
    highest_budget_db: float = 3.0
    coarse_grid: bool = False  # it has only some values of each range, so the search may beat it


def budget_range_db(least_loss_db: float) -> tuple[float, float]:
    """Return the budgets that matter: 0.05 to 3 dB, and further for a receiver far better or worse than the paper's."""
    return min(0.05, least_loss_db + 0.15), max(3.0, least_loss_db + 2.5)


def _budgets_for(rows: Sequence[Result]) -> tuple[float, float]:
    return budget_range_db(min((row.loss_db for row in rows if math.isfinite(row.loss_db)), default=0.0))


def worst_extra_power(trials: Sequence[Result], grid: Sequence[Result], slack_db: float = 0.0) -> float:
    low, high = _budgets_for(grid)
    best = pareto_front(grid)
    found = pareto_front(trials)
    worst = 0.0
    # The grid's best power changes only at its front's losses, so the worst case is at one of those.
    for budget in [low, *(row.loss_db for row in best if low < row.loss_db <= high)]:
        if target := cheapest_within(best, budget):
            row = cheapest_within(found, budget + slack_db)
            worst = max(worst, row.power_w / target.power_w - 1 if row else math.inf)
    return worst


def hypervolume_history(trials: Sequence[Result], max_power_w: float, max_loss_db: float = 3.0) -> list[float]:
    """Return the hypervolume after each trial, up to twice the space's largest power and a largest loss."""
    front: list[Result] = []
    history = []
    for row in trials:
        front = pareto_front([*front, row])
        history.append(hypervolume(front, 2 * max_power_w, max_loss_db))
    return history


def hypervolume_ratios(trials: Sequence[Result], grid: Sequence[Result]) -> list[float]:
    """Return the share of the grid's hypervolume after each trial."""
    max_power_w = max(row.power_w for row in grid)
    max_loss_db = _budgets_for(grid)[1]
    whole = hypervolume(grid, 2 * max_power_w, max_loss_db)
    return [volume / whole if whole else 1.0 for volume in hypervolume_history(trials, max_power_w, max_loss_db)]


def validate(
    trials: Sequence[Result],
    grid: Sequence[Result],
    search_s: float = 0,
    grid_s: float = 0,
    shared_s: float = 0,
    *,
    coarse: bool = False,
) -> Validation:
    front = {row.design for row in pareto_front(grid)}
    tried = {row.design for row in trials}
    losses = {row.design: row.loss_db for row in grid}
    pairs = [(row.loss_db, losses[row.design]) for row in trials if row.design in losses]
    differences = [abs(first - second) for first, second in pairs if first != second]
    with_slack = worst_extra_power(trials, grid, LOSS_SLACK_DB)
    return Validation(
        grid[0].users,
        hypervolume_ratios(trials, grid)[-1],
        len(front & tried) / len(front) if front else 1.0,
        worst_extra_power(trials, grid),
        with_slack,
        with_slack > POWER_SLACK,
        max(differences, default=0.0),
        len(trials),
        len(grid),
        search_s,
        grid_s,
        shared_s,
        *_budgets_for(grid),
        coarse,
    )
