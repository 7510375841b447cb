"""Removes the event files of the first release. Their names are like anyone's, so they are known by their tags."""

import re
import struct
from contextlib import suppress
from pathlib import Path

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event

_FOLDERS = ("overview", "load_U[0-9][0-9]*", "points/U[0-9][0-9]*_q*_k*_B*")
_TAGS = re.compile(
    r"fronts/(all loads|path of the descent)|link BER/U\d+|(front|load)/n?los_.*|_hparams_/.*|design/(power_w|loss_db)"
    r"|(cheapest designs|validation|claims)/text_summary|fronts.*: log10 of watts against loss in 0\.001 dB"
    r"|hypervolume/(against evaluations|share of the grid's)|descent/(q|k|antennas|power_w|smooth_loss_db)"
)


def remove_old_events(tensorboard: Path) -> None:
    paths = [path for folder in _FOLDERS for path in tensorboard.glob(f"{folder}/events.out.tfevents.*[0-9]")]
    tags = {path: _tags(path) for path in paths}
    old = [path for path, found in tags.items() if found and all(map(_TAGS.fullmatch, found))]
    processes = set(map(_process, old))
    old += [path for path in paths if tags[path] == set() and _process(path) in processes]  # it logged nothing there
    for path in old:
        try:
            path.unlink()
        except PermissionError:  # on Windows, while a TensorBoard has it open
            path.write_bytes(b"")
        with suppress(OSError):  # the folders go only if nothing else is in them
            path.parent.rmdir()
            if path.parent.parent != tensorboard:
                path.parent.parent.rmdir()


def _process(path: Path) -> tuple[str, ...]:
    """A name is events.out.tfevents.TIME.HOST.PROCESS.NUMBER."""
    return tuple(path.name.split(".")[4:-1])


def _tags(path: Path) -> set[str] | None:
    """Return None for a file that is not one of events. A record is a length, a checksum, an event and a checksum."""
    tags: set[str] = set()
    try:
        content = path.read_bytes()
        start = 0
        while start < len(content):
            (length,) = struct.unpack_from("<Q", content, start)
            tags |= {value.tag for value in Event.FromString(content[start + 12 : start + 12 + length]).summary.value}
            start += length + 16
    except (OSError, struct.error, DecodeError):
        return None
    return tags
