"""A space whose knobs each take one of a few values. It can be moved through without listing its designs."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from dse.limits import MAX_DESIGNS
from dse.receivers.design import Design, design_axes, design_space, listed_values
from dse.receivers.domains import Domain, Knobs, Range
from dse.receivers.receiver import Receiver, parameters
from dse.scenario import Scenario

Point = tuple[int, ...]  # for each knob, the place of its value
_MOST_VALUES = 64  # of a knob. Along a longer range, single steps lead nowhere.
_MOST_OFDM_DESIGNS = 10_000  # of a space that is not large
_MOST_COMBINATIONS = 10_000  # of one function's knobs, that `covering` lists in full


class Lattice:
    """Numbers are in rising order, and words as they were given."""

    def __init__(self, axes: Mapping[str, Domain]) -> None:
        self.names = list(axes)
        listed = [listed_values(domain) for domain in axes.values()]
        self._is_ordered = [not any(isinstance(value, str | bool) for value in values) for values in listed]
        self._values: list[Sequence[Any]] = []
        for values, is_ordered in zip(listed, self._is_ordered, strict=True):
            self._values.append(sorted(values) if is_ordered else values)
        self._places = [{value: place for place, value in enumerate(values)} for values in self._values]
        self.lengths = [len(values) for values in self._values]
        self.size = math.prod(self.lengths)
        self.last: Point = tuple(length - 1 for length in self.lengths)

    def design(self, point: Point) -> Design:
        chosen = [values[place] for values, place in zip(self._values, point, strict=True)]
        return Design(**dict(zip(self.names, chosen, strict=True)))

    def point(self, design: Design) -> Point:
        return tuple(places[design.value_of(name)] for name, places in zip(self.names, self._places, strict=True))

    def steps(self, point: Point, axes: Iterable[int] | None = None) -> Iterator[Point]:
        """Yield the points that differ in one knob: by the next number on either side, or by any other word."""
        for axis in range(len(point)) if axes is None else axes:
            for place in range(self.lengths[axis]):
                gap = abs(place - point[axis])
                if gap == 1 or (gap and not self._is_ordered[axis]):
                    yield moved(point, axis, place)

    def lines(self, point: Point, axes: Iterable[int]) -> Iterator[Point]:
        """Yield the point with each value of each of these knobs in turn."""
        for axis in axes:
            for place in range(self.lengths[axis]):
                yield moved(point, axis, place)

    def distance(self, one: Point, other: Point) -> float:
        """Each knob adds up to 1: for a number's whole range, or for another word."""
        total = 0.0
        for axis, (here, there) in enumerate(zip(one, other, strict=True)):
            if here != there:
                total += abs(here - there) / self.last[axis] if self._is_ordered[axis] else 1
        return total

    def coarse(self, most: int, axes: Collection[int] | None = None) -> list[Point]:
        """Return a grid of at most so many points, along `axes`. Any other knob has its last value.

        Each value stands in the middle of an equal part of its knob's range.
        """
        varied = list(range(len(self.names)) if axes is None else axes)
        counts = dict.fromkeys(range(len(self.names)), 1) | {axis: self.lengths[axis] for axis in varied}

        def dispensability(axis: int) -> tuple[bool, bool, int]:
            """No word stands for another, so the numbers are thinned out first."""
            has_spare = counts[axis] > 2
            return has_spare, has_spare and self._is_ordered[axis], counts[axis]

        while math.prod(counts.values()) > most:
            counts[max(varied, key=dispensability)] -= 1
        places = [[place] for place in self.last]
        for axis in varied:
            places[axis] = [int((part + 0.5) * self.lengths[axis] / counts[axis]) for part in range(counts[axis])]
        return list(product(*places))

    def covering(self, groups: Iterable[Collection[str]]) -> list[Design]:
        """Return designs with every value of every knob, and every combination of each group of knobs."""
        points = [self.last, *self.lines(self.last, range(len(self.names)))]
        for group in groups:
            axes = [axis for axis, name in enumerate(self.names) if name in group]
            points += self.coarse(_MOST_COMBINATIONS, axes)
        return [self.design(point) for point in dict.fromkeys(points)]


def moved(point: Point, axis: int, place: int) -> Point:
    return (*point[:axis], place, *point[axis + 1 :])


def lattice_of(scenario: Scenario, knobs: Knobs) -> Lattice | None:
    """Return the space as a lattice, unless a knob is continuous, a vector, or has very many values."""
    axes = design_axes(scenario, knobs)
    for domain in axes.values():
        if isinstance(domain, Range) and (domain.size or not domain.step):
            return None
        if len(listed_values(domain)) > _MOST_VALUES:
            return None
    return Lattice(axes)


def large_space(scenario: Scenario, knobs: Knobs) -> Lattice | None:
    """Return the space, if it has so many designs that only `dse grid` should go through them all."""
    lattice = lattice_of(scenario, knobs)
    most = _MOST_OFDM_DESIGNS if scenario.ofdm else MAX_DESIGNS
    return lattice if lattice and lattice.size > most else None


def representatives(scenario: Scenario, receiver: Receiver, users: int) -> list[Design]:
    """Return a load's grid. Of a large space, return just enough designs to call each function in every way."""
    lattice = large_space(scenario, receiver.knobs)
    if lattice is None:
        return design_space(scenario, receiver.knobs, users)
    return lattice.covering(parameters(function, receiver.knobs) for function in receiver.functions)
