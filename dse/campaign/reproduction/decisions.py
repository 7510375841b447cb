"""Decisions on a loss budget, which take more samples than a grid gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from dse.receivers.design import Design
from dse.receivers.results import Result, straddles
from dse.search.cheapest import BASELINE_BUDGET_DB, fixed_designs
from dse.search.pareto import cheapest_within, pareto_front
from dse.statistics.evaluator import Evaluator
from dse.statistics.refinement import SURE_WIDTHS

Case = tuple[str, int]  # a scenario at a load
Table = dict[Design, Result]  # of one case
Tables = Mapping[Case, Table]
# Neighbours in B′ always straddle a budget, and choosing between them is not worth more samples.
_WORTHWHILE_SAVING = 0.025


def _open_at(row: Result, budget_db: float, widths: float = 1.0) -> bool:
    return straddles(row.loss_db, widths * row.loss_ci_db, budget_db)


def rules_out_baseline(row: Result) -> bool:
    return row.loss_db > BASELINE_BUDGET_DB and not _open_at(row, BASELINE_BUDGET_DB, SURE_WIDTHS)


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
        return "undecided" if _open_at(self.confirmed, self.max_loss_db) else "within"


def sharpen(table: Table, evaluator: Evaluator, designs: Sequence[Design], budget_db: float) -> None:
    for row in evaluator.evaluate(designs, budget_db=budget_db):
        table[row.design] = min(row, table[row.design], key=lambda candidate: candidate.loss_ci_db)


def derive_baseline(tables: Tables, refine: Callable[[Case, Design], None]) -> tuple[Design | None, list[Design]]:
    """Return the cheapest fixed design within 0.1 dB everywhere, and the designs up to it that stay undecided."""
    undecided = []
    for design in fixed_designs(row for table in tables.values() for row in table.values()):
        for case, table in sorted(tables.items(), key=lambda item: -item[1][design].loss_db):
            if any(rules_out_baseline(other[design]) for other in tables.values()):
                break
            if _open_at(table[design], BASELINE_BUDGET_DB, SURE_WIDTHS):
                refine(case, design)
        if any(rules_out_baseline(table[design]) for table in tables.values()):
            continue
        if any(_open_at(table[design], BASELINE_BUDGET_DB) for table in tables.values()):
            undecided.append(design)
        if all(table[design].loss_db <= BASELINE_BUDGET_DB for table in tables.values()):
            return design, undecided
    return None, undecided


def _sharpen_hopeful(table: Table, evaluator: Evaluator, budgets_db: Sequence[float]) -> None:
    """Give more samples to the designs that straddle a budget and would save enough."""
    for budget in budgets_db:
        front = pareto_front(table.values())
        safe = cheapest_within((row for row in front if not _open_at(row, budget)), budget)
        limit_w = safe.power_w * (1 - _WORTHWHILE_SAVING) if safe else float("inf")
        # Of each (q, k), the design with the most antennas has the best chance.
        hopeful = {(row.q, row.k): row.design for row in front if row.power_w < limit_w and _open_at(row, budget)}
        sharpen(table, evaluator, list(hopeful.values()), budget)


def pick_designs(
    scenario: str, table: Table, main: Evaluator, fresh: Evaluator, budgets_db: Sequence[float]
) -> list[Pick]:
    """Pick the cheapest design for each budget, and measure it again on blocks that took no part in the choice.

    A pick that the fresh blocks refute gives way to the next cheapest, and its row in `table` is replaced.
    """
    _sharpen_hopeful(table, main, budgets_db)
    while True:
        chosen = [cheapest_within(table.values(), budget) for budget in budgets_db]
        again = {row.design: row for row in fresh.evaluate([row.design for row in chosen if row])}
        picks = [
            Pick(scenario, main.users, budget, row, row and again[row.design])
            for budget, row in zip(budgets_db, chosen, strict=True)
        ]
        decided = [(pick.confirmed, pick.max_loss_db) for pick in picks if pick.verdict == "within"]
        refuted = {row.design: row for row, budget in decided if row and row.loss_db > budget}
        if not refuted:
            return picks
        table.update(refuted)
