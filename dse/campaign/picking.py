"""The cheapest design for one load and budget, with the notes that it should be taken with."""

import math
from collections.abc import Sequence

from dse.campaign.choices import Budget, Choice, NoDesignError
from dse.campaign.run_set import RunSet
from dse.errors import InputError
from dse.receivers.results import Result
from dse.report.notes import MEASURE_PRUNED, choice_notes, least_loss_note
from dse.report.wording import listed, loss_name
from dse.search.pareto import cheapest_within


def pick_design(runs: RunSet, users: int, budget: Budget) -> Choice:
    """Return the cheapest design that meets the budget in every run, or raise `NoDesignError`."""
    _check_question(runs, users, budget)
    rows = runs.worst_rows(users)
    row = cheapest_within(rows, budget.limit_db)
    if row is None:
        why = _why_no_design(runs, rows, users, budget)
        raise NoDesignError(f"{why} {rivals_note(runs, users, budget, math.inf)}".strip())

    binding = runs.binding_run(row.design, users)
    notes = [
        *_load_notes(runs, users),
        *choice_notes(row, budget.max_loss_db, binding.scenario, budget.margin_db),
        *_notes_across_runs(runs, row, shared_designs=len(rows)),
        *runs.chip_notes,
        rivals_note(runs, users, budget, row.power_w),
    ]
    return Choice(
        users=users,
        max_loss_db=budget.max_loss_db,
        q=row.q,
        k=row.k,
        antennas=row.antennas,
        power_w=runs.watts(row.design, users),
        loss_db=row.loss_db,
        loss_ci_db=row.loss_ci_db,
        simulated_users=binding.simulated(users),
        note=" ".join(filter(None, notes)),
        knobs=row.knobs,
        margin_db=budget.margin_db,
        run=binding.name,
    )


def rivals_note(runs: RunSet, users: int, budget: Budget, power_w: float) -> str:
    """Say whether a design that was never measured fully may meet the budget with less power."""
    rivals = runs.pruned_rivals(users, budget.limit_db, power_w)
    if not rivals:
        return ""
    cheapest = min(rivals, key=lambda row: row.power_w)
    return f"At U = {users}, the pruned design {cheapest.design} may do with {cheapest.power_w:.3f} W. {MEASURE_PRUNED}"


def _check_question(runs: RunSet, users: int, budget: Budget) -> None:
    if not math.isfinite(budget.max_loss_db):
        raise InputError(f"the loss budget must be a finite number of dB, not {budget.max_loss_db}.")
    if users == 0:
        raise InputError("a load of 0 is idle time, which needs no design. It has its place in a traffic mix.")
    if not 1 <= users <= runs.highest_load or users != int(users):
        whose = "the highest that all runs reach" if runs.has_several else "the run's highest"
        raise InputError(f"the load must be a whole number from 1 to {runs.highest_load}, {whose}, not {users}.")


def _why_no_design(runs: RunSet, rows: Sequence[Result], users: int, budget: Budget) -> str:
    if not rows:
        return f"the runs have no design in common at U = {users}. Give them grids of one space."
    best = min(rows, key=lambda row: row.loss_db)
    binding = runs.binding_run(best.design, users)
    return f"no design meets {budget} at U = {binding.simulated(users)}: {least_loss_note(rows)}{runs.in_run(binding)}."


def _load_notes(runs: RunSet, users: int) -> list[str]:
    """Say what comes from a higher load, where this one was not simulated."""
    notes = [
        f"U = {users} was not simulated{runs.in_run(run)}, so this is the design for the next higher load, "
        f"U = {run.simulated(users)}."
        for run in runs.runs
        if run.simulated(users) != users
    ]
    if not notes:
        return []
    if parts := runs.first.parts_of_simulated_load:
        notes.append(f"Its {' and '.join(parts)} power is that load's too.")
    if runs.per_user_knobs:
        notes.append(f"The elements of {listed(runs.per_user_knobs)} are for that load's UEs.")
    return notes


def _notes_across_runs(runs: RunSet, row: Result, shared_designs: int) -> list[str]:
    """Say where the runs differ in their targets, their designs, or what they know of the chosen one."""
    notes = []
    targets = sorted({loss_name(run.scenario) for run in runs.runs})
    if len(targets) > 1:
        notes.append(f"The budget applies to each run's own target ({'; '.join(targets)}).")

    estimated = [run.name for run in runs.runs if run.rows(row.users)[row.design].status == "estimate"]
    if estimated and row.status != "estimate":
        notes.append(f"Its loss in {listed(estimated)} is only an analytic estimate.")

    most_designs = max(len(run.rows(row.users)) for run in runs.runs)
    if shared_designs < most_designs:
        notes.append(f"Only {shared_designs} designs are in all runs, so a cheaper one may be missed.")

    powers_w = {run.watts(row.design, row.users) for run in runs.runs}
    if len(powers_w) > 1:
        notes.append("The runs differ in its power, and the highest counts.")
    return notes
