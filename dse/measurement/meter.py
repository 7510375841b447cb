"""Progress through work whose amount is not known ahead."""

from collections.abc import Callable, Iterable

from dse.receivers.design import Design

Progress = Callable[[float], None]


class Meter:
    """Each design is one unit, and each step takes a share of what its designs have left."""

    def __init__(self, designs: Iterable[Design], progress: Progress | None) -> None:
        self._left = dict.fromkeys(designs, 1.0)
        self._progress = progress or (lambda _: None)

    def advance(self, designs: Iterable[Design], share: float) -> Progress:
        """Start a step, and return a function that reports parts of it."""
        amount = 0.0
        for design in designs:
            amount += share * self._left[design]
            self._left[design] *= 1 - share
        return lambda part: self._progress(amount * part)

    def finish(self, designs: Iterable[Design]) -> None:
        self.advance(designs, 1.0)(1.0)
