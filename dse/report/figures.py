"""Figures of fronts and BER curves. Colours are Okabe and Ito's, and each curve has its own marker too."""

import io
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dse.receivers.results import Result
from dse.report.files import write_atomically
from dse.search.pareto import at_load, pareto_front

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
_SHOWN_LOSS_DB = 3.0


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf, the PDF with the TrueType fonts that publishers ask for."""
    for kind in ("png", "pdf"):
        buffer = io.BytesIO()
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(buffer, format=kind, dpi=200)
        write_atomically(stem.with_name(f"{stem.name}.{kind}"), buffer.getvalue())


def style_axes(axes: Axes, title: str, xlabel: str, ylabel: str, size: float) -> None:
    axes.set_title(title, fontsize=size + 1, parse_math=False)
    axes.set_xlabel(xlabel, fontsize=size)
    axes.set_ylabel(ylabel, fontsize=size)
    axes.tick_params(which="both", labelsize=size - 1)
    axes.grid(color="0.9", linewidth=0.5)
    axes.set_axisbelow(True)


def log_power_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def front_figure(
    title: str,
    lines: Sequence[Result],
    markers: Sequence[Result] = (),
    *,
    names: tuple[str, str] = ("grid", "search"),
    column: bool = False,
) -> Figure:
    """Plot log power against loss for each load: one set of rows' front as lines, another's as markers.

    Args:
        column: Size the figure for one column of a paper.
    """
    figure = Figure(figsize=(3.5, 3.6) if column else (8, 6), layout="constrained")
    axes, size = figure.subplots(), 8 if column else 10
    line_front, marker_front = pareto_front(lines), pareto_front(markers)
    everything = line_front + marker_front
    estimated = any(row.status == "estimate" for row in everything)
    style_axes(axes, title, "SNR loss (dB)" + (", analytic estimate" if estimated else ""), "Power (W)", size)
    if not everything:
        axes.text(0.5, 0.5, "No design reaches the target BER", ha="center", transform=axes.transAxes)
        return figure
    log_power_axis(axes)
    loads = sorted({row.users for row in everything})
    lowest = [min(row.loss_db for row in at_load(everything, users)) for users in loads]
    right = max(2.0 if column else _SHOWN_LOSS_DB, max(lowest) + 1)
    handles, corners = [], []
    for index, users in enumerate(loads):
        style: dict[str, Any] = {
            "color": COLOURS[index % len(COLOURS)],
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": size / 2.4,
        }
        line, points = at_load(line_front, users), at_load(marker_front, users)
        # The least-loss design of each (q, k) is a corner of the front.
        ends = [list(run)[-1] for _, run in groupby(line or points, key=lambda row: (row.q, row.k))]
        corners += [(row, style["color"]) for row in ends if row.loss_db <= right]
        axes.plot(*_coordinates(line), color=style["color"], linewidth=1.1, drawstyle="steps-pre")
        if points:
            axes.plot(*_coordinates(points), linestyle="none", markerfacecolor="none", markeredgewidth=0.7, **style)
        else:
            axes.plot(*_coordinates(ends), linestyle="none", **style)
        bars = [row for row in ends if row.loss_ci_db < right]
        axes.errorbar(
            *_coordinates(bars),
            xerr=[row.loss_ci_db for row in bars],
            fmt="none",
            ecolor=style["color"],
            elinewidth=0.6,
            capsize=1.2,
        )
        handles.append(Line2D([], [], label=f"U = {users}", linewidth=1.1, **style))
    shown = [row.power_w for row in everything if row.loss_db <= right]
    axes.set(xlim=(min(0.0, *lowest) - 0.05, right), ylim=(min(shown) / 1.25, max(shown) * 1.3))
    if lines and markers:
        handles.append(Line2D([], [], color="0.3", label=f"{names[0]} front"))
        handles.append(
            Line2D([], [], color="0.3", linestyle="none", marker="o", markerfacecolor="none", label=f"{names[1]} front")
        )
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=4 if column else 5,
        fontsize=size - 1,
        frameon=False,
        columnspacing=1,
        title="Labels: " + ("q,k" if column else "q,k,B′") + ". Bars: 95% intervals.",
        title_fontsize=size - 1,
    )
    _label_where_free(axes, corners, size - (2 if column else 3), with_antennas=not column)
    return figure


def _coordinates(rows: Sequence[Result]) -> tuple[list[float], list[float]]:
    return [row.loss_db for row in rows], [row.power_w for row in rows]


def _label_where_free(axes: Axes, corners: Sequence[tuple[Result, str]], size: float, *, with_antennas: bool) -> None:
    assert isinstance(axes.figure, Figure)
    axes.figure.draw_without_rendering()
    taken: list[Any] = []
    points = axes.transData.transform([(row.loss_db, row.power_w) for row, _ in corners] or [(0, 1)])
    for row, colour in sorted(corners, key=lambda corner: -corner[0].loss_db):
        text = f"{row.q},{row.k}" + (f",{row.antennas}" if with_antennas else "")
        label = axes.annotate(
            text,
            (row.loss_db, row.power_w),
            (3, 2.5),
            textcoords="offset points",
            fontsize=size,
            color=colour,
            in_layout=False,
        )
        box = label.get_window_extent().padded(1)
        if box.count_overlaps(taken) or box.count_contains(points) or not axes.bbox.contains(box.x1, box.y1):
            label.remove()
        else:
            taken.append(box)


def ber_figure(title: str, curves: Mapping[str, tuple[list[float], list[float]]], target_ber: float) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    style_axes(axes, title, "SNR (dB)", "Uncoded BER (small sample)", 10)
    axes.set_yscale("log", nonpositive="mask")
    for (name, curve), colour, marker in zip(curves.items(), COLOURS, _MARKERS, strict=False):
        axes.plot(*curve, color=colour, marker=marker, markersize=4, label=name)
    axes.axhline(target_ber, color="0.4", linestyle=":", label="target")
    axes.legend(fontsize=9)
    return figure


def path_figure(
    title: str,
    backdrop: Sequence[Result],
    path: Sequence[tuple[float, float]],
    checked: Sequence[Result],
    best: Result | None,
    budget_db: float,
) -> Figure:
    """Draw a descent's (loss, power) points and the confirmed designs over the analytic front."""
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    axes = figure.subplots()
    style_axes(axes, title, "SNR loss (dB)", "Power (W)", 10)
    log_power_axis(axes)
    right = 2.5 * budget_db + 0.2
    front = [row for row in pareto_front(backdrop) if row.loss_db < right + 1]
    axes.plot(*_coordinates(front), color="0.6", drawstyle="steps-pre", label="front (analytic estimate)")
    axes.axvline(budget_db, color="0.2", linestyle=":", label="budget")
    axes.plot(*zip(*path, strict=True), color=COLOURS[0], marker="o", markersize=4, label="descent (smooth loss)")
    axes.plot(
        *_coordinates(checked),
        color=COLOURS[1],
        marker="s",
        fillstyle="none",
        linestyle="none",
        label="bit-true checks",
    )
    if best:
        axes.plot(
            best.loss_db,
            best.power_w,
            color=COLOURS[5],
            marker="*",
            markersize=13,
            linestyle="none",
            label=f"result {best.design}",
        )
    axes.set_xlim(-0.05, right)
    axes.legend(fontsize=9)
    return figure


