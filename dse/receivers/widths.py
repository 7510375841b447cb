"""Refuses a fraction of a bit that would be priced and printed, but not simulated.

`ADC` and `FLMMSE` round a tensor of widths, so that it can be learned. A pool shares its bits among the UEs, and a
user's module may give a fraction a meaning of its own. Only what a module computes tells these apart.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import ADC, FLMMSE, PooledEqualizer
from dse.receivers.design import Design
from dse.receivers.domains import Domain, Range, Vector, elements_of

_WIDTHS_OF_PART = {"adc": ("q",), "equalizer": ("k",), "detector": ("k",), "uplink": ("q", "k")}
_PLAIN_FRACTION = 0.6  # a module that follows fractions at all, however coarsely, does not take it for 0 or 1


@dataclass(frozen=True)
class BuiltPart:
    """A part of a receiver, as its function has made it for a design.

    Attributes:
        name: Such as "adc".
        arguments: The values that the function has named.
        module_for: Returns the same part for another design.
        output_of: Returns what such a module makes of the dry run's samples.
    """

    name: str
    label: str
    module: nn.Module
    design: Design
    arguments: Mapping[str, Any]
    module_for: Callable[[Design], nn.Module]
    output_of: Callable[[nn.Module], Tensor]


class WidthCheck:
    """Checks one receiver's parts. A part that has once followed a fraction of q or k is not tried again."""

    def __init__(self) -> None:
        self._following: set[tuple[str, str]] = set()
        self._is_comparing = False

    def __call__(self, part: BuiltPart) -> None:
        if self._is_comparing:  # this part is built only for the comparison
            return
        for knob, value in part.arguments.items():
            if not _fractions_in(value):
                continue
            if _feeds_a_rounding_quantizer(part.module, value) or self._acts_as_whole(part, knob):
                raise InputError(
                    f"{part.label} rounds {knob} to whole bits, so it would be priced at a width that it does not "
                    f"have. Give the knob '{knob}' whole values, as a Range with step=1 does."
                )

    def _acts_as_whole(self, part: BuiltPart, knob: str) -> bool:
        if knob not in _WIDTHS_OF_PART.get(part.name, ()) or (part.name, knob) in self._following:
            return False
        if knob == "k" and any(isinstance(inner, PooledEqualizer) for inner in part.module.modules()):
            return False  # also for one UE, which leaves a pool nothing to share
        self._is_comparing = True
        try:
            follows = _follows_fractions(part, knob)
        finally:
            self._is_comparing = False
        if follows:
            self._following.add((part.name, knob))
        return not follows


def has_fractions(arguments: Mapping[str, Any]) -> bool:
    """Tell whether a part needs the check at all."""
    return any(_fractions_in(value) for value in arguments.values())


def design_with_fractions(design: Design, axes: Mapping[str, Domain]) -> Design:
    """Return the design with a fraction for each range that has one. Building it shows a rounded width at once."""
    for knob, domain in axes.items():
        if isinstance(domain, Range) and not domain.is_whole:
            fraction = domain.nearest(math.floor(domain.low) + _PLAIN_FRACTION)
            design = design.with_all_elements(knob, fraction)
    return design


def _fractions_in(value: Any) -> list[float]:
    return [number for number in elements_of(value) if isinstance(number, float) and 0 < number % 1 < 1]


def _feeds_a_rounding_quantizer(module: nn.Module, value: Any) -> bool:
    """Tell whether a knob's fraction is the width of a built-in quantizer. A learned width is no knob's."""
    fractions = torch.tensor(_fractions_in(value), dtype=torch.float32, device="cpu")
    for inner in module.modules():
        if type(inner) not in (ADC, FLMMSE) or isinstance(inner.bits, nn.Parameter):
            continue
        if isinstance(inner.bits, Tensor) and torch.isin(inner.bits.detach().to(fractions), fractions).any():
            return True
    return False


def _follows_fractions(part: BuiltPart, knob: str) -> bool:
    """Tell whether a part computes something else for a fraction than for the whole widths beside it."""
    if not _equals_a_whole_width(part, part.module, part.design, knob):
        return True
    # The design's own fraction may be too small to show, as 0.01 is where it picks some of 16 antennas.
    plain = _with_fractions_changed(part.design, knob, lambda bits: math.floor(bits) + _PLAIN_FRACTION)
    module = _module_or_none(part, plain)
    return module is not None and not _equals_a_whole_width(part, module, plain, knob)


def _equals_a_whole_width(part: BuiltPart, module: nn.Module, design: Design, knob: str) -> bool:
    output = part.output_of(module)
    roundings: tuple[Callable[[float], float], ...] = (round, _round_half_up, math.ceil, math.floor)
    for whole in dict.fromkeys(_with_fractions_changed(design, knob, rounding) for rounding in roundings):
        whole_module = _module_or_none(part, whole)
        if whole_module is not None and torch.equal(part.output_of(whole_module), output):
            return True
    return False


def _round_half_up(bits: float) -> int:
    return math.floor(bits + 0.5)


def _with_fractions_changed(design: Design, knob: str, change: Callable[[float], float]) -> Design:
    value = design.value_of(knob)
    changed = [float(change(bits)) if bits % 1 else bits for bits in elements_of(value)]
    return design._replace(**{knob: changed if isinstance(value, Vector) else changed[0]})


def _module_or_none(part: BuiltPart, design: Design) -> nn.Module | None:
    """A function need not take a value that its knob does not list."""
    try:
        return part.module_for(design)
    except InputError:
        return None
