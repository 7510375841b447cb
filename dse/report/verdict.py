"""How a search did against the grid, in the words that the terminal, TensorBoard and the view all use."""

import math
from collections.abc import Sequence

from dse.report.wording import listed
from dse.search.validation import COARSE_GRID, LOSS_SLACK_DB, PARTIAL_GRID, POWER_SLACK, Validation

_SLACK = f"with {LOSS_SLACK_DB:g} dB of slack"


def verdict_sentences(validations: Sequence[Validation]) -> list[str]:
    """Say for one load or several what the search tried, what its front costs, and whether it passed by which rule."""
    sentences = [f"{_tried(validations)}{_mean_cost(validations)}.", _outcome(validations)]
    if any(one.around_front for one in validations):
        sentences.append(f"It was validated only against {PARTIAL_GRID}. A better design may lie further off.")
    elif validations[0].coarse_grid:
        sentences.append(f"It was validated only against {COARSE_GRID}.")
    return sentences


def _tried(validations: Sequence[Validation]) -> str:
    trials = _span([one.search_designs for one in validations], ",")
    grid = _span([one.grid_designs for one in validations], ",")
    at_each_load = " at each load" if len(validations) > 1 else ""
    if validations[0].coarse_grid:  # its trials need not be among the grid's designs
        return f"The search tried {trials} designs{at_each_load}, and the grid {grid}"
    return f"The search tried {trials} of the grid's {grid} designs{at_each_load}"


def _mean_cost(validations: Sequence[Validation]) -> str:
    """Return a clause on the mean extra power, or nothing if some load has no mean."""
    means = []
    for one in validations:
        if one.mean_extra_power is None or math.isinf(one.mean_extra_power):
            return ""
        means.append(one.mean_extra_power)
    if min(means) < 0 and max(means) <= 0:
        amount = f"{_span([abs(mean) for mean in means], '.1%')} less"
    else:
        amount = f"{_span(means, '.1%')} more"
    return f", and its front needs {amount} power on average over {_budgets(validations)}"


def _budgets(validations: Sequence[Validation]) -> str:
    lowest_db = min(one.lowest_budget_db for one in validations)
    highest_db = max(one.highest_budget_db for one in validations)
    ends = f"{round(lowest_db, 2):g} to {round(highest_db, 2):g} dB"
    if any(math.isinf(one.worst_extra_power) for one in validations):
        return f"those loss budgets from {ends} that it meets"
    return f"loss budgets from {ends}"


def _outcome(validations: Sequence[Validation]) -> str:
    short = [one for one in validations if one.fell_short]
    if not short:
        return f"It passed: {_SLACK}, it meets every budget with at most {POWER_SLACK:.0%} more power than the grid."
    worst = max(one.worst_extra_power_with_slack for one in short)
    if math.isinf(worst):
        reason = "it has no design for a budget that the grid meets"
    else:
        reason = f"it needs up to {worst:.1%} more power than the grid for a budget, where {POWER_SLACK:.0%} would pass"
    return f"It fell short at U = {listed(one.users for one in short)}: even {_SLACK}, {reason}."


def _span(values: Sequence[float], number_format: str) -> str:
    """Return "least to most", or one number if both print alike."""
    least = format(min(values), number_format)
    most = format(max(values), number_format)
    return least if least == most else f"{least} to {most}"
