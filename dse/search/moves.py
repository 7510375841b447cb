"""The ways in which a descent can leave a design: along each knob's values, or against a knob's gradient."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dse.receivers.design import Design, design_axes, listed_values
from dse.receivers.domains import Domain, KnobValue, Range, elements_of, mean_of
from dse.receivers.resolutions import RESOLUTIONS
from dse.search.parameters import Parameters, knob_of
from dse.search.training_loss import TrainingLoss

_FEW_VALUES = 9  # of so few, only the neighbours are tried
_MOST_LISTED = 32  # a stepped range with more values is as good as continuous
_SEARCHED_VALUES = 129  # that stand for a continuous knob without a gradient
_NUMBER_STRIDES = 16  # in a line of one number
_VECTOR_STRIDES = 4  # in a line of a vector, for each element
_NEGLIGIBLE = 1e-9
Slopes = NDArray[np.float64]  # dB for a unit of each element of a knob


@dataclass(frozen=True)
class Line:
    """Values of one knob, ever further from a design's own. Some are measured, and those between interpolated.

    Attributes:
        values: Each is a value, or along a gradient an array: each element's shift, as a share of the range. So two
            lines of one vector add up.
        distances: Of each value, in which the loss is about linear.
    """

    name: str
    values: Sequence[Any]
    distances: Sequence[float]

    @property
    def probes(self) -> list[int]:
        """The indices to measure: 1, 4, 16, … places away, and the end."""
        last = len(self.values) - 1
        indices = []
        places = 1
        while places <= last:
            indices.append(places - 1)
            places *= 4
        return [*indices, last]


class Moves:
    """`without_gradient` collects the knobs that should have had one. They move as lists do, a vector as a whole."""

    def __init__(self, loss: TrainingLoss) -> None:
        scenario = loss.experiment.scenario
        self._loss = loss
        self._axes = design_axes(scenario, loss.experiment.receiver.knobs)
        self._parameters = Parameters(self._axes, loss.users, scenario.antennas)
        self._tensor_knobs: dict[str, Range] = {}
        for name, domain in self._axes.items():
            if isinstance(domain, Range) and name != "antennas" and _has_too_many_neighbours(domain):
                self._tensor_knobs[name] = domain
        self.without_gradient: set[str] = set()

    def start(self) -> Design:
        """Return the finest resolutions, with every other knob in its middle."""
        values = {name: _first_value(name, domain) for name, domain in self._axes.items()}
        return self._parameters.design({key: values[knob_of(key)] for key in self._parameters.distributions})

    def moved(self, design: Design, name: str, value: Any) -> Design:
        """Return the design with one of a line's values."""
        if isinstance(value, np.ndarray):
            domain = self._tensor_knobs[name]
            pairs = zip(elements_of(design.value_of(name)), value.tolist(), strict=True)
            elements = [_shifted(domain, element, shift) for element, shift in pairs]
            return design._replace(**{name: elements if domain.size else elements[0]})
        if name == "antennas" and self._tensor_knobs:  # a vector for the antennas gets its new length
            return self._parameters.design(self._parameters.of(design) | {name: value})
        return design.with_all_elements(name, value)

    def gradients(self, design: Design) -> dict[str, Slopes]:
        """Return the slopes of each knob that a gradient reaches."""
        gradients = {}
        for name in self._tensor_knobs:
            slopes = None if name in self.without_gradient else self._loss.gradient(design, name)
            if slopes is None:
                self.without_gradient.add(name)
            else:
                gradients[name] = slopes
        return gradients

    def lines(self, design: Design, gradients: dict[str, Slopes], stride: float) -> list[list[Line]]:
        """Return groups of lines, of which a step takes at most one each. B′ is last, since it may resize a vector.

        Args:
            stride: Of a continuous knob, as a share of its range.
        """
        groups = []
        for name in sorted(self._axes, key=lambda name: name == "antennas"):
            if name not in gradients:
                groups.append(list(self._along_values(design, name)))
            elif self._tensor_knobs[name].size:
                groups += [[line] for line in self._along_gradient(design, name, gradients[name], stride)]
            else:
                groups.append(self._along_gradient(design, name, gradients[name], stride))
        return [group for group in groups if group]

    def _along_values(self, design: Design, name: str) -> Iterator[Line]:
        """The slope is the true difference to the next value, as when two widths are blended (FracBits)."""
        here = mean_of(design.value_of(name))
        values = _searched_values(self._axes[name])
        if any(isinstance(value, str) for value in values):
            yield from (Line(name, [value], [1]) for value in values if value != here)
            return
        below = sorted({value for value in values if value < here}, reverse=True)
        above = sorted({value for value in values if value > here})
        for side in (below, above):
            ahead = side[:1] if len(values) <= _FEW_VALUES else side
            if ahead:
                yield Line(name, ahead, [abs(value - here) for value in ahead])

    def _along_gradient(self, design: Design, name: str, slopes: Slopes, stride: float) -> list[Line]:
        """Return a line that lowers the loss, and one that saves power, as far as there are such."""
        domain = self._tensor_knobs[name]
        strides = self._single_strides(design, name, slopes, stride)
        sequences = _vector_sequences(strides, domain) if domain.size else _number_sequences(strides)
        lines = []
        for sequence in sequences:
            if len(sequence):
                shifts = strides.shifts[sequence].cumsum(0)
                distances = (np.abs(strides.extra_db[sequence]) + _NEGLIGIBLE).cumsum()
                lines.append(Line(name, list(shifts), distances.tolist()))
        return lines

    def _single_strides(self, design: Design, name: str, slopes: Slopes, stride: float) -> "_Strides":
        domain = self._tensor_knobs[name]
        if domain.step:
            stride = max(stride, domain.step / (domain.high - domain.low))
        here = np.atleast_1d(design.value_of(name))
        each_alone = np.eye(len(here))
        shifts = np.concatenate([each_alone, -each_alone]) * stride
        neighbours = [self.moved(design, name, shift) for shift in shifts]
        changes = np.array([np.atleast_1d(neighbour.value_of(name)) - here for neighbour in neighbours])
        extra_db = changes @ slopes
        power_w = self._loss.power_w(design)
        extra_w = np.array([self._loss.power_w(neighbour) for neighbour in neighbours]) - power_w
        least_w = _NEGLIGIBLE * power_w
        return _Strides(
            shifts=shifts,
            is_possible=np.count_nonzero(changes, axis=1) > 0,
            extra_db=extra_db,
            db_per_watt=extra_db / np.maximum(np.abs(extra_w), least_w),
            saves_power=extra_w < -least_w,
        )


