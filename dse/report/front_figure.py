"""The figure of fronts: a colour for each load, and a line style for each set of rows."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dse.errors import InputError
from dse.receivers.domains import brief
from dse.receivers.results import Result
from dse.report.labels import place_labels
from dse.report.style import COLOURS, MARKERS, loss_label, power_axes, wrapped
from dse.search.pareto import at_load, pareto_front

_NAMES = ("grid", "search")
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))


class _Set(NamedTuple):
    name: str
    front: list[Result]
    style: dict[str, Any]


def front_figure(
    title: str,
    lines: Sequence[Result] | Mapping[str, Sequence[Result]],
    markers: Sequence[Result] = (),
    *,
    names: tuple[str, str] = _NAMES,
    column: bool = False,
    loss_range: tuple[float, float] | None = None,
    power_range: tuple[float, float] | None = None,
) -> Figure:
    """Plot log power against loss for each load, with labels and intervals at the fronts' corners.

    Args:
        lines: Rows whose front is drawn as lines, or any number of such sets by name.
        markers: Beside one set of `lines`, rows whose front is drawn as markers. `names` names the two.
        column: Size the figure for one column of a paper.
        loss_range: The ends of the loss axis, in dB. `power_range` has those of the power axis, in W.
    """
    loss_range = checked_range(loss_range, "loss")
    power_range = checked_range(power_range, "power", above=0)
    sets = _sets(lines, markers, names)
    everything = [row for one in sets for row in one.front]
    given = [row for rows in (lines.values() if isinstance(lines, Mapping) else (lines, markers)) for row in rows]
    inches, size = ((3.5, 3.6), 8) if column else ((8, 6), 10)
    figure, axes = power_axes(inches, title, loss_label(given), size)
    if not everything:
        axes.text(0.5, 0.5, "No design reaches the target", ha="center", transform=axes.transAxes)
        return figure
    loads = sorted({row.users for row in everything})
    least = [rows[-1].loss_db for one in sets for users in loads if (rows := at_load(one.front, users))]
    usual_left = min(least) - 0.2 if min(least) > 1 else min(0.0, *least) - 0.05
    left, right = loss_range or (usual_left, max(2.0 if column else 3.0, max(least) + 1))
    # With one load the colours are free to tell the sets apart.
    by_set = len(loads) == 1 and len(sets) > 1
    corners: dict[tuple[object, ...], tuple[Result, str]] = {}
    for number, one in enumerate(sets):
        for index, users in enumerate(loads):
            colour = COLOURS[(number if by_set else index) % len(COLOURS)]
            style = {"color": colour, "marker": MARKERS[index % len(MARKERS)], "markersize": size / 2.4} | one.style
            for row in _draw(axes, at_load(one.front, users), style, right - left):
                corners.setdefault((users, row.design, row.loss_db, row.power_w), (row, colour))
    shown = [row.power_w for row in everything if left <= row.loss_db <= right] or [row.power_w for row in everything]
    axes.set(xlim=(left, right), ylim=power_range or (min(shown) / 1.25, max(shown) * 1.3))
    knobs = list(dict.fromkeys(name for row in everything for name in row.knobs))
    _legend(figure, sets, loads, by_set, size, ",".join(["q", "k", *["B′"] * (not column), *knobs]), column)
    visible = sorted((corner for corner in corners.values() if corner[0].loss_db <= right), key=lambda c: -c[0].loss_db)
    labels = [(design_label(row, antennas=not column), (row.loss_db, row.power_w), colour) for row, colour in visible]
    place_labels(axes, labels, size - (2 if column else 3))
    return figure


def checked_range(ends: Sequence[float] | None, name: str, above: float = -math.inf) -> tuple[float, float] | None:
    if ends is None:
        return None
    if len(ends) != 2 or not above < ends[0] < ends[1] < math.inf:
        positive = " above 0" * (above == 0)
        raise InputError(f"a {name} range is two finite numbers{positive}, the lower first, and not {tuple(ends)}.")
    return ends[0], ends[1]


def _sets(
    lines: Sequence[Result] | Mapping[str, Sequence[Result]], markers: Sequence[Result], names: tuple[str, str]
) -> list[_Set]:
    hollow: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.7}
    if isinstance(lines, Mapping):
        if markers or names != _NAMES:
            raise InputError("sets that are given by name take no `markers` or `names`: add them to the dictionary.")
        return [
            _Set(str(name), pareto_front(rows), {"linestyle": _DASHES[i % len(_DASHES)]} | (hollow if i else {}))
            for i, (name, rows) in enumerate(lines.items())
        ]
    if len(names) != 2:
        raise InputError("`names` names `lines` and `markers`. Give more sets as a dictionary from name to rows.")
    # Markers often lie on the other set's line, whose own would hide them.
    styles: list[dict[str, Any]] = [
        {"linestyle": "-"} | ({"marker": "None"} if markers else {}),
        {"linestyle": "None"} | hollow,
    ]
    return [
        _Set(f"{name} front", pareto_front(rows), style)
        for name, rows, style in zip(names, (lines, markers), styles, strict=True)
        if rows
    ]


def _draw(axes: Axes, front: Sequence[Result], style: dict[str, Any], width_db: float) -> list[Result]:
    """Draw one load's front, and return its corners: the least-loss design of each stretch that differs only in B′."""
    if not front:
        return []
    corners = [list(rows)[-1] for _, rows in groupby(front, key=lambda row: (row.q, row.k, row.knobs))]
    marked = front if style["linestyle"] == "None" else corners
    axes.plot(
        *coordinates(front), linewidth=1.1, drawstyle="steps-pre", color=style["color"], linestyle=style["linestyle"]
    )
    axes.plot(*coordinates(marked), **style)[0].set_linestyle("None")
    # All intervals as one broken line, which is quick to draw and which the labels avoid.
    bars = [row for row in corners if 0 < row.loss_ci_db < width_db]
    losses = [row.loss_db + side * row.loss_ci_db for row in bars for side in (-1, 1, math.nan)]
    watts = [row.power_w for row in bars for _ in range(3)]
    axes.plot(losses, watts, color=style["color"], linewidth=0.6, marker="|", markersize=2.4, markeredgewidth=0.6)
    return corners


