"""The figure of the power by part along a front."""

import math
from collections.abc import Sequence
from itertools import groupby

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dse.receivers.results import Result
from dse.report.labels import DesignLabels
from dse.report.power_parts import PowerPart, draws_power, power_parts
from dse.report.style import (
    checked_range,
    loss_label,
    name_entries,
    nth_colour,
    panels,
    placeholders,
    say_in_the_middle,
    wrapped_to,
)
from dse.search.pareto import pareto_front

_SKIPPED_DB = 0.1  # at a front's start, where the power soars for gains within the intervals
_MOST_LABELS = 36  # that fit side by side


def power_parts_figure(title: str, rows: Sequence[Result], *, loss_range: tuple[float, float] | None = None) -> Figure:
    """Stack the parts of the cheapest design's power against the loss budget, with a panel for each load.

    Args:
        loss_range: The ends of the loss axis, in dB.
    """
    loss_range = checked_range(loss_range, "loss")
    front = pareto_front(rows)[::-1]  # each load's by rising loss
    loads = sorted({row.users for row in front or rows})
    parts = [part for part in power_parts(front) if draws_power(part, front)]
    design_labels = DesignLabels(front, antennas=False)
    figure, all_axes = panels(title, [f"U = {users}" for users in loads], loss_label(rows), "Power (W)")
    for users, axes in zip(loads, all_axes, strict=True):
        indices = [index for index, row in enumerate(front) if row.users == users]
        least_db = front[indices[0]].loss_db if indices else 0.0
        left, right = loss_range or (least_db + _SKIPPED_DB, max(2.0, least_db + 1))
        axes.set_xlim(left, right)
        shown = _in_view(front, indices, left, right)
        if shown:
            watts = [[part.watts[index] for index in shown] for part in parts]
            _stack(axes, [front[index] for index in shown], watts, design_labels)
        else:
            say_in_the_middle(axes, "No design")
    _add_legend(figure, parts, design_labels.key)
    return figure


def _in_view(front: Sequence[Result], indices: Sequence[int], left_db: float, right_db: float) -> list[int]:
    """Keep the indices of one load's designs that are the cheapest for some budget between the axis's ends."""
    losses = [front[index].loss_db for index in indices]
    next_losses = [*losses[1:], math.inf]
    stretches = zip(indices, losses, next_losses, strict=False)
    return [index for index, start_db, end_db in stretches if end_db > left_db and start_db < right_db]


def _stack(axes: Axes, rows: Sequence[Result], watts: Sequence[Sequence[float]], design_labels: DesignLabels) -> None:
    """Each design holds from its own loss up to the next one's. `watts` is [parts, rows]."""
    left, right = axes.get_xlim()
    edges_db = [max(row.loss_db, left) for row in rows]
    edges_db.append(right)
    heights = [[*part, part[-1]] for part in watts]  # the last design lasts to the right edge
    colours = [nth_colour(number) for number in range(len(watts))]
    axes.stackplot(edges_db, heights, step="post", colors=colours, alpha=0.85, linewidth=0)
    axes.set_ylim(0, 1.4 * rows[0].power_w)
    _label_stretches(axes, rows, edges_db, design_labels)


def _label_stretches(
    axes: Axes, rows: Sequence[Result], edges_db: Sequence[float], design_labels: DesignLabels
) -> None:
    """Part the stretches of designs that differ only in B′ by white lines, and name those that are wide enough."""
    left, right = axes.get_xlim()
    labels = [design_labels.of(row) for row in rows]
    for label, stretch in groupby(range(len(rows)), key=lambda index: labels[index]):
        indices = list(stretch)
        start_db = edges_db[indices[0]]
        end_db = edges_db[indices[-1] + 1]
        top_w = rows[indices[0]].power_w
        axes.plot([start_db, start_db], [0, top_w], color="white", linewidth=0.5)
        if end_db - start_db >= (right - left) / _MOST_LABELS:
            axes.annotate(
                label,
                ((start_db + end_db) / 2, top_w),
                (0, 3),
                textcoords="offset points",
                rotation=90,
                ha="center",
                fontsize=7,
                parse_math=False,
            )


def _add_legend(figure: Figure, parts: Sequence[PowerPart], title: str) -> None:
    filled = [axes for axes in figure.axes if axes.collections]
    if not filled:
        return
    legend = figure.legend(
        list(filled[0].collections),
        placeholders(len(parts)),
        loc="outside lower center",
        ncols=3 if len(figure.axes) == 1 else 6,
        fontsize=8,
        frameon=False,
        title=wrapped_to(figure, title, size=8),
        title_fontsize=8,
    )
    name_entries(legend, [part.name for part in parts])