@dataclass(frozen=True)
class _Strides:
    """One stride up for each element of a knob, and then one down. The arrays' first axis is over those.

    Attributes:
        shifts: Of all elements, as shares of the range.
        is_possible: It is not, at the end of the range.
        extra_db: What the gradient predicts that it adds to the loss.
    """

    shifts: NDArray[np.float64]
    is_possible: NDArray[np.bool_]
    extra_db: NDArray[np.float64]
    db_per_watt: NDArray[np.float64]
    saves_power: NDArray[np.bool_]


def _vector_sequences(strides: _Strides, domain: Range) -> list[NDArray[np.intp]]:
    """Return the strides that lower the loss, and those that save power. Elements move in the order of dB per watt."""
    order = np.argsort(strides.db_per_watt, kind="stable")
    rounds = 1 if domain.step and len(domain.values) <= _FEW_VALUES else _VECTOR_STRIDES
    only_lowers_loss = (strides.extra_db < 0) & ~strides.saves_power
    return [np.tile(order[is_chosen[order]], rounds) for is_chosen in (only_lowers_loss, strides.saves_power)]


def _number_sequences(strides: _Strides) -> list[NDArray[np.intp]]:
    """A straight-through slope can have the wrong sign, so a way that promises nothing gets one stride too."""
    sequences = []
    for way in np.flatnonzero(strides.is_possible):
        is_promising = strides.extra_db[way] < 0 or strides.saves_power[way]
        sequences.append(np.full(_NUMBER_STRIDES if is_promising else 1, way))
    return sequences


def _has_too_many_neighbours(domain: Range) -> bool:
    """Tell whether a knob needs a gradient, since its next values cannot all be tried."""
    return bool(domain.size) or not domain.step or len(domain.values) > _MOST_LISTED


def _first_value(name: str, domain: Domain) -> KnobValue:
    if isinstance(domain, Range):
        return domain.at(1 if name in RESOLUTIONS else 0.5)
    return max(domain) if name in RESOLUTIONS else domain[len(domain) // 2]


def _searched_values(domain: Domain) -> Sequence[Any]:
    if isinstance(domain, Range) and not domain.step:
        return [domain.at(share) for share in np.linspace(0, 1, _SEARCHED_VALUES).tolist()]
    return listed_values(domain)


def _shifted(domain: Range, value: float, shift: float) -> float:
    """Return a value moved by a share of its range, and by one step at least."""
    if not shift:
        return value
    moved = domain.at(domain.share(value) + shift)
    if domain.step and moved == value:
        return domain.nearest(value + math.copysign(domain.step, shift))
    return moved
