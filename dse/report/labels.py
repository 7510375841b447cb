"""Puts labels beside points where they cover no curve, marker or other label."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from dse.receivers.domains import brief
from dse.receivers.results import Result
from dse.report.style import POINTS_PER_INCH
from dse.report.wording import LACKING, listed

Boxes = NDArray[np.float64]  # [boxes, 4]: left, bottom, right and top, in pixels
_GAP_PT = 3.5
_PADDING_PT = 0.5
_PIECES = 16  # of a sloping segment, each with its own box


class Label(NamedTuple):
    text: str
    point: tuple[float, float]  # in the data's coordinates
    colour: str


class DesignLabels:
    """Short labels for these rows' designs, as in "3,3,256,6". A knob that is the same in all is left to the `key`."""

    def __init__(self, rows: Sequence[Result], *, antennas: bool = True) -> None:
        self._has_antennas = antennas
        names = dict.fromkeys(name for row in rows for name in row.knobs)
        values = {name: {row.knobs.get(name, LACKING) for row in rows} for name in names}
        self._varying = [name for name in names if len(values[name]) > 1]
        self._shared = {name: rows[0].knobs[name] for name in names if name not in self._varying}

    def of(self, row: Result) -> str:
        sizes = [row.q, row.k, row.antennas] if self._has_antennas else [row.q, row.k]
        knobs = [row.knobs.get(name, LACKING) for name in self._varying]
        return ",".join(map(brief, [*sizes, *knobs]))

    @property
    def key(self) -> str:
        """Say what they mean, as in "Labels: q, k, B′, group."."""
        sizes = ["q", "k", "B′"] if self._has_antennas else ["q", "k"]
        key = f"Labels: {listed([*sizes, *self._varying])}."
        shared = listed(f"{name} = {brief(value)}" for name, value in self._shared.items())
        return f"{key} All have {shared}." if shared else key


def place_labels(axes: Axes, labels: Iterable[Label], size: float) -> None:
    """Add each label that fits, in order. This lays the figure out."""
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    renderer = FigureCanvasAgg(figure).get_renderer()
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    pixels_per_pt = figure.dpi / POINTS_PER_INCH
    taken = _ink(axes, pixels_per_pt)
    for label in labels:
        text = axes.annotate(
            label.text,
            label.point,
            (0, 0),
            textcoords="offset points",
            verticalalignment="bottom",
            fontsize=size,
            color=label.colour,
            in_layout=False,
            parse_math=False,
            annotation_clip=False,
        )
        extent = text.get_window_extent(renderer)
        for across, up in _shifts(extent, _GAP_PT * pixels_per_pt):
            box = extent.translated(across, up).padded(_PADDING_PT * pixels_per_pt)
            if _is_free(box, taken, axes.bbox):
                text.set_position((across / pixels_per_pt, up / pixels_per_pt))
                taken = np.vstack([taken, box.extents])
                break
        else:
            text.remove()


def _shifts(extent: Bbox, gap: float) -> list[tuple[float, float]]:
    """Return the shifts in pixels to a point's four corners. Above right is first, which a front leaves free."""
    right = gap
    left = -gap - extent.width
    above = gap
    below = -gap - extent.height
    return [(right, above), (left, below), (right, below), (left, above)]


def _is_free(box: Bbox, taken: Boxes, frame: Bbox) -> bool:
    starts_before_its_end = (taken[:, :2] < box.max).all(axis=1)
    ends_after_its_start = (taken[:, 2:] > box.min).all(axis=1)
    overlaps = starts_before_its_end & ends_after_its_start
    return not overlaps.any() and frame.contains(*box.min) and frame.contains(*box.max)


def _ink(axes: Axes, pixels_per_pt: float) -> Boxes:
    """Return a box around each marker and each piece of a line."""
    boxes = [np.empty((0, 4))]
    for line in axes.lines:
        if line.get_linestyle() != "None":
            boxes.append(_around_pieces(line, pixels_per_pt))
        if line.get_marker() != "None":
            boxes.append(_around_markers(line, pixels_per_pt))
    return np.vstack(boxes)


def _around_pieces(line: Line2D, pixels_per_pt: float) -> Boxes:
    path = line.get_path().transformed(line.get_transform())
    if line.get_drawstyle() == "default":  # steps have no slopes
        path = path.interpolated(_PIECES)
    corners = np.array(path.vertices)
    starts = corners[:-1]
    ends = corners[1:]
    margin = line.get_linewidth() / 2 * pixels_per_pt
    return np.hstack([np.minimum(starts, ends) - margin, np.maximum(starts, ends) + margin])


def _around_markers(line: Line2D, pixels_per_pt: float) -> Boxes:
    points = line.get_transform().transform(line.get_xydata())
    margin = line.get_markersize() / 2 * pixels_per_pt
    return np.hstack([points - margin, points + margin])
