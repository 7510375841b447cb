"""The ways in which a descent can leave a design: along each knob's values, or against a knob's gradient."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dse.receivers.design import Design, design_axes, listed_values
from dse.receivers.domains import Range, mean_of
from dse.receivers.resolutions import RESOLUTIONS
from dse.search.parameters import Parameters
from dse.search.training_loss import TrainingLoss

_FEW_VALUES = 9  # of so few, only the neighbours are tried
_MOST_LISTED = 32  # a stepped range with more values is as good as continuous
_SEARCHED_VALUES = 129  # that stand for a continuous knob without a gradient
_NUMBER_STRIDES, _VECTOR_STRIDES = 16, 4  # in a line: of one number, and of each element of a vector


@dataclass(frozen=True)
class Line:
    """Values of one knob, ever further from a design's own. Some are measured, and those between interpolated.

    Attributes:
        values: Each is a value, or for a vector a shift of each element. So two lines of one knob add up.
        distances: Of each value, in which the loss is about linear.
    """

    name: str
    values: Sequence[Any]
    distances: Sequence[float]

    @property
    def probes(self) -> list[int]:
        """The indices to measure: 1, 4, 16, … places away, and the end."""
        last = len(self.values) - 1
        return [*takewhile(lambda index: index < last, (4**power - 1 for power in count())), last]


class Moves:
    """`without_gradient` collects the knobs that should have had one. They move as lists do, a vector as a whole."""

    def __init__(self, loss: TrainingLoss) -> None:
        scenario = loss.experiment.scenario
        self._loss = loss
        self._axes = design_axes(scenario, loss.experiment.receiver.knobs)
        self._parameters = Parameters(self._axes, loss.users, scenario.antennas)
        self._tensors = {
            name: domain
            for name, domain in self._axes.items()
            if isinstance(domain, Range) and name != "antennas"
            if domain.size or not domain.step or len(domain.values) > _MOST_LISTED
        }
        self.without_gradient: set[str] = set()

    def start(self) -> Design:
        """Return the finest resolutions, with every other knob in its middle."""

        def value(name: str) -> Any:
            if isinstance(domain := self._axes[name], Range):
                return domain.at(1 if name in RESOLUTIONS else 0.5)
            return max(domain) if name in RESOLUTIONS else domain[len(domain) // 2]

        return self._parameters.design({key: value(key.partition("[")[0]) for key in self._parameters.distributions})

    def moved(self, design: Design, name: str, value: Any) -> Design:
        if isinstance(value, np.ndarray):
            domain = self._tensors[name]
            old = np.atleast_1d(design._asdict()[name])
            new = [_shifted(domain, *pair) for pair in zip(old.tolist(), value.tolist(), strict=True)]
            return design._replace(**{name: new if domain.size else new[0]})
        if name == "antennas" and self._tensors:
            return self._parameters.design(self._parameters.of(design) | {name: value})
        size = len(old) if isinstance(old := design._asdict()[name], tuple) else 0
        return design._replace(**{name: [value] * size if size else value})

    def gradients(self, design: Design) -> dict[str, NDArray[np.float64]]:
        found = {name: self._loss.gradient(design, name) for name in self._tensors.keys() - self.without_gradient}
        self.without_gradient |= {name for name, slopes in found.items() if slopes is None}
        return {name: slopes for name, slopes in found.items() if slopes is not None}

    def lines(self, design: Design, gradients: dict[str, NDArray[np.float64]], stride: float) -> list[list[Line]]:
        """Return groups of lines, of which a step takes at most one each. B′ is last, since it may resize a vector.

        Args:
            stride: Of a continuous knob, as a share of its range.
        """
        groups = []
        for name in sorted(self._axes, key="antennas".__eq__):
            if name not in gradients:
                groups.append(list(self._along_values(design, name)))
                continue
            lines = list(self._along_gradient(design, name, gradients[name], stride))
            groups += [[line] for line in lines] if self._tensors[name].size else [lines]
        return [lines for lines in groups if lines]

    def _along_values(self, design: Design, name: str) -> Iterator[Line]:
        """The slope is the true difference to the next value, as when two widths are blended (FracBits)."""
        domain = self._axes[name]
        here = mean_of(design._asdict()[name])
        if isinstance(domain, Range) and not domain.step:
            domain = [domain.at(share) for share in np.linspace(0, 1, _SEARCHED_VALUES).tolist()]
        values = listed_values(domain)
        if any(isinstance(value, str) for value in values):
            yield from (Line(name, [value], [1]) for value in values if value != here)
            return
        for side in (-1, 1):
            ahead = sorted({value for value in values if side * (value - here) > 0}, reverse=side < 0)
            if ahead := ahead[: 1 if len(values) <= _FEW_VALUES else None]:
                yield Line(name, ahead, [abs(value - here) for value in ahead])

    def _along_gradient(self, design: Design, name: str, slopes: NDArray[np.float64], stride: float) -> Iterator[Line]:
        """Yield a line that lowers the loss, and one that saves power. Elements move in the order of dB per watt."""
        domain = self._tensors[name]
        here = np.atleast_1d(design._asdict()[name])
        stride = max(stride, (domain.step or 0) / (domain.high - domain.low))
        shifts = np.concatenate([np.eye(len(here)), -np.eye(len(here))]) * stride
        neighbours = [self.moved(design, name, shift) for shift in shifts]
        changes = np.array([np.atleast_1d(other._asdict()[name]) - here for other in neighbours])
        extra_db = changes @ slopes
        power_w = self._loss.power_w(design)
        extra_w = np.array([self._loss.power_w(other) for other in neighbours]) - power_w
        price = np.maximum(np.abs(extra_w), 1e-9 * power_w)
        saves = extra_w < -1e-9 * power_w
        order = np.argsort(extra_db / price, kind="stable")
        rounds = 1 if domain.step and len(domain.values) <= _FEW_VALUES else _VECTOR_STRIDES
        if domain.size:
            orders = [np.tile(order[chosen[order]], rounds) for chosen in ((extra_db < 0) & ~saves, saves)]
        else:  # a straight-through slope can have the wrong sign, so the other way gets one stride too
            ways = np.flatnonzero(changes)
            orders = [np.full(_NUMBER_STRIDES if extra_db[way] < 0 or saves[way] else 1, way) for way in ways]
        for taken in filter(len, orders):
            yield Line(name, list(shifts[taken].cumsum(0)), (np.abs(extra_db[taken]) + 1e-9).cumsum().tolist())


def _shifted(domain: Range, value: float, shift: float) -> float:
    """Return a value moved by a share of its range, and by one step at least."""
    moved = domain.at(domain.share(value) + shift) if shift else value
    return (
        domain.nearest(value + math.copysign(domain.step, shift)) if shift and domain.step and moved == value else moved
    )
