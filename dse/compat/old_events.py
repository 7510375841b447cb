"""Removes the event files of the first release. Their names are like anyone's, so they are known by their tags."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event

_FOLDERS = ("overview", "load_U[0-9][0-9]*", "points/U[0-9][0-9]*_q*_k*_B*")
_TAG_PATTERNS = (
    r"fronts/(all loads|path of the descent)",
    r"fronts.*: log10 of watts against loss in 0\.001 dB",
    r"link BER/U\d+",
    r"(front|load)/n?los_.*",
    r"_hparams_/.*",
    r"design/(power_w|loss_db)",
    r"(cheapest designs|validation|claims)/text_summary",
    r"hypervolume/(against evaluations|share of the grid's)",
    r"descent/(q|k|antennas|power_w|smooth_loss_db)",
)
_OLD_TAG = re.compile("|".join(_TAG_PATTERNS))
# A record is the event's length and its checksum, and then the event and its checksum.
_HEADER_BYTES = 12
_CHECKSUM_BYTES = 4


def remove_old_events(tensorboard: Path) -> None:
    """Remove those files from a run's folder of events, and the folders that held nothing else."""
    for path in _old_files(tensorboard):
        try:
            path.unlink()
        except PermissionError:  # on Windows, while a TensorBoard has it open
            path.write_bytes(b"")
        with suppress(OSError):  # the folders go only if nothing else is in them
            path.parent.rmdir()
            if path.parent.parent != tensorboard:
                path.parent.parent.rmdir()


def _old_files(tensorboard: Path) -> list[Path]:
    """Return the files with only that release's tags, and those without any tag that the same processes wrote."""
    old = []
    without_tags = []
    for folder in _FOLDERS:
        for path in tensorboard.glob(f"{folder}/events.out.tfevents.*[0-9]"):
            try:
                tags = set(_tags(path.read_bytes()))
            except (OSError, struct.error, DecodeError):  # it is no file of events
                continue
            if not tags:
                without_tags.append(path)
            elif all(_OLD_TAG.fullmatch(tag) for tag in tags):
                old.append(path)
    processes = {_process(path) for path in old}
    return old + [path for path in without_tags if _process(path) in processes]


def _process(path: Path) -> tuple[str, ...]:
    """Return HOST.PROCESS of a name events.out.tfevents.TIME.HOST.PROCESS.NUMBER."""
    return tuple(path.name.split(".")[4:-1])


def _tags(content: bytes) -> Iterator[str]:
    position = 0
    while position < len(content):
        (length,) = struct.unpack_from("<Q", content, position)
        start = position + _HEADER_BYTES
        event = Event.FromString(content[start : start + length])
        for value in event.summary.value:
            yield value.tag
        position = start + length + _CHECKSUM_BYTES
