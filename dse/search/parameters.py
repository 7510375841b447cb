"""Designs as Optuna's parameters, each of which is one number or word."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from dse.nn.array import centre_window
from dse.receivers.design import Design
from dse.receivers.domains import Domain, Range

_EXACT_DIGITS = 15  # a decimal with so many comes back unchanged from a float


class Parameters:
    """Turns designs into parameters and back.

    A vector has one parameter for each element, named as in `k[0]`. For the antennas these cover the whole array, and
    a design keeps those of its own antennas.
    """

    def __init__(self, axes: Mapping[str, Domain], users: int, antennas: int) -> None:
        self._names = list(axes)
        self._ranges = {name: domain for name, domain in axes.items() if isinstance(domain, Range)}
        self._decimal_steps: dict[str, _DecimalSteps] = {}
        self._element_keys: dict[str, list[str]] = {}
        for name, domain in self._ranges.items():
            if domain.step and not domain.is_whole:
                self._decimal_steps[name] = _DecimalSteps(domain)
            if length := domain.length(users, antennas):
                self._element_keys[name] = [f"{name}[{index}]" for index in range(length)]
        self.distributions: dict[str, BaseDistribution] = {}
        for name in axes:
            for key in self._element_keys.get(name, [name]):
                self.distributions[key] = _distribution(axes[name])

    def of(self, design: Design) -> dict[str, Any]:
        """Return a design's parameters. Antennas that are switched off get the value of the nearest active one."""
        values = design._asdict()
        for name, steps in self._decimal_steps.items():
            if name in self._element_keys:
                values[name] = [steps.parameter(element) for element in values[name]]
            else:
                values[name] = steps.parameter(values[name])
        for name, keys in self._element_keys.items():
            vector = values.pop(name)
            first = self._active_elements(name, design.antennas).start
            for index, key in enumerate(keys):
                values[key] = vector[min(max(index - first, 0), len(vector) - 1)]
        return values

    def design(self, parameters: Mapping[str, Any]) -> Design:
        return Design(**{name: self._value(name, parameters) for name in self._names})

    def _value(self, name: str, parameters: Mapping[str, Any]) -> Any:
        if name not in self._ranges:
            return parameters[name]
        domain = self._ranges[name]
        if name not in self._element_keys:
            return domain.nearest(parameters[name])
        keys = self._element_keys[name][self._active_elements(name, parameters["antennas"])]
        return [domain.nearest(parameters[key]) for key in keys]

    def _active_elements(self, name: str, active_antennas: int) -> slice:
        length = len(self._element_keys[name])
        if self._ranges[name].size == "antennas":
            return centre_window(active_antennas, length)
        return slice(0, length)


def knob_of(key: str) -> str:
    """Return the knob that a parameter belongs to: k for `k[0]`."""
    return key.partition("[")[0]


class _DecimalSteps:
    """A stepped range as exact decimals, such as 0.3333333333333 for 1/3.

    Optuna drops the top value unless the step divides the span in decimal arithmetic. It checks that anew whenever it
    reads a stored trial, so all three numbers must also pass through a float unchanged.
    """

    def __init__(self, domain: Range) -> None:
        assert domain.step
        self._domain = domain
        largest = Decimal(max(abs(domain.low), abs(domain.high)))
        decimals = _EXACT_DIGITS - 2 - largest.adjusted()  # a digit is spare, since rounding may carry
        self._low = round(Decimal(domain.low), decimals)
        self._step = round(Decimal(domain.step), decimals)

    def parameter(self, value: float) -> float:
        return float(self._low + self._step * self._domain.steps_to(value))

    def distribution(self) -> FloatDistribution:
        return FloatDistribution(float(self._low), self.parameter(self._domain.high), step=float(self._step))


def _distribution(domain: Domain) -> BaseDistribution:
    if not isinstance(domain, Range):
        return _distribution_of_list(domain)
    if not domain.step:
        return FloatDistribution(domain.low, domain.high, log=domain.log)
    if domain.is_whole:
        return IntDistribution(int(domain.low), round(domain.high), log=domain.log, step=int(domain.step))
    return _DecimalSteps(domain).distribution()


def _distribution_of_list(values: Sequence[Any]) -> BaseDistribution:
    """Whole numbers that rise in equal steps keep their order, which a sampler can use."""
    if all(type(value) is int for value in values):
        step = values[1] - values[0] if len(values) > 1 else 1
        if step > 0 and all(later - earlier == step for earlier, later in pairwise(values)):
            return IntDistribution(values[0], values[-1], step=step)
    return CategoricalDistribution(values)
