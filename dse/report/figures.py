"""Figures of link curves, of a descent and of power against load, and how figures are saved."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dse.receivers.results import CurvePoint, Result
from dse.report.files import write_atomically
from dse.report.front_figure import coordinates
from dse.report.style import COLOURS, MARKERS, loss_label, power_axes, rendered, style_axes, wrapped
from dse.search.pareto import pareto_front


def save_figure(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        write_figure(figure, stem.with_name(stem.name + suffix))


def write_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, rendered(figure, path.suffix[1:].lower(), dpi=200))


def curves_figure(title: str, points: Sequence[CurvePoint], target: float) -> Figure:
    """Plot the BER, or the rate, against the SNR, with a panel for each load."""
    loads: dict[int, dict[str, list[tuple[float, float]]]] = {}
    for point in points:
        loads.setdefault(point.users, {}).setdefault(point.design, []).append((point.snr_db, point.value))
    columns, is_ber = min(3, len(loads)), points[0].metric == "ber"
    rows = math.ceil(len(loads) / columns)
    width, heading = 4 * columns + 0.4, wrapped(title, 44 * columns)
    top = 0.45 + 0.2 * len(heading.splitlines())
    height = 3.2 * rows + top
    # Margins are fixed, because an automatic layout of so many panels takes seconds.
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.15 / width, 1 - top / height, wspace=0.25, hspace=0.35)
    figure.suptitle(heading, y=1 - 0.1 / height, fontsize=11, parse_math=False)
    for number, (users, curves) in enumerate(loads.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        ylabel = {"ber": "Uncoded BER", "rate": "Rate per coded bit", "coverage": "Coverage"}[points[0].metric]
        style_axes(axes, f"U = {users}", "SNR (dB)", f"{ylabel} (small sample)", 9)
        if is_ber:
            axes.set_yscale("log", nonpositive="mask")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_locator(NullLocator())
        for (name, curve), colour, marker in zip(curves.items(), cycle(COLOURS), cycle(MARKERS)):
            axes.plot(*zip(*curve, strict=True), color=colour, marker=marker, markersize=3.5, label=name)
        axes.axhline(target, color="0.4", linestyle=":", label="target")
        for text in axes.legend(fontsize=8, loc="lower left" if is_ber else "lower right").get_texts():
            text.set_parse_math(False)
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
    figure, axes = power_axes((7, 4.8), title, loss_label(checked), 10)
    right = 2.5 * budget_db + 0.2
    front = [row for row in pareto_front(backdrop) if row.loss_db < right + 1]
    axes.plot(*coordinates(front), color="0.6", drawstyle="steps-pre", label="front (analytic estimate)")
    axes.axvline(budget_db, color="0.2", linestyle=":", label="budget")
    axes.plot(*zip(*path, strict=True), color=COLOURS[0], marker="o", markersize=4, label="descent (smooth loss)")
    axes.plot(*coordinates(checked), "s", color=COLOURS[1], fillstyle="none", label="bit-true checks")
    if best:
        axes.plot(best.loss_db, best.power_w, "*", color=COLOURS[5], markersize=13, label=f"result {best.design}")
    axes.set_xlim(min(0.0, *(row.loss_db for row in checked)) - 0.05, right)
    axes.legend(fontsize=9)
    return figure


def load_figure(title: str, adaptive: Sequence[Result], baseline_w: Mapping[int, float]) -> Figure:
    """Plot power against load at column width: the baseline, and the adaptive design with its parts shaded."""
    figure, axes = power_axes((3.5, 3.0), title, "Load U", 8)
    if not adaptive:
        axes.text(0.5, 0.5, "No design meets this budget", ha="center", transform=axes.transAxes)
        return figure
    loads, total = [row.users for row in adaptive], [row.power_w for row in adaptive]
    adc, digital = ([row.adc_power_w for row in adaptive], [row.adc_power_w + row.eq_power_w for row in adaptive])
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