def load_figure(title: str, adaptive: Sequence[Result], baseline_w: Mapping[int, float]) -> Figure:
    """Plot power against load at column width: the baseline, and the adaptive design with its parts shaded."""
    figure = Figure(figsize=(3.5, 3.0), layout="constrained")
    axes = figure.subplots()
    style_axes(axes, title, "Load U", "Power (W)", 8)
    if not adaptive:
        axes.text(0.5, 0.5, "No design meets this budget", ha="center", transform=axes.transAxes)
        return figure
    log_power_axis(axes)
    loads, total = [row.users for row in adaptive], [row.power_w for row in adaptive]
    adc, digital = ([row.adc_power_w for row in adaptive], [row.adc_power_w + row.eq_power_w for row in adaptive])
    bottom = min(adc) / 2
    axes.plot(
        list(baseline_w),
        list(baseline_w.values()),
        color="black",
        marker="s",
        markersize=3,
        linewidth=1.1,
        label="baseline",
    )
    axes.plot(loads, total, color=COLOURS[5], marker="o", markersize=3, linestyle="--", linewidth=1.1, label="adaptive")
    axes.fill_between(loads, adc, digital, facecolor=COLOURS[1], alpha=0.45, label="equalizer")
    axes.fill_between(
        loads, bottom, adc, facecolor=COLOURS[4], alpha=0.6, hatch="///", edgecolor="white", linewidth=0, label="ADCs"
    )
    if total != digital:
        axes.fill_between(loads, digital, total, facecolor="0.8", label="RF and overhead")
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
