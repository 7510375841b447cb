"""One or several runs of a chip, seen as one table in which each design has its worst case."""

from collections.abc import Sequence
from dataclasses import replace

from dse.campaign.one_chip import check_one_chip, chip_notes
from dse.campaign.priced_run import PricedRun
from dse.receivers.design import Design
from dse.receivers.domains import Range
from dse.receivers.results import Result, may_meet


class RunSet:
    """Runs that one design must all serve.

    Attributes:
        first: It stands for all in what they share: the array, the knobs' names and the power model.
        chip_notes: Where the runs' hardware differs.
        per_user_knobs: The names of the vectors that have an element for each UE.
        highest_load: The highest that all runs reach.
        loads: Those up to it that any run has simulated, and that all can answer for.
        missing_loads: Those for which an unfinished run has no answer yet.
    """

    def __init__(self, runs: Sequence[PricedRun]) -> None:
        check_one_chip(runs)
        self.runs = runs
        self.first = runs[0]
        self.has_several = len(runs) > 1
        self.chip_notes = chip_notes(runs)

        self.knobs = self.first.receiver.knobs
        self.per_user_knobs = [
            name for name, domain in self.knobs.items() if isinstance(domain, Range) and domain.size == "users"
        ]

        self.highest_load = min(run.scenario.users[-1] for run in runs)
        of_any_run = {users for run in runs for users in run.scenario.users}
        planned = sorted(users for users in of_any_run if users <= self.highest_load)
        self.missing_loads = tuple(users for users in planned if self._is_missing(users))
        self.loads = tuple(users for users in planned if users not in self.missing_loads)

    def _is_missing(self, users: int) -> bool:
        return any(run.simulated(users) in run.missing_loads for run in self.runs)

    def worst_rows(self, users: int) -> list[Result]:
        """Return the designs that all runs have, each with its largest loss and its largest power.

        One that is pruned in any run is pruned here.
        """
        tables = [run.rows(users) for run in self.runs]
        if not self.has_several:
            return list(tables[0].values())
        rows = []
        for design in tables[0]:
            if all(design in table for table in tables):
                worst = _worst([table[design] for table in tables])
                rows.append(replace(worst, users=users, power_w=self.watts(design, users)))
        return rows

    def pruned_rivals(self, users: int, limit_db: float, power_w: float) -> list[Result]:
        """Return the pruned designs that may meet the limit with less power. In their own run alone, none can."""
        if not self.has_several and not self.first.has_new_prices:
            return []
        cheaper = [row for row in self.worst_rows(users) if row.is_pruned and row.power_w < power_w]
        return [row for row in cheaper if all(may_meet(run.rows(users)[row.design], limit_db) for run in self.runs)]

    def binding_run(self, design: Design, users: int) -> PricedRun:
        """Return the run in which the design loses most."""
        return max(self.runs, key=lambda run: run.rows(users)[design].loss_db)

    def watts(self, design: Design, users: int) -> float:
        """Return the design's largest power in any run."""
        return max(run.watts(design, users) for run in self.runs)

    def in_run(self, run: PricedRun) -> str:
        """Return the words that name a run in a message. The only one needs none."""
        return f" in {run.name}" if self.has_several else ""


def _worst(rows: Sequence[Result]) -> Result:
    worst = max(rows, key=lambda row: row.loss_db)
    return replace(worst, status="pruned") if any(row.is_pruned for row in rows) else worst
