"""Progress through work whose amount is not known ahead."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager

from dse.statistics.counter import ErrorCounter

Progress = Callable[[float], object]
_FIRST_PASS = 0.7  # of a step. Each further pass over the blocks counts for this share of the rest.


def _done_after(passes: float) -> float:
    """Return the share of a step that so many passes over the blocks count for."""
    whole, fraction = divmod(passes, 1)
    return 1 - (1 - _FIRST_PASS) ** whole * (1 - _FIRST_PASS * fraction)


class Meter:
    """Reports shares that sum to one. Items are equal parts, and a step takes a share of what its items have left."""

    def __init__(self, items: Iterable[Hashable], counter: ErrorCounter, progress: Progress | None) -> None:
        items = list(items)
        self._left = dict.fromkeys(items, 1 / max(1, len(items)))
        self._counter = counter
        self._progress = progress or (lambda _: None)

    @contextmanager
    def step(self, items: Iterable[Hashable], share: float) -> Iterator[None]:
        """Report `share` of what the items have left, bit by bit as the counter works within the `with` block."""
        amount = self._take(items, share)
        passes = 0.0
        reported = 0.0

        def report(part: float) -> None:
            nonlocal passes, reported
            passes += part
            done = _done_after(passes)
            self._progress(amount * (done - reported))
            reported = done

        self._counter.on_progress = report
        try:
            yield
        finally:
            self._counter.on_progress = lambda _: None
        self._progress(amount * (1 - reported))

    def finish(self, items: Iterable[Hashable]) -> None:
        """Report all that the items have left."""
        self._progress(self._take(items, 1.0))

    def _take(self, items: Iterable[Hashable], share: float) -> float:
        amount = 0.0
        for item in items:
            amount += share * self._left[item]
            self._left[item] *= 1 - share
        return amount
