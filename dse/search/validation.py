"""How close a search came to the exhaustive grid, for one load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from dse.receivers.results import Result
from dse.search.pareto import cheapest_within, hypervolume, pareto_front

LOSS_SLACK_DB = 0.02
POWER_SLACK = 0.02
COARSE_GRID = "a coarse grid, with a few values of each range and equal elements in each vector"
PARTIAL_GRID = "a coarse grid, and every design one step in one knob from its front"


@dataclass(frozen=True)
class Validation:
    """Extra power is a fraction of the grid's least power for a loss budget, from the lowest budget to the highest.

    The worst extra power is infinite where the search has no design for a budget that the grid meets. The mean is over
    the budgets that both meet. The search `fell_short` if it needs over 2% more power for some budget, even when its
    designs may exceed each budget by 0.02 dB.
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
    mean_extra_power: float | None = None  # None if it was read from the file of an earlier release
    around_front: bool = False  # beside the coarse grid, it has the neighbours of the search's front


class BudgetRange(NamedTuple):
    lowest_db: float
    highest_db: float


def budget_range_db(least_loss_db: float) -> BudgetRange:
    """Return the budgets that matter: 0.05 to 3 dB, and further for a receiver far better or worse than the paper's."""
    return BudgetRange(min(0.05, least_loss_db + 0.15), max(3.0, least_loss_db + 2.5))


def _budgets_for(grid: Sequence[Result]) -> BudgetRange:
    finite_losses = [row.loss_db for row in grid if math.isfinite(row.loss_db)]
    return budget_range_db(min(finite_losses, default=0.0))


def _steps_db(budgets: BudgetRange, front: Sequence[Result]) -> list[float]:
    """Return the range's ends and the front's losses between them, rising. The least power changes only at those."""
    inside = {row.loss_db for row in front if budgets.lowest_db < row.loss_db < budgets.highest_db}
    return [budgets.lowest_db, *sorted(inside), budgets.highest_db]


def _extra_power(found: Result, best: Result) -> float:
    if best.power_w == 0:  # a user's power model may charge nothing
        return 0.0 if found.power_w == 0 else math.inf
    return found.power_w / best.power_w - 1


def worst_extra_power(trials: Sequence[Result], grid: Sequence[Result], slack_db: float = 0.0) -> float:
    """Return the most extra power at any budget, if the search's designs may exceed it by `slack_db`."""
    grid_front = pareto_front(grid)
    search_front = pareto_front(trials)
    worst = 0.0
    for budget_db in _steps_db(_budgets_for(grid), grid_front):
        best = cheapest_within(grid_front, budget_db)
        if best is None:
            continue
        found = cheapest_within(search_front, budget_db + slack_db)
        if found is None:
            return math.inf
        worst = max(worst, _extra_power(found, best))
    return worst


def mean_extra_power(trials: Sequence[Result], grid: Sequence[Result]) -> float:
    """Return the extra power without slack, averaged evenly in dB over the budgets that both meet.

    It is infinite if there is no such budget, and negative where the search beats a coarse grid.
    """
    grid_front = pareto_front(grid)
    search_front = pareto_front(trials)
    integral = 0.0
    covered_db = 0.0
    for start_db, end_db in pairwise(_steps_db(_budgets_for(grid), grid_front + search_front)):
        best = cheapest_within(grid_front, start_db)
        found = cheapest_within(search_front, start_db)
        if best and found:
            integral += (end_db - start_db) * _extra_power(found, best)
            covered_db += end_db - start_db
    return integral / covered_db if covered_db else math.inf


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
    max_loss_db = _budgets_for(grid).highest_db
    whole = hypervolume(grid, 2 * max_power_w, max_loss_db)
    if not whole:
        return [1.0] * len(trials)
    return [volume / whole for volume in hypervolume_history(trials, max_power_w, max_loss_db)]


def _front_share_found(trials: Sequence[Result], grid: Sequence[Result]) -> float:
    front = {row.design for row in pareto_front(grid)}
    tried = {row.design for row in trials if not row.is_pruned}
    return len(front & tried) / len(front) if front else 1.0


def _largest_loss_difference_db(trials: Sequence[Result], grid: Sequence[Result]) -> float:
    grid_losses = {row.design: row.loss_db for row in grid if not row.is_pruned}
    largest = 0.0
    for trial in trials:
        grid_loss = grid_losses.get(trial.design, trial.loss_db)
        if not trial.is_pruned and grid_loss != trial.loss_db:  # two infinite losses have no difference
            largest = max(largest, abs(grid_loss - trial.loss_db))
    return largest


def validate(
    trials: Sequence[Result],
    grid: Sequence[Result],
    search_s: float = 0,
    grid_s: float = 0,
    shared_s: float = 0,
    *,
    coarse: bool = False,
    around_front: bool = False,
) -> Validation:
    """Compare one load's trials with its grid. The times and the keywords are only recorded."""
    budgets = _budgets_for(grid)
    with_slack = worst_extra_power(trials, grid, LOSS_SLACK_DB)
    return Validation(
        users=grid[0].users,
        hypervolume_ratio=hypervolume_ratios(trials, grid)[-1],
        front_share_found=_front_share_found(trials, grid),
        worst_extra_power=worst_extra_power(trials, grid),
        worst_extra_power_with_slack=with_slack,
        fell_short=with_slack > POWER_SLACK,
        largest_loss_difference_db=_largest_loss_difference_db(trials, grid),
        search_designs=len(trials),
        grid_designs=len(grid),
        search_seconds=search_s,
        grid_seconds=grid_s,
        shared_seconds=shared_s,
        lowest_budget_db=budgets.lowest_db,
        highest_budget_db=budgets.highest_db,
        coarse_grid=coarse,
        mean_extra_power=mean_extra_power(trials, grid),
        around_front=around_front,
    )
