"""Figures of link curves and of power against load, and how figures are saved."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dse.receivers.results import BoundedPoint, CurvePoint, Result
from dse.report.files import write_atomically
from dse.report.style import COLOURS, MARKERS, power_axes, rendered, style_axes, wrapped
from dse.report.wording import shortened

_LIMIT: dict[str, Any] = {"marker": "v", "linestyle": "None", "fillstyle": "none", "markersize": 4}


def save_figure(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        write_figure(figure, stem.with_name(stem.name + suffix))


def write_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, rendered(figure, path.suffix[1:].lower(), dpi=200))


def panels(title: str, names: Sequence[str], xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """Return a figure with a panel for each name, in rows of three."""
    columns = max(1, min(3, len(names)))
    rows = max(1, math.ceil(len(names) / columns))
    heading = wrapped(title, 44 * columns + 8)
    figure = Figure(
        figsize=(4 * columns + 0.8, 3.2 * rows + 0.6 + 0.2 * len(heading.splitlines())), layout="constrained"
    )
    figure.suptitle(heading, fontsize=10, parse_math=False)
    for number, name in enumerate(names, 1):
        style_axes(figure.add_subplot(rows, columns, number), name, xlabel, ylabel, 9)
    return figure, figure.axes


def curves_figure(title: str, points: Sequence[CurvePoint], target: float) -> Figure:
    """Plot the BER, or the rate, against the SNR, with a panel for each load. Bounded points get a band."""
    loads: dict[int, dict[str, list[Any]]] = {}
    for point in points:
        loads.setdefault(point.users, {}).setdefault(point.design, []).append(point)
    is_ber = points[0].metric == "ber"
    is_bounded = isinstance(points[0], BoundedPoint)
    ylabel = {"ber": "Uncoded BER", "rate": "Rate per coded bit", "coverage": "Coverage"}[points[0].metric]
    ylabel += ", with 95% intervals" if is_bounded else " (small sample)"
    figure, all_axes = panels(title, [f"U = {users}" for users in loads], "SNR (dB)", ylabel)
    # Margins are fixed, because an automatic layout of so many panels takes seconds.
    width, height = figure.get_size_inches()
    rows = math.ceil(len(loads) / 3)
    figure.set_layout_engine(None)
    figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.15 / width, (3.2 * rows + 0.15) / height, 0.25, 0.35)
    for axes, curves in zip(all_axes, loads.values(), strict=True):
        if is_ber:
            axes.set_yscale("log", nonpositive="mask")
            axes.yaxis.set_minor_locator(NullLocator())
            if not is_bounded:  # quicker to draw than powers of ten
                axes.yaxis.set_major_formatter("{x:g}")
        for (name, curve), colour, marker in zip(curves.items(), cycle(COLOURS), cycle(MARKERS)):
            snrs = [point.snr_db for point in curve]
            values = [point.value for point in curve]
            axes.plot(snrs, values, color=colour, marker=marker, markersize=3.5, label=shortened(name))
            if is_bounded:
                _band(axes, curve, colour, is_ber)
        axes.axhline(target, color="0.4", linestyle=":", label="target")
        if is_bounded and is_ber:
            own = [point for curve in curves.values() for point in curve]
            axes.set_ylim(min(target, *(point.value or point.high for point in own)) / 3, 1)
            if not all(point.value for point in own):
                axes.plot([], [], color="0.4", label="no errors: upper limit", **_LIMIT)
        for text in axes.legend(fontsize=8, loc="lower left" if is_ber else "lower right").get_texts():
            text.set_parse_math(False)
    return figure


def _band(axes: Axes, curve: Sequence[BoundedPoint], colour: str, is_log: bool) -> None:
    """On a logarithmic axis, a point without errors has only its upper limit to show."""
    snrs, lows, highs = zip(*((p.snr_db, max(p.low, 1e-30), p.high) for p in curve), strict=True)
    shown = [point.value > 0 or not is_log for point in curve]
    axes.fill_between(snrs, lows, highs, shown, color=colour, alpha=0.25, linewidth=0)
    if limits := [(point.snr_db, point.high) for point in curve if is_log and not point.value]:
        axes.plot(*zip(*limits, strict=True), color=colour, **_LIMIT)


def load_figure(title: str, adaptive: Sequence[Result], baseline_w: Mapping[int, float]) -> Figure:
    """Plot power against load at column width: the baseline, and the adaptive design with its parts shaded."""
    figure, axes = power_axes((3.5, 3.0), title, "Load U", 8)
    if not adaptive:
        axes.text(0.5, 0.5, "No design meets this budget", ha="center", transform=axes.transAxes)
        return figure
    loads = [row.users for row in adaptive]
    total = [row.power_w for row in adaptive]
    adc = [row.adc_power_w for row in adaptive]
    digital = [row.adc_power_w + row.eq_power_w for row in adaptive]
    bottom = min(adc) / 2
    axes.plot(list(baseline_w), list(baseline_w.values()), "ks-", markersize=3, linewidth=1.1, label="baseline")
    axes.plot(loads, total, "o--", color=COLOURS[5], markersize=3, linewidth=1.1, label="adaptive")
    axes.fill_between(loads, adc, digital, facecolor=COLOURS[1], alpha=0.45, label="equalizer")
    axes.fill_between(
        loads, bottom, adc, facecolor=COLOURS[4], alpha=0.6, hatch="///", edgecolor="white", linewidth=0, label="ADCs"
    )
    if total != digital:
        axes.fill_between(loads, digital, total, facecolor="0.8", label="other parts")
    for row in (row for row in adaptive if row.users in baseline_w):
        saving = f"{baseline_w[row.users] / row.power_w:.1f}×"
        axes.annotate(
            saving, (row.users, baseline_w[row.users]), (0, 4), textcoords="offset points", ha="center", fontsize=7
        )
    axes.set_xscale("log", base=2)
    ticks = sorted({*loads, *baseline_w})
    axes.set_xticks(ticks, [str(users) for users in ticks])
    axes.set(xlim=(ticks[0] / 1.35, ticks[-1] * 1.35), ylim=(bottom, 1.9 * max(*total, *baseline_w.values(), bottom)))
    figure.legend(loc="outside lower center", ncols=4, fontsize=7, frameon=False, columnspacing=1, handlelength=1.8)
    return figure
