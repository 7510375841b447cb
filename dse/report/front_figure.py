"""The figure of fronts: a colour for each load, and a line style for each set of rows."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from dse.errors import InputError
from dse.receivers.results import Result
from dse.report.labels import DesignLabels, Label, place_labels
from dse.report.style import (
    LINE_WIDTH,
    checked_range,
    loss_label,
    name_entries,
    nth_colour,
    nth_marker,
    placeholders,
    power_axes,
    say_in_the_middle,
    wrapped,
    wrapped_to,
)
from dse.search.pareto import at_load, pareto_front

_Style = dict[str, Any]  # keywords of a Matplotlib line
_NAMES = ("grid", "search")
LINE_STYLES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
_HOLLOW: _Style = {"markerfacecolor": "none", "markeredgewidth": 0.7}
_HANDLE_LETTERS = 9  # what a legend's entry takes beside its name
_SHORT_NAME_LETTERS = 16
_LEGEND_SHARE = 0.25  # of the usual height


class _Layout(NamedTuple):
    """What depends on the figure's size."""

    inches: tuple[float, float]
    font_size: int
    label_size: int
    labels_have_antennas: bool
    usual_highest_loss_db: float
    name_letters: int  # in a line of a set's name
    legend_letters: int  # in a line of the legend
    most_legend_columns: int
    handle_length: int
    has_room_for_side_legend: bool

    @property
    def marker_size(self) -> float:
        return self.font_size / 2.4


_PAGE = _Layout(
    inches=(8, 6),
    font_size=10,
    label_size=7,
    labels_have_antennas=True,
    usual_highest_loss_db=3.0,
    name_letters=90,
    legend_letters=116,
    most_legend_columns=5,
    handle_length=3,
    has_room_for_side_legend=True,
)
_COLUMN = _Layout(
    inches=(3.5, 3.6),
    font_size=8,
    label_size=6,
    labels_have_antennas=False,
    usual_highest_loss_db=2.0,
    name_letters=50,
    legend_letters=64,
    most_legend_columns=4,
    handle_length=2,
    has_room_for_side_legend=False,
)


class _Set(NamedTuple):
    name: str
    rows: Sequence[Result]
    style: _Style


class _Corner(NamedTuple):
    row: Result
    colour: str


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
    if not isinstance(lines, Mapping):
        sets = _lines_and_markers(lines, markers, names)
    elif markers or names != _NAMES:
        raise InputError("sets that are given by name take no `markers` or `names`: add them to the dictionary.")
    else:
        sets = _named_sets(lines)
    layout = _COLUMN if column else _PAGE
    all_rows = [row for one in sets for row in one.rows]
    figure, axes = power_axes(layout.inches, title, loss_label(all_rows), layout.font_size)
    fronts = _Fronts(sets, layout)
    if not fronts.rows:
        say_in_the_middle(axes, "No design reaches the target")
        return figure
    left, right = loss_range or fronts.usual_loss_range()
    corners = fronts.draw(axes, width_db=right - left)
    axes.set_xlim(left, right)
    axes.set_ylim(power_range or fronts.usual_power_range(left, right))
    in_view = [corner for corner in corners if corner.row.loss_db <= right]
    design_labels = DesignLabels(fronts.rows, antennas=layout.labels_have_antennas)
    fronts.add_legends(figure, design_labels.key)
    place_labels(axes, _labels(in_view, design_labels), layout.label_size)
    return figure


def _named_sets(rows_by_name: Mapping[str, Sequence[Result]]) -> list[_Set]:
    sets = []
    for number, (name, rows) in enumerate(rows_by_name.items()):
        style: _Style = {"linestyle": LINE_STYLES[number % len(LINE_STYLES)]}
        if number > 0:
            style |= _HOLLOW
        sets.append(_Set(str(name), rows, style))
    return sets


def _lines_and_markers(lines: Sequence[Result], markers: Sequence[Result], names: tuple[str, str]) -> list[_Set]:
    if len(names) != 2:
        raise InputError("`names` names `lines` and `markers`. Give more sets as a dictionary from name to rows.")
    line_style: _Style = {"linestyle": "-"}
    if markers:  # they often lie on the line, whose own markers would hide them
        line_style["marker"] = "None"
    sets = [
        _Set(f"{names[0]} front", lines, line_style),
        _Set(f"{names[1]} front", markers, {"linestyle": "None", **_HOLLOW}),
    ]
    return [one for one in sets if one.rows]


