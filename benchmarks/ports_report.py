"""The tables and the figure of docs/ports.md, from the rows that the section `ports` has measured."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.common import Options, show
from dse.report.figures import write_figure
from dse.report.style import nth_colour, nth_marker

BUILT_IN = "built-in"
FILES = "files"
SIONNA = "sionna"
DIGITAL = "digital"
PREPROCESSING = "preprocessing"
RF = "rf"
_DATA = Path(__file__).with_name("ports.csv")
_FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "ports.png"
_RECEIVERS = {"paper": "antennas, BEACHES", "delay": "antennas, delay", "ports": "digital ports", "hybrid": "hybrid"}
_LINKS = {"fr2_los": "LoS", "fr2_nlos": "non-LoS", "fr2_cell": "fr2_cell"}
_PRICES = {DIGITAL: "Power without RF (W)", RF: "Power with RF (W)"}


class Row(NamedTuple):
    channels: str
    scenario: str
    users: int
    price: str
    receiver: str
    design: str
    power_w: float
    power_share_ci: float  # by which the loss's interval moves the cheapest design's power
    loss_db: float
    loss_ci_db: float

    @property
    def case(self) -> tuple[str, str, int]:
        return self.channels, self.scenario, self.users


def read() -> list[Row]:
    if not _DATA.exists():
        return []
    with _DATA.open(encoding="utf-8", newline="") as file:
        lines = list(csv.DictReader(file))
    return [Row(**{name: kind(line[name]) for name, kind in Row.__annotations__.items()}) for line in lines]


def keep(rows: Sequence[Row]) -> None:
    """Store them in place of their cases' earlier rows."""
    measured = {row.case for row in rows}
    others = [row for row in read() if row.case not in measured]
    with _DATA.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([Row._fields, *sorted([*others, *rows])])


def _having(rows: Iterable[Row], **wanted: str) -> list[Row]:
    return [row for row in rows if row._asdict().items() >= wanted.items()]


def _savings(rows: Sequence[Row], channels: str, price: str) -> list[object]:
    """Return the paper receiver's power over that of the ports. The cases' errors are independent."""
    paper = {row.case: row for row in _having(rows, channels=channels, price=price, receiver="paper")}
    ports = [row for row in _having(rows, channels=channels, price=price, receiver="ports") if row.case in paper]
    ports = [row for row in ports if row.scenario != "fr2_cell"]
    if not ports:
        return []
    ratios = [paper[row.case].power_w / row.power_w for row in ports]
    variances = [row.power_share_ci**2 + paper[row.case].power_share_ci ** 2 for row in ports]
    mean = geometric_mean(ratios)
    width = mean * math.sqrt(sum(variances)) / len(ports)
    return [channels, price, f"{mean:.2f} ± {width:.2f}", " ".join(f"{ratio:.1f}" for ratio in ratios)]


def _draw(axes: Axes, rows: Sequence[Row]) -> None:
    for number, (receiver, label) in enumerate(_RECEIVERS.items()):
        own = _having(rows, receiver=receiver)
        axes.errorbar(
            [row.users for row in own],
            [row.power_w for row in own],
            yerr=[row.power_w * row.power_share_ci for row in own],
            color=nth_colour(number),
            marker=nth_marker(number),
            markersize=4,
            linewidth=1.1,
            label=label,
        )
    axes.set_xscale("log")
    axes.set_yscale("log")
    axes.set_xticks([1, 2, 4, 8], ["1", "2", "4", "8"])
    axes.minorticks_off()
    axes.grid(color="0.9", linewidth=0.5)


def _figure(rows: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(8.5, 5.4), layout="constrained")
    panels: list[list[Axes]] = figure.subplots(len(_PRICES), len(_LINKS), sharex=True, sharey="row").tolist()
    ticks_w: dict[str, list[float]] = {DIGITAL: [0.01, 0.03, 0.1, 0.3, 1], RF: [4, 6, 10, 20, 30]}
    for line, (price, label) in zip(panels, _PRICES.items(), strict=True):
        for axes, scenario in zip(line, _LINKS, strict=True):
            _draw(axes, _having(rows, channels=BUILT_IN, scenario=scenario, price=price))
        line[0].set_ylabel(label)
        line[0].set_yticks(ticks_w[price], [f"{tick:g}" for tick in ticks_w[price]])
    for top, bottom, title in zip(*panels, _LINKS.values(), strict=True):
        top.set_title(title, fontsize=10)
        bottom.set_xlabel("UEs")
    figure.legend(*panels[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=len(_RECEIVERS))
    return figure


def run(options: Options) -> None:
    rows = read()
    show(Row._fields, rows)
    savings = [_savings(rows, channels, price) for channels, price in sorted({(r.channels, r.price) for r in rows})]
    show(["channels", "price", "saving of the ports", "LoS and non-LoS, U = 1, 2, 4, 8"], list(filter(None, savings)))
    write_figure(_figure(rows), _FIGURE)
