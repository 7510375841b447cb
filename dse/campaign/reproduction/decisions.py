"""Decisions on a loss budget, which take more samples than a grid gives."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dse.receivers.design import Design
from dse.receivers.results import Result, straddles
from dse.search.cheapest import BASELINE_BUDGET_DB, fixed_designs
from dse.search.pareto import cheapest_within, pareto_front
from dse.statistics.evaluator import Evaluator
from dse.statistics.refinement import SURE_WIDTHS

# Neighbours in B′ always straddle a budget, and choosing between them is not worth more samples.
_WORTHWHILE_SAVING = 0.025


class Case(NamedTuple):
    """A scenario at a load."""

    scenario: str
    users: int


Table = dict[Design, Result]  # of one case
Tables = Mapping[Case, Table]


@dataclass(frozen=True)
class Pick:
    """`chosen` is the row that the design was picked by, and `confirmed` the same design on fresh blocks."""

    scenario: str
    users: int
    max_loss_db: float
    chosen: Result | None
    confirmed: Result | None

    @property
    def verdict(self) -> Literal["within", "undecided", "none"]:
        if self.confirmed is None:
            return "none"
        return "undecided" if _is_undecided(self.confirmed, self.max_loss_db) else "within"


def _is_undecided(row: Result, budget_db: float, half_widths: float = 1.0) -> bool:
    """Tell whether the budget lies within so many half-widths of the loss's interval."""
    return straddles(row.loss_db, half_widths * row.loss_ci_db, budget_db)


def _surely_misses(row: Result, budget_db: float, half_widths: float = 1.0) -> bool:
    return row.loss_db > budget_db and not _is_undecided(row, budget_db, half_widths)


def rules_out_baseline(row: Result) -> bool:
    """Tell whether the design loses so much in this row that it cannot be the baseline."""
    return _surely_misses(row, BASELINE_BUDGET_DB, SURE_WIDTHS)


def sharpen(table: Table, evaluator: Evaluator, designs: Sequence[Design], budget_db: float) -> None:
    """Measure the designs against the budget. The table keeps each one's row with the narrower interval."""
    for row in evaluator.evaluate(designs, budget_db=budget_db):
        if row.loss_ci_db <= table[row.design].loss_ci_db:
            table[row.design] = row


def derive_baseline(tables: Tables, refine: Callable[[Case, Design], None]) -> tuple[Design | None, list[Design]]:
    """Return the cheapest fixed design within 0.1 dB everywhere, and the designs up to it that stay undecided.

    `refine` measures a design further in one case, and updates that case's table.
    """
    undecided = []
    all_rows = [row for table in tables.values() for row in table.values()]
    for design in fixed_designs(all_rows):
        _refine_until_ruled_out(tables, design, refine)
        if _is_ruled_out(tables, design):
            continue
        rows = [table[design] for table in tables.values()]
        if any(_is_undecided(row, BASELINE_BUDGET_DB) for row in rows):
            undecided.append(design)
        if all(row.loss_db <= BASELINE_BUDGET_DB for row in rows):
            return design, undecided
    return None, undecided


def _is_ruled_out(tables: Tables, design: Design) -> bool:
    return any(rules_out_baseline(table[design]) for table in tables.values())


def _refine_until_ruled_out(tables: Tables, design: Design, refine: Callable[[Case, Design], None]) -> None:
    """The cases in which it loses most come first, since one that rules it out saves the others."""
    for case in sorted(tables, key=lambda case: -tables[case][design].loss_db):
        if _is_ruled_out(tables, design):
            return
        if _is_undecided(tables[case][design], BASELINE_BUDGET_DB, SURE_WIDTHS):
            refine(case, design)


def pick_designs(
    scenario: str, table: Table, main: Evaluator, fresh: Evaluator, budgets_db: Sequence[float]
) -> list[Pick]:
    """Pick the cheapest design for each budget, and measure it again on blocks that took no part in the choice.

    A pick that the fresh blocks refute gives way to the next cheapest, and its row in `table` is replaced.
    """
    for budget_db in budgets_db:
        sharpen(table, main, _hopeful_designs(table, budget_db), budget_db)

    while True:
        chosen = [cheapest_within(table.values(), budget_db) for budget_db in budgets_db]
        fresh_rows = {row.design: row for row in fresh.evaluate([row.design for row in chosen if row])}
        picks = []
        refuted = {}
        for budget_db, row in zip(budgets_db, chosen, strict=True):
            confirmed = fresh_rows[row.design] if row else None
            picks.append(Pick(scenario, main.users, budget_db, row, confirmed))
            if confirmed and _surely_misses(confirmed, budget_db):
                refuted[confirmed.design] = confirmed
        if not refuted:
            return picks
        table.update(refuted)


def _hopeful_designs(table: Table, budget_db: float) -> list[Design]:
    """Return the designs that straddle the budget, and would save enough against one that surely meets it."""
    front = pareto_front(table.values())
    decided = [row for row in front if not _is_undecided(row, budget_db)]
    safe = cheapest_within(decided, budget_db)
    limit_w = safe.power_w * (1 - _WORTHWHILE_SAVING) if safe else math.inf

    # The front rises in power, so each (q, k) keeps the design with the most antennas. That has the best chance.
    by_bits = {}
    for row in front:
        if row.power_w < limit_w and _is_undecided(row, budget_db):
            by_bits[row.q, row.k] = row.design
    return list(by_bits.values())
