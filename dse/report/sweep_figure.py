"""The figure of a sweep: the cheapest power and design against a setting."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dse.receivers.results import Result
from dse.report.figures import panels
from dse.report.front_figure import design_label
from dse.report.labels import place_labels
from dse.report.style import COLOURS, MARKERS, wrapped
from dse.scenario.settings import setting_text

_WIDE = 50  # the ratio of a scale's ends from which it is logarithmic


class Cheapest(NamedTuple):
    """A sweep's answer for one point and load. Without a `row`, `note` says why there is none."""

    point: Mapping[str, Any]  # the varied settings
    users: int
    row: Result | None
    note: str
    run: str  # the folder's name


def sweep_figure(title: str, answers: Sequence[Cheapest]) -> Figure:
    """The first setting is the x-axis. Each value of a second has a line, and each load a panel."""
    key, *second = answers[0].point
    loads = [None] if key == "users" or second == ["users"] else sorted({answer.users for answer in answers})
    figure, all_axes = panels(title, [f"U = {users}" * bool(users) for users in loads], key, "Least power (W)")
    values = list({setting_text(answer.point[key]): answer.point[key] for answer in answers}.values())
    lines: dict[str, list[Cheapest]] = {}
    for answer in answers:
        lines.setdefault("".join(f"{name} = {setting_text(answer.point[name])}" for name in second), []).append(answer)
    styles: list[dict[str, Any]] = [
        {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)], "markersize": 4, "linewidth": 1.1}
        for i in range(len(lines))
    ]
    labels = []
    watts = []
    for users, axes in zip(loads, all_axes, strict=True):
        places = _x_axis(axes, values)
        own = [[answer for answer in line if users in (None, answer.users)] for line in lines.values()]
        labels.append([each for i, line in enumerate(own) for each in _draw(axes, line, key, places, styles[i], i)])
        watts.append([answer.row.power_w for line in own for answer in line if answer.row] or [1.0])
    is_log = any(max(some) >= _WIDE * min(some) for some in watts)
    for axes, some in zip(all_axes, watts, strict=True):
        if is_log:
            axes.set(yscale="log", ylim=(min(some) / 2, 2 * max(some)))
            axes.yaxis.set_major_formatter("{x:g}")
        else:
            axes.set_ylim(0, 1.25 * max(some))
    knobs = dict.fromkeys(name for answer in answers if answer.row for name in answer.row.knobs)
    note = f"Labels: {','.join(['q', 'k', 'B′', *knobs])}." + " ×: no design." * any(not a.row for a in answers)
    handles = [Line2D([], [], **style) for style in styles] * bool(second)
    legend = figure.legend(
        handles, ["-"] * len(handles), loc="outside lower center", ncols=min(3, len(loads)), fontsize=8, frameon=False
    )
    legend.set_title(note)
    for text, name in zip([legend.get_title(), *legend.get_texts()], [note, *lines], strict=False):
        text.set(text=name, parse_math=False, fontsize=8)
    for axes, words in zip(all_axes, labels, strict=True):
        place_labels(axes, words, 7)
        figure.set_layout_engine(None)  # placing the first labels has laid it out
    return figure


def _x_axis(axes: Axes, values: Sequence[Any]) -> dict[str, float]:
    """Return each value's place: itself if all are numbers, and otherwise its turn."""
    texts = list(map(setting_text, values))
    axes.margins(x=0.2)
    if not all(type(value) in (int, float) and math.isfinite(value) for value in values):
        axes.set_xticks(range(len(texts)), [wrapped(text, 30) for text in texts], parse_math=False)
        if sum(map(len, texts)) > 40:
            axes.tick_params("x", labelrotation=30)
        axes.set_xlim(-0.5, len(texts) - 0.5)
        return {text: index for index, text in enumerate(texts)}
    if max(values) >= _WIDE * min(values) > 0:
        axes.set_xscale("log")
    if len(values) <= 6:
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.set_xticks([], minor=True)
    return dict(zip(texts, values, strict=True))


def _draw(
    axes: Axes, line: Sequence[Cheapest], key: str, places: Mapping[str, float], style: dict[str, Any], number: int
) -> list[tuple[str, tuple[float, float], str]]:
    """Draw one line, and return its points' labels."""
    points = sorted(((places[setting_text(answer.point[key])], answer.row) for answer in line), key=lambda p: p[0])
    axes.plot([x for x, _ in points], [row.power_w if row else math.nan for _, row in points], **style)
    failed = [x for x, row in points if not row]
    heights = [0.96 - 0.04 * number] * len(failed)
    axes.plot(failed, heights, "x", color=style["color"], transform=axes.get_xaxis_transform())
    return [(design_label(row), (x, row.power_w), style["color"]) for x, row in points if row]
