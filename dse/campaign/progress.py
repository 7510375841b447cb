"""The progress bar."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event, Thread

from tqdm.auto import tqdm

_REDRAW_EVERY_S = 0.25
_LOG_EVERY_S = 10.0
_ESTIMATE_FROM = 0.1  # the first share of a run holds its start-up, and says little about the rest
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone{postfix}"


def load_weights(loads: Sequence[int]) -> dict[int, float]:
    """Return about each load's share of the time. Low loads need many realizations, and high ones large matrices."""
    costs = {users: 1 + 0.7 / users + 0.05 * abs(math.log2(users / 16)) for users in loads}
    total = sum(costs.values())
    return {users: cost / total for users, cost in costs.items()}


@dataclass
class Bar:
    """The share of the work that is done, and what is under way."""

    done: float = 0.0
    text: str = ""

    def advance(self, share: float) -> None:
        self.done = min(1.0, self.done + share)

    def part(self, weight: float) -> Callable[[float], None]:
        """Return `advance` for a part that is this share of the work."""
        return lambda share: self.advance(weight * share)


@contextmanager
def progress_bar(name: str, shown: bool = True) -> Iterator[Bar]:
    """Show the share done and the time left on stderr. A log file gets a line every few seconds."""
    bar = Bar()
    if not shown:
        yield bar
        return

    began = time.monotonic()
    can_redraw = sys.stderr.isatty() or "ipykernel" in sys.modules
    with tqdm(desc=name, total=1, disable=not can_redraw, bar_format=_LAYOUT) as meter:

        def show() -> None:
            gone_s = time.monotonic() - began
            notes = _notes(bar, gone_s)
            if can_redraw:
                meter.n = bar.done
                meter.set_postfix_str(", ".join(notes))
            else:
                line = ", ".join([f"{name}: {bar.done:.1%}", f"{tqdm.format_interval(gone_s)} gone", *notes])
                print(line, file=sys.stderr, flush=True)

        with _repeated(show, _REDRAW_EVERY_S if can_redraw else _LOG_EVERY_S):
            yield bar

        has_shown = can_redraw or time.monotonic() - began > _LOG_EVERY_S
        if has_shown:
            bar.done = 1.0
            bar.text = ""
            show()


def _notes(bar: Bar, gone_s: float) -> list[str]:
    """Return the time left, once it can be estimated, and what is under way."""
    notes = []
    if _ESTIMATE_FROM <= bar.done < 1:
        left_s = gone_s * (1 / bar.done - 1)
        notes.append(f"about {tqdm.format_interval(left_s)} left")
    if bar.text:
        notes.append(bar.text)
    return notes


@contextmanager
def _repeated(action: Callable[[], None], interval_s: float) -> Iterator[None]:
    """Repeat an action in a thread of its own, so that it goes on while a long pass is under way."""
    stopped = Event()

    def repeat() -> None:
        while not stopped.wait(interval_s):
            action()

    thread = Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
