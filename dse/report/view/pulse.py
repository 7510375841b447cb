"""Whether an unfinished run is alive. A killed process cannot say so itself, so a small second one watches it.

The pulse is a text of fixed length, which that watcher overwrites in place: in a file beside the events, and at the top
of `report.html`. It notes the run's end at once. If both are killed, the pulse grows old, which the view sees too.
As the watcher's program, this file imports only the standard library.
"""

import re
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

_FILE_NAME = "pulse.txt"
_PATTERN = re.compile(rb"dse (running|stopped) (\d{10})")
_HEAD_BYTES = 100  # no user's text comes so early in a page
_BEAT_S = 15  # `SILENCE_S` in headings.js allows for several


def pulse_text(state: Literal["running", "stopped"]) -> str:
    return f"dse {state} {int(time.time()):010}"


def read_pulse(events: Path) -> dict[str, Any] | None:
    """Return the pulse in a folder of events with the time of reading, or None if there is none."""
    with suppress(OSError), (events / _FILE_NAME).open("rb") as file:
        if found := _PATTERN.match(file.read(_HEAD_BYTES)):
            return {"text": found[0].decode(), "read_at": time.time()}
    return None


class Pulse:
    """Beats until it is closed or this process ends, however long the process is busy."""

    def __init__(self, events: Path, page: Path) -> None:
        self._file = events / _FILE_NAME
        paths = [self._file.absolute(), page.absolute()]
        bare_python = [sys.executable, "-I", "-S"]  # with no installed package, so that it starts at once
        watcher = subprocess.Popen(
            [*bare_python, __file__, str(_BEAT_S), *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # so that it outlives a killed process group
        )
        self._end = weakref.finalize(self, _end, watcher, paths)
        events.mkdir(parents=True, exist_ok=True)
        self._file.write_text(pulse_text("running"))

    def close(self, *, finished: bool = False) -> None:
        """Mark the run as stopped. A finished one needs no pulse."""
        self._end()
        if finished:
            self._file.unlink(missing_ok=True)


def _end(watcher: subprocess.Popen[bytes], paths: Sequence[Path]) -> None:
    with watcher:
        watcher.kill()
    _overwrite(paths, pulse_text("stopped"))


def _overwrite(paths: Sequence[Path], text: str) -> None:
    """Replace the pulse at the top of each file that has one."""
    for path in paths:
        with suppress(OSError), path.open("r+b") as file:
            if found := _PATTERN.search(file.read(_HEAD_BYTES)):
                file.seek(found.start())
                file.write(text.encode())


def _watch(beat_s: float, paths: Sequence[Path]) -> None:
    """Beat until the run ends. This is all that the watcher does."""
    for ignored in (signal.SIGINT, signal.SIGTERM):  # a scheduler signals every process of a job
        signal.signal(ignored, signal.SIG_IGN)
    run = threading.Thread(target=sys.stdin.read)  # the pipe closes when the run's process ends, in whatever way
    run.start()
    while run.is_alive():
        _overwrite(paths, pulse_text("running"))
        run.join(beat_s)
    _overwrite(paths, pulse_text("stopped"))


if __name__ == "__main__":
    _watch(float(sys.argv[1]), [Path(argument) for argument in sys.argv[2:]])
