"""Designs as Optuna's parameters, each of which is one number or word."""

from collections.abc import Mapping
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from dse.nn.array import centre_window
from dse.receivers.design import Design
from dse.receivers.domains import Domain, Range


class Parameters:
    """A vector has one for each element. For the antennas these cover the whole array, and a design keeps its own."""

    def __init__(self, axes: Mapping[str, Domain], users: int, antennas: int) -> None:
        self._ranges = {name: domain for name, domain in axes.items() if isinstance(domain, Range)}
        lengths = {name: domain.length(users, antennas) for name, domain in self._ranges.items()}
        self._elements = {name: [f"{name}[{i}]" for i in range(size)] for name, size in lengths.items() if size}
        self._names = list(axes)
        self.distributions = {
            key: _distribution(domain) for name, domain in axes.items() for key in self._elements.get(name, [name])
        }

    def of(self, design: Design) -> dict[str, Any]:
        values = design._asdict()
        for name, keys in self._elements.items():
            vector = values.pop(name)
            first = self._window(name, design.antennas).start
            values |= {key: vector[min(max(index - first, 0), len(vector) - 1)] for index, key in enumerate(keys)}
        return values

    def design(self, parameters: Mapping[str, Any]) -> Design:
        def value(name: str) -> Any:
            if name in self._elements:
                keys = self._elements[name][self._window(name, parameters["antennas"])]
                return [self._ranges[name].nearest(parameters[key]) for key in keys]
            return self._ranges[name].nearest(parameters[name]) if name in self._ranges else parameters[name]

        return Design(**{name: value(name) for name in self._names})

    def _window(self, name: str, active: int) -> slice:
        size = len(self._elements[name])
        return centre_window(active if self._ranges[name].size == "antennas" else size, size)


def _distribution(domain: Domain) -> BaseDistribution:
    if isinstance(domain, Range):
        if type(domain.nearest(domain.low)) is int:
            return IntDistribution(int(domain.low), int(domain.high), log=domain.log, step=int(domain.step or 1))
        return FloatDistribution(domain.low, domain.high, log=domain.log, step=domain.step)
    values: Any = domain
    if all(type(value) is int for value in values):
        step = values[1] - values[0] if len(values) > 1 else 1
        if step > 0 and all(value == values[0] + step * index for index, value in enumerate(values)):
            return IntDistribution(values[0], values[-1], step=step)
    return CategoricalDistribution(values)
