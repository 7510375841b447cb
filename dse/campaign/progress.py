"""The progress bar."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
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
    """The share of the work that is done, and what is under way."""

    done = 0.0
    text = ""

    def advance(self, share: float) -> None:
        self.done = min(1.0, self.done + share)

    def part(self, weight: float) -> Callable[[float], None]:
        """Return `advance` for a part that is this share of the work."""
        return lambda share: self.advance(weight * share)


@contextmanager
def progress_bar(name: str, shown: bool = True) -> Iterator[Bar]:
    """Show the share done and the time left on stderr. A log file gets a line every few seconds."""
    bar = Bar()
    began = time.monotonic()
    closed = Event()
    live = sys.stderr.isatty() or "ipykernel" in sys.modules

    def show() -> None:
        gone = time.monotonic() - began
        notes = [bar.text] * bool(bar.text)
        if _ESTIMATE_FROM <= bar.done < 1:
            notes.insert(0, f"about {tqdm.format_interval(gone * (1 / bar.done - 1))} left")
        if live:
            meter.n = bar.done
            meter.set_postfix_str(", ".join(notes))
        else:
            line = ", ".join([f"{name}: {bar.done:.1%}", f"{tqdm.format_interval(gone)} gone", *notes])
            print(line, file=sys.stderr, flush=True)

    def tick() -> None:
        while shown and not closed.wait(0.25 if live else _LOG_EVERY_S):
            show()

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone{postfix}"
    with tqdm(desc=name, total=1, disable=not (shown and live), bar_format=layout) as meter:
        # A thread of its own, so that the bar moves while a long pass is under way.
        ticker = Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield bar
        finally:
            closed.set()
            ticker.join()
        if shown and (live or time.monotonic() - began > _LOG_EVERY_S):
            bar.done = 1.0
            bar.text = ""
            show()