def coordinates(rows: Sequence[Result]) -> tuple[list[float], list[float]]:
    return [row.loss_db for row in rows], [row.power_w for row in rows]


def design_label(row: Result, *, antennas: bool = True) -> str:
    return ",".join(map(brief, [row.q, row.k, *[row.antennas] * antennas, *row.knobs.values()]))


def _legend(
    figure: Figure, sets: Sequence[_Set], loads: Sequence[int], by_set: bool, size: float, knobs: str, column: bool
) -> None:
    common: dict[str, Any] = {"linewidth": 1.1, "markersize": size / 2.4}
    entries = [
        (f"U = {users}", Line2D([], [], color=COLOURS[i % len(COLOURS)], marker=MARKERS[i % len(MARKERS)], **common))
        for i, users in enumerate(() if by_set else loads)
    ]
    named = []
    for number, one in enumerate(sets if len(sets) > 1 else ()):
        style: dict[str, Any] = {"color": COLOURS[number % len(COLOURS)] if by_set else "0.3", "marker": "o"}
        named.append((wrapped(one.name, 50 if column else 90), Line2D([], [], **common | style | one.style)))
    new_key = partial(figure.legend, fontsize=size - 1, frameon=False, columnspacing=1, handlelength=2 if column else 3)
    widest = max(len(line) for text, _ in entries + named for line in text.splitlines() or [""])
    if entries and widest > 16 and not column:  # long names would push the loads into one tall column
        new_key([h for _, h in entries], [text for text, _ in entries], loc="outside right center")
        entries = []
    entries += named
    legend = new_key(
        [handle for _, handle in entries],
        ["-"] * len(entries),  # set below: Matplotlib drops names that start with an underscore
        loc="outside lower center",
        ncols=max(1, min(4 if column else 5, (64 if column else 116) // (widest + 9))),
        title=f"U = {loads[0]}. " * by_set + f"Labels: {knobs}. Bars: 95% intervals.",
        title_fontsize=size - 1,
    )
    legend.get_title().set_parse_math(False)
    for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)
