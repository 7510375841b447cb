"""Puts labels beside points where they cover no curve, marker or other label."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

_GAP_PT = 3.5
_PIECES = 16  # of a sloping segment, each with its own box
_SIDES = ((1, 1), (-1, -1), (1, -1), (-1, 1))  # above right first, which a front leaves free


def place_labels(axes: Axes, labels: Iterable[tuple[str, tuple[float, float], str]], size: float) -> None:
    """Add each (text, point, colour) that fits, in order."""
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    renderer = FigureCanvasAgg(figure).get_renderer()
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    pixels = figure.dpi / 72
    taken = _ink(axes, pixels)
    for words, point, colour in labels:
        text = axes.annotate(
            words,
            point,
            (0, 0),
            textcoords="offset points",
            verticalalignment="bottom",
            fontsize=size,
            color=colour,
            in_layout=False,
            parse_math=False,
            annotation_clip=False,
        )
        extent = text.get_window_extent(renderer)
        for right, up in _SIDES:
            shift = (
                _GAP_PT * pixels if right > 0 else -_GAP_PT * pixels - extent.width,
                _GAP_PT * pixels if up > 0 else -_GAP_PT * pixels - extent.height,
            )
            box = extent.translated(*shift).padded(0.5 * pixels)
            if _is_free(box, taken, axes.bbox):
                text.set_position((shift[0] / pixels, shift[1] / pixels))
                taken = np.vstack([taken, box.extents])
                break
        else:
            text.remove()


def _is_free(box: Bbox, taken: NDArray[np.float64], frame: Bbox) -> bool:
    overlaps = (taken[:, :2] < box.max).all(axis=1) & (taken[:, 2:] > box.min).all(axis=1)
    return not overlaps.any() and frame.contains(*box.min) and frame.contains(*box.max)


def _ink(axes: Axes, pixels: float) -> NDArray[np.float64]:
    """Return a box around each marker and each piece of a line, as left, bottom, right and top."""
    boxes = [np.empty((0, 4))]
    for line in axes.lines:
        if line.get_linestyle() != "None":
            path = line.get_path().transformed(line.get_transform())
            corners = np.array((path.interpolated(_PIECES) if line.get_drawstyle() == "default" else path).vertices)
            starts = corners[:-1]
            ends = corners[1:]
            margin = line.get_linewidth() / 2 * pixels
            boxes.append(np.hstack([np.minimum(starts, ends) - margin, np.maximum(starts, ends) + margin]))
        if line.get_marker() != "None":
            points = line.get_transform().transform(line.get_xydata())
            margin = line.get_markersize() / 2 * pixels
            boxes.append(np.hstack([points - margin, points + margin]))
    return np.vstack(boxes)
