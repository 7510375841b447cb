"""Figures of link curves and of power against load, and how figures are saved."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dse.receivers.results import BoundedPoint, CurvePoint, Result
from dse.report.files import write_atomically
from dse.report.style import (
    COLOURS,
    LINE_WIDTH,
    PANEL_COLUMNS,
    PANEL_HEIGHT_IN,
    nth_colour,
    nth_marker,
    panels,
    power_axes,
    rendered,
    say_in_the_middle,
)
from dse.report.wording import shortened

_METRIC_LABELS = {"ber": "Uncoded BER", "rate": "Rate per coded bit", "coverage": "Coverage"}
_UPPER_LIMIT_STYLE: dict[str, Any] = {"marker": "v", "linestyle": "None", "fillstyle": "none", "markersize": 4}
_NEARLY_ZERO = 1e-30  # a logarithmic axis would drop a band that starts at zero


def save_figure(figure: Figure, stem: Path) -> None:
    """Write it as PNG and as PDF."""
    for suffix in (".png", ".pdf"):
        write_figure(figure, stem.with_name(stem.name + suffix))


def write_figure(figure: Figure, path: Path) -> None:
    kind = path.suffix.removeprefix(".").lower()
    write_atomically(path, rendered(figure, kind, dpi=200))


def curves_figure(title: str, points: Sequence[CurvePoint], target: float) -> Figure:
    """Plot the BER, or the rate, against the SNR, with a panel for each load. Bounded points get a band."""
    by_load: dict[int, list[CurvePoint]] = {}
    for point in points:
        by_load.setdefault(point.users, []).append(point)
    metric = _METRIC_LABELS[points[0].metric]
    ylabel = f"{metric}, with 95% intervals" if _bounded(points) else f"{metric} (small sample)"
    figure, all_axes = panels(title, [f"U = {users}" for users in by_load], "SNR (dB)", ylabel)
    _fix_margins(figure)
    for axes, own_points in zip(all_axes, by_load.values(), strict=True):
        _draw_curves(axes, own_points, target)
    return figure


def _bounded(points: Sequence[CurvePoint]) -> list[BoundedPoint]:
    return [point for point in points if isinstance(point, BoundedPoint)]


def _fix_margins(figure: Figure) -> None:
    """An automatic layout of so many panels takes seconds."""
    width_in, height_in = figure.get_size_inches()
    rows = math.ceil(len(figure.axes) / PANEL_COLUMNS)
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=0.8 / width_in,
        bottom=0.55 / height_in,
        right=1 - 0.15 / width_in,
        top=(PANEL_HEIGHT_IN * rows + 0.15) / height_in,
        wspace=0.25,
        hspace=0.35,
    )


def _draw_curves(axes: Axes, points: Sequence[CurvePoint], target: float) -> None:
    """Fill one load's panel."""
    is_ber = points[0].metric == "ber"
    bounded = _bounded(points)
    if is_ber:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_minor_locator(NullLocator())
        if not bounded:  # quicker to draw than powers of ten
            axes.yaxis.set_major_formatter("{x:g}")
    designs = dict.fromkeys(point.design for point in points)
    for number, design in enumerate(designs):
        curve = [point for point in points if point.design == design]
        snrs_db = [point.snr_db for point in curve]
        values = [point.value for point in curve]
        colour = nth_colour(number)
        axes.plot(snrs_db, values, color=colour, marker=nth_marker(number), markersize=3.5, label=shortened(design))
        if bounded:
            _draw_band(axes, _bounded(curve), colour, is_log=is_ber)
    axes.axhline(target, color="0.4", linestyle=":", label="target")
    if bounded and is_ber:
        lowest = min(point.value or point.high for point in bounded)
        axes.set_ylim(min(target, lowest) / 3, 1)
        if any(point.value == 0 for point in bounded):
            axes.plot([], [], color="0.4", label="no errors: upper limit", **_UPPER_LIMIT_STYLE)
    legend = axes.legend(fontsize=8, loc="lower left" if is_ber else "lower right")
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_band(axes: Axes, curve: Sequence[BoundedPoint], colour: str, is_log: bool) -> None:
    """On a logarithmic axis, a point without errors has only its upper limit to show."""
    axes.fill_between(
        [point.snr_db for point in curve],
        [max(point.low, _NEARLY_ZERO) for point in curve],
        [point.high for point in curve],
        where=[point.value > 0 or not is_log for point in curve],
        color=colour,
        alpha=0.25,
        linewidth=0,
    )
    without_errors = [point for point in curve if point.value == 0]
    if is_log and without_errors:
        snrs_db = [point.snr_db for point in without_errors]
        limits = [point.high for point in without_errors]
        axes.plot(snrs_db, limits, color=colour, **_UPPER_LIMIT_STYLE)


def load_figure(title: str, adaptive: Sequence[Result], baseline_w: Mapping[int, float]) -> Figure:
    """Plot power against load at column width: the baseline, and the adaptive design with its parts shaded."""
    figure, axes = power_axes((3.5, 3.0), title, "Load U", size=8)
    if not adaptive:
        say_in_the_middle(axes, "No design meets this budget")
        return figure
    loads = [row.users for row in adaptive]
    total_w = [row.power_w for row in adaptive]
    bottom_w = min(row.adc_power_w for row in adaptive) / 2
    top_w = 1.9 * max(*total_w, *baseline_w.values(), bottom_w)
    axes.plot(list(baseline_w), list(baseline_w.values()), "ks-", markersize=3, linewidth=LINE_WIDTH, label="baseline")
    axes.plot(loads, total_w, "o--", color=COLOURS[5], markersize=3, linewidth=LINE_WIDTH, label="adaptive")
    _shade_parts(axes, adaptive, bottom_w)
    _write_savings(axes, adaptive, baseline_w)
    ticks = sorted({*loads, *baseline_w})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [str(users) for users in ticks])
    axes.set_xlim(ticks[0] / 1.35, ticks[-1] * 1.35)
    axes.set_ylim(bottom_w, top_w)
    figure.legend(loc="outside lower center", ncols=4, fontsize=7, frameon=False, columnspacing=1, handlelength=1.8)
    return figure


def _shade_parts(axes: Axes, rows: Sequence[Result], bottom_w: float) -> None:
    loads = [row.users for row in rows]
    adc_w = [row.adc_power_w for row in rows]
    with_equalizer_w = [row.adc_power_w + row.eq_power_w for row in rows]
    total_w = [row.power_w for row in rows]
    hatched: dict[str, Any] = {"hatch": "///", "edgecolor": "white", "linewidth": 0}
    axes.fill_between(loads, adc_w, with_equalizer_w, facecolor=COLOURS[1], alpha=0.45, label="equalizer")
    axes.fill_between(loads, bottom_w, adc_w, facecolor=COLOURS[4], alpha=0.6, label="ADCs", **hatched)
    if total_w != with_equalizer_w:
        axes.fill_between(loads, with_equalizer_w, total_w, facecolor="0.8", label="other parts")


def _write_savings(axes: Axes, rows: Sequence[Result], baseline_w: Mapping[int, float]) -> None:
    """Write above the baseline how many times more power it needs."""
    for row in rows:
        if row.users in baseline_w:
            watts = baseline_w[row.users]
            saving = f"{watts / row.power_w:.1f}×"
            axes.annotate(saving, (row.users, watts), (0, 4), textcoords="offset points", ha="center", fontsize=7)