class _Fronts:
    """The sets' fronts, and how each is told from the others."""

    def __init__(self, sets: Sequence[_Set], layout: _Layout) -> None:
        self._sets = [one._replace(rows=pareto_front(one.rows)) for one in sets]
        self._layout = layout
        self.rows = [row for one in self._sets for row in one.rows]
        self._loads = sorted({row.users for row in self.rows})
        # With one load the colours are free to tell the sets apart.
        self._is_coloured_by_set = len(self._loads) == 1 and len(sets) > 1

    def usual_loss_range(self) -> tuple[float, float]:
        """Start at zero, unless all losses are far above it, and show at least 1 dB of each front."""
        fronts = [at_load(one.rows, users) for one in self._sets for users in self._loads]
        least_losses = [front[-1].loss_db for front in fronts if front]
        least = min(least_losses)
        left = least - 0.2 if least > 1 else min(0.0, least) - 0.05
        right = max(self._layout.usual_highest_loss_db, max(least_losses) + 1)
        return left, right

    def usual_power_range(self, left_db: float, right_db: float) -> tuple[float, float]:
        in_view = [row for row in self.rows if left_db <= row.loss_db <= right_db]
        watts = [row.power_w for row in in_view or self.rows]
        return min(watts) / 1.25, max(watts) * 1.3

    def draw(self, axes: Axes, width_db: float) -> list[_Corner]:
        """Draw all fronts, and return their corners. One that several sets share is there once."""
        corners: dict[tuple[object, ...], _Corner] = {}
        for set_number, one in enumerate(self._sets):
            for load_number, users in enumerate(self._loads):
                colour = nth_colour(set_number if self._is_coloured_by_set else load_number)
                style = {"color": colour, "marker": nth_marker(load_number), "markersize": self._layout.marker_size}
                for row in _draw_front(axes, at_load(one.rows, users), style | one.style, width_db):
                    corners.setdefault((users, row.design, row.loss_db, row.power_w), _Corner(row, colour))
        return list(corners.values())

    def add_legends(self, figure: Figure, key: str) -> None:
        layout = self._layout
        loads = self._load_entries()
        sets = self._set_entries()
        widest = max(len(line) for name, _ in loads + sets for line in name.split("\n"))
        # Long names would push the loads into one tall column.
        if loads and widest > _SHORT_NAME_LETTERS and layout.has_room_for_side_legend:
            self._legend(figure, loads, loc="outside right center")
            loads = []
        title = f"{key} Bars: 95% intervals."
        if self._is_coloured_by_set:
            title = f"U = {self._loads[0]}. {title}"
        fitting_columns = layout.legend_letters // (widest + _HANDLE_LETTERS)
        legend = self._legend(
            figure,
            loads + sets,
            loc="outside lower center",
            ncols=max(1, min(layout.most_legend_columns, fitting_columns)),
            title=wrapped_to(figure, title, layout.font_size - 1),
            title_fontsize=layout.font_size - 1,
        )
        _make_room(figure, legend)

    def _load_entries(self) -> list[tuple[str, Line2D]]:
        if self._is_coloured_by_set:
            return []
        entries = []
        for number, users in enumerate(self._loads):
            handle = self._handle({"color": nth_colour(number), "marker": nth_marker(number)})
            entries.append((f"U = {users}", handle))
        return entries

    def _set_entries(self) -> list[tuple[str, Line2D]]:
        if len(self._sets) == 1:
            return []
        entries = []
        for number, one in enumerate(self._sets):
            colour = nth_colour(number) if self._is_coloured_by_set else "0.3"
            handle = self._handle({"color": colour, "marker": "o"} | one.style)
            entries.append((wrapped(one.name, self._layout.name_letters), handle))
        return entries

    def _handle(self, style: _Style) -> Line2D:
        return Line2D([], [], linewidth=LINE_WIDTH, markersize=self._layout.marker_size, **style)

    def _legend(self, figure: Figure, entries: Sequence[tuple[str, Line2D]], **placement: Any) -> Legend:
        legend = figure.legend(
            [handle for _, handle in entries],
            placeholders(len(entries)),
            fontsize=self._layout.font_size - 1,
            frameon=False,
            columnspacing=1,
            handlelength=self._layout.handle_length,
            **placement,
        )
        name_entries(legend, [name for name, _ in entries])
        return legend


def _make_room(figure: Figure, legend: Legend) -> None:
    """A long legend below the plot makes the figure taller, and not the plot flat."""
    legend_in = legend.get_window_extent().height / figure.dpi
    height_in = figure.get_figheight()
    figure.set_figheight(height_in + max(0.0, legend_in - _LEGEND_SHARE * height_in))


def _draw_front(axes: Axes, front: Sequence[Result], style: _Style, width_db: float) -> list[Result]:
    """Draw one load's front, and return its corners: the least-loss design of each stretch that differs only in B′."""
    if not front:
        return []
    stretches = groupby(front, key=lambda row: (row.q, row.k, row.knobs))
    corners = [list(rows)[-1] for _, rows in stretches]
    colour = style["color"]
    dashes = style["linestyle"]
    axes.plot(*coordinates(front), linewidth=LINE_WIDTH, drawstyle="steps-pre", color=colour, linestyle=dashes)
    marked = front if dashes == "None" else corners
    marker_style: _Style = {**style, "linestyle": "None"}
    axes.plot(*coordinates(marked), **marker_style)
    _draw_intervals(axes, [row for row in corners if 0 < row.loss_ci_db < width_db], colour)
    return corners


def _draw_intervals(axes: Axes, rows: Sequence[Result], colour: str) -> None:
    """Draw them all as one line that NaN breaks, which is quick to draw and which the labels avoid."""
    losses = []
    watts = []
    for row in rows:
        losses += [row.loss_db - row.loss_ci_db, row.loss_db + row.loss_ci_db, math.nan]
        watts += [row.power_w] * 3
    axes.plot(losses, watts, color=colour, linewidth=0.6, marker="|", markersize=2.4, markeredgewidth=0.6)


def _labels(corners: Sequence[_Corner], design_labels: DesignLabels) -> list[Label]:
    """Return them from right to left. Where not all fit, those at the crowded left end are left out."""
    ordered = sorted(corners, key=lambda corner: -corner.row.loss_db)
    return [Label(design_labels.of(row), (row.loss_db, row.power_w), colour) for row, colour in ordered]


def coordinates(rows: Sequence[Result]) -> tuple[list[float], list[float]]:
    """Return the losses and the powers."""
    return [row.loss_db for row in rows], [row.power_w for row in rows]
