"""The figure of a sweep: the cheapest power and design against a setting."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dse.receivers.results import Result
from dse.report.labels import DesignLabels, Label, place_labels
from dse.report.style import (
    LINE_WIDTH,
    PANEL_COLUMNS,
    name_entries,
    nth_colour,
    nth_marker,
    panels,
    placeholders,
    wrapped,
    wrapped_to,
)
from dse.scenario.ranges import setting_text

_WIDE = 50  # the ratio of a scale's ends from which it is logarithmic
_MOST_OWN_TICKS = 6  # so few values each get a tick
_LEVEL_LETTERS = 40  # of all ticks together; more are slanted


class Cheapest(NamedTuple):
    """A sweep's answer for one point and load. Without a `row`, `note` says why there is none."""

    point: Mapping[str, Any]  # the varied settings
    users: int
    row: Result | None
    note: str
    run: str  # the folder's name


def sweep_figure(title: str, answers: Sequence[Cheapest]) -> Figure:
    """The first setting is the x-axis. Each value of a second has a line, and each load a panel."""
    x_setting, *line_settings = answers[0].point
    by_panel = _by_panel(answers, varies_the_load=x_setting == "users" or line_settings == ["users"])
    figure, all_axes = panels(title, list(by_panel), x_setting, "Least power (W)")
    x_values = {setting_text(answer.point[x_setting]): answer.point[x_setting] for answer in answers}
    line_names = list(dict.fromkeys(_line_name(answer, line_settings) for answer in answers))
    design_labels = DesignLabels([answer.row for answer in answers if answer.row])
    labels_by_panel = []
    for axes, panel in zip(all_axes, by_panel.values(), strict=True):
        places = _set_x_axis(axes, x_values)
        labels = []
        for number, name in enumerate(line_names):
            line = [answer for answer in panel if _line_name(answer, line_settings) == name]
            points = [_Point(places[setting_text(answer.point[x_setting])], answer.row) for answer in line]
            labels += _draw_line(axes, points, number, design_labels)
        labels_by_panel.append(labels)
    _set_power_axes(all_axes, list(by_panel.values()))
    key = design_labels.key if all(answer.row for answer in answers) else f"{design_labels.key} ×: no design."
    _add_legend(figure, key, line_names if line_settings else [])
    for axes, labels in zip(all_axes, labels_by_panel, strict=True):
        place_labels(axes, labels, size=7)
        figure.set_layout_engine(None)  # placing the first labels has laid it out
    return figure


class _Point(NamedTuple):
    x: float
    row: Result | None


def _by_panel(answers: Sequence[Cheapest], varies_the_load: bool) -> dict[str, list[Cheapest]]:
    """Return the answers by their panel's name. A load that is a varied setting needs no panels."""
    if varies_the_load:
        return {"": list(answers)}
    loads = sorted({answer.users for answer in answers})
    return {f"U = {users}": [answer for answer in answers if answer.users == users] for users in loads}


def _line_name(answer: Cheapest, settings: Sequence[str]) -> str:
    return "".join(f"{name} = {setting_text(answer.point[name])}" for name in settings)


def _line_style(number: int) -> dict[str, Any]:
    return {"color": nth_colour(number), "marker": nth_marker(number), "markersize": 4, "linewidth": LINE_WIDTH}


def _set_x_axis(axes: Axes, values_by_text: Mapping[str, Any]) -> dict[str, float]:
    """Return each value's place by its text: the value itself if all are numbers, and otherwise its turn."""
    axes.margins(x=0.2)
    values = list(values_by_text.values())
    if all(type(value) in (int, float) and math.isfinite(value) for value in values):
        _set_numeric_ticks(axes, values)
        return dict(values_by_text)
    _set_named_ticks(axes, list(values_by_text))
    return {text: turn for turn, text in enumerate(values_by_text)}


def _set_numeric_ticks(axes: Axes, values: Sequence[float]) -> None:
    if min(values) > 0 and max(values) >= _WIDE * min(values):
        axes.set_xscale("log")
    if len(values) <= _MOST_OWN_TICKS:
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.set_xticks([], minor=True)


def _set_named_ticks(axes: Axes, texts: Sequence[str]) -> None:
    axes.set_xticks(range(len(texts)), [wrapped(text, 30) for text in texts], parse_math=False)
    if sum(map(len, texts)) > _LEVEL_LETTERS:
        axes.tick_params("x", labelrotation=30)
    axes.set_xlim(-0.5, len(texts) - 0.5)


def _draw_line(axes: Axes, points: Sequence[_Point], number: int, design_labels: DesignLabels) -> list[Label]:
    """Draw one line, with a cross at the top for each point without a design. Return the others' labels."""
    points = sorted(points, key=lambda point: point.x)
    colour = nth_colour(number)
    watts = [point.row.power_w if point.row else math.nan for point in points]
    axes.plot([point.x for point in points], watts, **_line_style(number))
    failed = [point.x for point in points if point.row is None]
    cross_height = 0.96 - 0.04 * number  # as a share of the axes, so that the lines' crosses do not cover each other
    axes.plot(failed, [cross_height] * len(failed), "x", color=colour, transform=axes.get_xaxis_transform())
    return [Label(design_labels.of(row), (x, row.power_w), colour) for x, row in points if row]


def _set_power_axes(all_axes: Sequence[Axes], by_panel: Sequence[Sequence[Cheapest]]) -> None:
    """If one panel needs a logarithmic scale, all get one."""
    watts_by_panel = []
    for panel in by_panel:
        watts = [answer.row.power_w for answer in panel if answer.row]
        watts_by_panel.append(watts or [1.0])
    is_log = any(max(watts) >= _WIDE * min(watts) for watts in watts_by_panel)
    for axes, watts in zip(all_axes, watts_by_panel, strict=True):
        if is_log:
            axes.set(yscale="log", ylim=(min(watts) / 2, 2 * max(watts)))
            axes.yaxis.set_major_formatter("{x:g}")
        else:
            axes.set_ylim(0, 1.25 * max(watts))


def _add_legend(figure: Figure, title: str, line_names: Sequence[str]) -> None:
    legend = figure.legend(
        [Line2D([], [], **_line_style(number)) for number in range(len(line_names))],
        placeholders(len(line_names)),
        loc="outside lower center",
        ncols=min(PANEL_COLUMNS, len(figure.axes)),
        fontsize=8,
        frameon=False,
        title=wrapped_to(figure, title, size=8),
        title_fontsize=8,
    )
    name_entries(legend, line_names)
