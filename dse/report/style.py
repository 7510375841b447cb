"""What all figures share. Each curve has its own colour, and a marker too."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dse.errors import InputError
from dse.receivers.results import Result
from dse.report.view.colours import LIGHT
from dse.report.wording import metric_name

COLOURS = LIGHT
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
LINE_WIDTH = 1.1
POINTS_PER_INCH = 72
PANEL_COLUMNS = 3
PANEL_HEIGHT_IN = 3.2
_PANEL_WIDTH_IN = 4
_LETTER_WIDTH = 0.57  # as a share of the font's size
_TICKS_IN_A_DECADE = ((1, 2, 5), (1, 1.5, 2, 3, 5, 7), (1,))  # the last is for very many decades
_FEWEST_TICKS = 4
_Y_LABELS_IN = 0.7  # of a figure's width, which its title cannot use


class _PowerTicks(LogLocator):
    """Takes the first set of ticks in each decade that is enough to read the axis by. A narrow range gets even ones."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        for multiples in _TICKS_IN_A_DECADE:
            self.set_params(subs=multiples)
            ticks = super().tick_values(vmin, vmax)
            visible = [tick for tick in ticks if vmin <= tick <= vmax]
            if len(visible) >= _FEWEST_TICKS:
                return ticks
        even = MaxNLocator(nbins=7, steps=(1, 2, 2.5, 5, 10), min_n_ticks=_FEWEST_TICKS)
        return [tick for tick in even.tick_values(vmin, vmax) if tick > 0]


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain `Figure` only once pyplot has been used."""
        return rendered(self, "png")


def nth_colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def nth_marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def rendered(figure: Figure, kind: str, dpi: int | None = None) -> bytes:
    """Return a PNG, or a PDF with the TrueType fonts that publishers ask for."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def wrapped(text: str, letters: int) -> str:
    """Break lines at spaces, but not within "name = value"."""
    glued = text.replace(" = ", "\0=\0")
    lines = [textwrap.fill(line, letters, break_on_hyphens=False) for line in glued.splitlines()]
    return "\n".join(lines).replace("\0", " ")


def wrapped_to(figure: Figure | SubFigure, text: str, size: float, margin_in: float = 0.0) -> str:
    """Break lines to the figure's width less a margin. `size` is the font's."""
    width_pt = POINTS_PER_INCH * (figure.bbox.width / figure.dpi - margin_in)
    return wrapped(text, int(width_pt / (_LETTER_WIDTH * size)))


def loss_label(rows: Sequence[Result]) -> str:
    """Return the label of the loss axis. Rows of different metrics are refused."""
    metrics = sorted({row.metric for row in rows})
    if len(metrics) > 1:
        targets = " and ".join(f"at a target {metric_name(metric)}" for metric in metrics)
        raise InputError(f"losses {targets} cannot share a figure. Draw one for each.")
    label = f"SNR loss at the target {metric_name(metrics[0] if metrics else 'ber')} (dB)"
    estimates = [row for row in rows if row.status == "estimate"]
    if not estimates:
        return label
    return f"{label}, analytic estimate" if len(estimates) == len(rows) else f"{label}, partly analytic"


def checked_range(ends: Sequence[float] | None, name: str, above: float = -math.inf) -> tuple[float, float] | None:
    """Return a user's ends of the axis `name`, which must both lie `above` a limit."""
    if ends is None:
        return None
    if len(ends) != 2 or not above < ends[0] < ends[1] < math.inf:
        numbers = "two finite numbers" if above == -math.inf else f"two finite numbers above {above:g}"
        raise InputError(f"a {name} range is {numbers}, the lower first, and not {tuple(ends)}.")
    return ends[0], ends[1]


def power_axes(inches: tuple[float, float], title: str, xlabel: str, size: float) -> tuple[Figure, Axes]:
    """Return a new figure with a logarithmic axis of power. `size` is the font's."""
    figure = _NotebookFigure(figsize=inches, layout="constrained")
    axes = figure.subplots()
    _style_axes(axes, title, xlabel, "Power (W)", size)
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(_PowerTicks())
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    return figure, axes


def panels(title: str, names: Sequence[str], xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """Return a figure with a panel for each name, in rows of three."""
    columns = max(1, min(PANEL_COLUMNS, len(names)))
    rows = max(1, math.ceil(len(names) / columns))
    heading = wrapped(title, letters=44 * columns + 8)
    width_in = _PANEL_WIDTH_IN * columns + 0.8
    height_in = PANEL_HEIGHT_IN * rows + 0.6 + 0.2 * len(heading.splitlines())
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    figure.suptitle(heading, fontsize=10, parse_math=False)
    for number, name in enumerate(names, 1):
        _style_axes(figure.add_subplot(rows, columns, number), name, xlabel, ylabel, size=9)
    return figure, figure.axes


def _style_axes(axes: Axes, title: str, xlabel: str, ylabel: str, size: float) -> None:
    title_size = size + 1
    axes.set_title(wrapped_to(axes.figure, title, title_size, _Y_LABELS_IN), fontsize=title_size, parse_math=False)
    axes.set_xlabel(xlabel, fontsize=size)
    axes.set_ylabel(ylabel, fontsize=size)
    axes.tick_params(which="both", labelsize=size - 1)
    axes.grid(color="0.9", linewidth=0.5)
    axes.set_axisbelow(True)


def say_in_the_middle(axes: Axes, text: str) -> None:
    """Say why the axes are empty."""
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)


def placeholders(count: int) -> list[str]:
    """Return labels for a legend that `name_entries` completes. Matplotlib would drop one that starts with "_"."""
    return ["-"] * count


def name_entries(legend: Legend, names: Iterable[str]) -> None:
    """Give a legend's entries their names. Those and its title stay text, whatever a user has put in them."""
    legend.get_title().set_parse_math(False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
