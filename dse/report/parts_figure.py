"""The figure of the power by part along a front."""

import math
from collections.abc import Sequence
from itertools import cycle, groupby
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dse.receivers.results import Result
from dse.report.figures import panels
from dse.report.front_figure import checked_range, design_label
from dse.report.style import COLOURS, loss_label
from dse.search.pareto import at_load, pareto_front

_REST = "RF and overhead"
_NAMES = {"fft": "FFT"}
_SKIPPED_DB = 0.1  # at a front's start, where the power soars for gains within the intervals
_LABELS = 36  # that fit side by side


def power_parts_figure(title: str, rows: Sequence[Result], *, loss_range: tuple[float, float] | None = None) -> Figure:
    """Stack the parts of the cheapest design's power against the loss budget, with a panel for each load.

    Args:
        loss_range: The ends of the loss axis, in dB.
    """
    front = pareto_front(rows)
    loads = sorted({row.users for row in front or rows})
    figure, all_axes = panels(title, [f"U = {users}" for users in loads], loss_label(rows), "Power (W)")
    names = (
        [name for name in _parts(front[0]) if any(_parts(r)[name] > 1e-9 * r.power_w for r in front)] if front else []
    )
    for users, axes in zip(loads, all_axes, strict=False):
        own = at_load(front, users)[::-1]
        least = own[0].loss_db if own else 0.0
        left, right = checked_range(loss_range, "loss") or (least + _SKIPPED_DB, max(2.0, least + 1))
        ends = [row.loss_db for row in own[1:]] + [math.inf]
        shown = [row for row, end in zip(own, ends, strict=False) if end > left and row.loss_db < right]
        axes.set_xlim(left, right)
        if shown:
            _stack(axes, shown, names)
        else:
            axes.text(0.5, 0.5, "No design", ha="center", transform=axes.transAxes)
    if bands := next((axes.collections for axes in all_axes if axes.collections), None):
        knobs = ",".join(["q", "k", *front[0].knobs])
        legend = figure.legend(
            list(bands), ["-"] * len(names), loc="outside lower center", ncols=3 * min(2, len(loads)), fontsize=8,
            frameon=False, title=f"Labels: {knobs}", title_fontsize=8,
        )  # fmt: skip
        for text, name in zip([*legend.get_texts(), legend.get_title()], [*names, f"Labels: {knobs}"], strict=True):
            text.set(text=name, parse_math=False)
    return figure


def _parts(row: Result) -> dict[str, float]:
    others = {_NAMES.get(name, name): watts for name, watts in row.power_parts_w.items()}
    parts = {"ADCs ": row.adc_power_w, "equalizer ": row.eq_power_w, **others}  # no part's name ends in a space
    return parts | {f"{_REST} ": row.power_w - sum(parts.values())}


def _stack(axes: Axes, rows: Sequence[Result], names: Sequence[str]) -> None:
    """Each design holds from its own loss up to the next one's."""
    left, right = axes.get_xlim()
    losses = [*(max(row.loss_db, left) for row in rows), right]
    watts = [[_parts(row)[name] for row in (*rows, rows[-1])] for name in names]
    colours = [colour for colour, _ in zip(cycle(COLOURS), names)]
    axes.stackplot(losses, watts, step="post", colors=colours, alpha=0.85, linewidth=0)
    axes.set_ylim(0, 1.4 * rows[0].power_w)
    for label, stretch in groupby(range(len(rows)), key=lambda index: design_label(rows[index], antennas=False)):
        indices = list(stretch)
        start = losses[indices[0]]
        end = losses[indices[-1] + 1]
        top = rows[indices[0]].power_w
        axes.plot([start] * 2, [0, top], color="white", linewidth=0.5)
        if end - start >= (right - left) / _LABELS:
            style: dict[str, Any] = {"rotation": 90, "ha": "center", "fontsize": 7, "parse_math": False}
            axes.annotate(label, ((start + end) / 2, top), (0, 3), textcoords="offset points", **style)
