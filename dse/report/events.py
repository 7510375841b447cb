"""A run's TensorBoard events, written so that a TensorBoard that is already running follows them."""

import gzip
import json
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_BLOB_SEQUENCE, DATA_CLASS_TENSOR
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.summary.writer.record_writer import RecordWriter

from dse.compat.old_events import remove_old_events
from dse.report.figures import save_figure
from dse.report.style import rendered
from dse.report.view import PLUGIN_NAME

Curve = Sequence[tuple[float, float]]  # steps, which TensorBoard keeps as whole numbers, and values
_OVERVIEW = "overview"
_FILE_NAME = "events.out.tfevents.{}.dse"  # the ending tells our files from the user's
_IMAGE_DPI = 110
_RGBA = 4  # TensorBoard's number for that colour space
_EMPTY_FILES_STAY_S = 3600


def overview_folder(run: Path) -> Path:
    """Return the folder of the events that the Fronts tab reads."""
    return run / "tensorboard" / _OVERVIEW


class Events:
    """What is written through one of these replaces what earlier ones wrote. Other files stay."""

    def __init__(self, run: Path) -> None:
        self._folder = run / "tensorboard"
        # TensorBoard calls each folder of events a run, and so do the keys here.
        self._files: dict[str, Path] = {}
        self._curves: dict[str, dict[str, Curve]] = {}
        self._image_steps: Counter[str] = Counter()
        remove_old_events(self._folder)
        for folder in (overview_folder(run), *self._folder.glob("load_U[0-9][0-9]*")):
            _retire_files(folder)

    def figure(self, tag: str, figure: Figure, stem: Path | None = None) -> None:
        """Log a figure. With `stem`, save it as files too."""
        if stem:
            save_figure(figure, stem)
        width_in, height_in = figure.get_size_inches()
        image = {
            "width": int(width_in * _IMAGE_DPI),
            "height": int(height_in * _IMAGE_DPI),
            "colorspace": _RGBA,
            "encoded_image_string": rendered(figure, "png", _IMAGE_DPI),
        }
        self._append(_OVERVIEW, [_event(self._image_steps[tag], tag=tag, image=image)])
        self._image_steps[tag] += 1

    def table(self, tag: str, text: str) -> None:
        """Log a text. It is indented to a code block, in which Markdown and HTML stay text."""
        block = "\n".join(f"    {line}" for line in text.splitlines())
        event = _bytes_event(0, tag, block.encode(errors="replace"), "text", DATA_CLASS_TENSOR)
        self._append(_OVERVIEW, [event])

    def view_parts(self, parts: Mapping[str, Any], view: str = "") -> None:
        """Give the Fronts tab new parts of a view. `view` names it, in a folder that has several."""
        for name, part in parts.items():
            text = json.dumps(part, separators=(",", ":"), allow_nan=False)
            blob = gzip.compress(text.encode(), compresslevel=4)
            step = time.time_ns() // 1000  # the tab shows the highest, whichever process wrote it
            event = _bytes_event(step, f"{view}:{name}", blob, PLUGIN_NAME, DATA_CLASS_BLOB_SEQUENCE)
            self._append(_OVERVIEW, [event])

    def curves(self, users: int, curves: Mapping[str, Curve]) -> None:
        """Make these the load's curves. Only new points are written, unless earlier ones have changed."""
        run = f"load_U{users:02}"
        written = self._curves.get(run, {})
        if not _only_extend(curves, written):
            written = {}
            del self._files[run]  # so that a new file replaces it
        events = []
        for tag, points in curves.items():
            already_written = len(written.get(tag, ()))
            for step, value in points[already_written:]:
                events.append(_event(round(step), tag=tag, simple_value=value))
        self._append(run, events)
        self._curves[run] = dict(curves)

    def _append(self, run: str, events: Iterable[Event]) -> None:
        if run not in self._files or not self._files[run].exists():
            self._files[run] = _start_file(self._folder / run)
        _write(self._files[run], events)


def _only_extend(curves: Mapping[str, Curve], earlier: Mapping[str, Curve]) -> bool:
    """Tell whether each earlier curve is the beginning of today's."""
    return all(curves.get(tag, [])[: len(points)] == points for tag, points in earlier.items() if points)


def _start_file(folder: Path) -> Path:
    """Begin a file of events that replaces our earlier ones in the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    _retire_files(folder)
    now = time.time()
    path = folder / _FILE_NAME.format(f"{now:.6f}")
    version = Event(wall_time=now, file_version="brain.Event:2")
    # A start makes TensorBoard forget the run's earlier points, unless it is the first start that it meets.
    start = Event(wall_time=now, session_log=SessionLog(status=SessionLog.START))
    _write(path, [version, start, start])
    return path


def _write(path: Path, events: Iterable[Event]) -> None:
    with path.open("ab") as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(event.SerializeToString())


def _retire_files(folder: Path) -> None:
    """Empty our files, and delete them only much later: TensorBoard's Python loader stalls if its file vanishes."""
    for path in folder.glob(_FILE_NAME.format("*")):
        status = path.stat()
        if status.st_size:
            path.write_bytes(b"")
        elif time.time() - status.st_mtime > _EMPTY_FILES_STAY_S:
            with suppress(OSError):  # Windows keeps a file that is open
                path.unlink()


def _event(step: int, **value: object) -> Event:
    return Event(wall_time=time.time(), step=step, summary={"value": [value]})


def _bytes_event(step: int, tag: str, content: bytes, plugin: str, data_class: int) -> Event:
    tensor = {"dtype": DT_STRING, "tensor_shape": {"dim": [{"size": 1}]}, "string_val": [content]}
    metadata = {"plugin_data": {"plugin_name": plugin}, "data_class": data_class}
    return _event(step, tag=tag, tensor=tensor, metadata=metadata)
