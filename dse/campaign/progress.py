"""The progress bar."""

import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import Event, Thread

from tqdm.auto import tqdm

_LOG_EVERY_S = 10.0
_ESTIMATE_FROM = 0.1  # the first share of a run holds its start-up, and says little about the rest


def load_weights(loads: Sequence[int]) -> dict[int, float]:
    """Return about each load's share of the time. Low loads need many realizations, and high ones large matrices."""
    costs = {users: 1 + 0.7 / users + 0.05 * abs(math.log2(users / 16)) for users in loads}
    return {users: cost / sum(costs.values()) for users, cost in costs.items()}


class Bar:
    """Shows the share done and the time left on stderr. A log file gets a line every few seconds."""

    def __init__(self, name: str, shown: bool) -> None:
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._name, self._shown, self._done, self._text = name, shown, 0.0, ""
        self._began, self._closed = time.monotonic(), Event()
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone{postfix}"
        self._bar = tqdm(desc=name, total=1, disable=not (shown and self._live), bar_format=layout)
        # A thread of its own, so that the bar moves while a long pass is under way.
        self._ticker = Thread(target=self._tick, daemon=True)
        if shown:
            self._ticker.start()

    def advance(self, share: float) -> None:
        self._done = min(1.0, self._done + share)

    def say(self, text: str) -> None:
        self._text = text

    def _tick(self) -> None:
        while not self._closed.wait(0.25 if self._live else _LOG_EVERY_S):
            self._show()

    def _show(self) -> None:
        gone, notes = time.monotonic() - self._began, [self._text] * bool(self._text)
        if _ESTIMATE_FROM <= self._done < 1:
            notes.insert(0, f"about {tqdm.format_interval(gone * (1 / self._done - 1))} left")
        if self._live:
            self._bar.n = self._done
            self._bar.set_postfix_str(", ".join(notes))
        else:
            line = ", ".join([f"{self._name}: {self._done:.1%}", f"{tqdm.format_interval(gone)} gone", *notes])
            print(line, file=sys.stderr, flush=True)

    def close(self, finished: bool) -> None:
        self._closed.set()
        if self._shown:
            self._ticker.join()
            if finished and (self._live or time.monotonic() - self._began > _LOG_EVERY_S):
                self._done, self._text = 1.0, ""
                self._show()
        self._bar.close()


@contextmanager
def progress_bar(name: str, shown: bool) -> Iterator[Bar]:
    bar, finished = Bar(name, shown), False
    try:
        yield bar
        finished = True
    finally:
        bar.close(finished)
