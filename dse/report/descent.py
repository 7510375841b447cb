"""The figure of a descent."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dse.receivers.domains import brief
from dse.receivers.results import Result
from dse.report.front_figure import coordinates
from dse.report.style import COLOURS, loss_label, power_axes
from dse.report.wording import listed
from dse.search.gradient import Budget, Step


def descent_figure(
    title: str, steps: Sequence[Step], checked: Sequence[Result], best: Result | None, budget: Budget
) -> Figure:
    """Draw the path and the confirmed designs in the plane of loss and power."""
    figure, axes = power_axes((7, 4.8), title, loss_label(checked), size=10)
    if budget.loss_db < math.inf:
        axes.axvline(budget.loss_db, color="0.2", linestyle=":", label="budget")
    else:
        axes.axhline(budget.power_w, color="0.2", linestyle=":", label="budget")
    losses_db = [step.loss_db for step in steps]
    watts = [step.power_w for step in steps]
    axes.plot(losses_db, watts, color=COLOURS[0], marker="o", markersize=4, label="descent (loss on training samples)")
    _draw_confirmed(axes, [row for row in checked if row.loss_db < math.inf])
    if best:
        axes.plot(best.loss_db, best.power_w, "*", color=COLOURS[5], markersize=13, label=_result_label(best), zorder=3)
    for text in axes.legend(fontsize=9).get_texts():
        text.set_parse_math(False)
    return figure


def _draw_confirmed(axes: Axes, rows: Sequence[Result]) -> None:
    axes.errorbar(
        *coordinates(rows),
        xerr=[row.loss_ci_db for row in rows],
        fmt="s",
        color=COLOURS[1],
        fillstyle="none",
        label="confirmed, with 95% intervals",
    )


def _result_label(row: Result) -> str:
    sizes = [brief(value) for value in row.design]
    knobs = [f"{name}={brief(value)}" for name, value in row.knobs.items()]
    return f"result ({listed(sizes + knobs)})"
