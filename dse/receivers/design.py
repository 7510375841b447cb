"""A design: the values that the base station can choose."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from types import MappingProxyType
from typing import Any, NamedTuple

from dse.errors import InputError, suggestion
from dse.limits import MAX_BITS, MAX_DESIGNS
from dse.scenario import Scenario

KnobValue = int | float | str
Knobs = Mapping[str, Sequence[KnobValue]]  # a receiver's knobs, each with its values
NO_KNOBS: Mapping[str, Any] = MappingProxyType({})


class _DesignTuple(NamedTuple):
    q: float
    k: float
    antennas: int


class Design(_DesignTuple):
    """ADC bits q, equalizer bits k, active antennas B′, and the values of a receiver's `knobs`.

    It unpacks to the three numbers, and equals their plain tuple if there are no knobs. q and k may be `math.inf`.

    Example:
        >>> design = Design(3, 3, 256, mu=8.0)
        >>> print(design, design.knobs["mu"], tuple(design))
        (3, 3, 256, mu=8.0) 8.0 (3, 3, 256)
    """

    _knobs = NO_KNOBS

    def __new__(cls, q: float, k: float, antennas: int, **knobs: Any) -> "Design":
        # Plain designs keep the tuple's own, much quicker, hashing and comparing.
        design = tuple.__new__(_WithKnobs if knobs else cls, (q, k, antennas))
        if knobs:
            design._knobs = knobs
        return design

    @property
    def knobs(self) -> dict[str, KnobValue]:
        return dict(self._knobs)

    def _asdict(self) -> dict[str, Any]:
        return {"q": self.q, "k": self.k, "antennas": self.antennas, **self._knobs}

    def _replace(self, **changes: Any) -> "Design":
        if unknown := changes.keys() - self._asdict().keys():
            raise ValueError(f"design {self} has no {', '.join(sorted(unknown))}")
        return Design(**self._asdict() | changes)

    def __str__(self) -> str:
        return f"({', '.join([*map(str, self), *(f'{name}={value}' for name, value in self._knobs.items())])})"

    def __repr__(self) -> str:
        return f"Design({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


class _WithKnobs(Design):
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self[:] == other[:] and self._knobs == other._knobs

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self[:], frozenset(self._knobs.items())))


def design_axes(scenario: Scenario, knobs: Knobs = NO_KNOBS) -> dict[str, Sequence[Any]]:
    return {"q": scenario.space.q, "k": scenario.space.k, "antennas": scenario.active_antennas, **knobs}


def design_space(scenario: Scenario, knobs: Knobs = NO_KNOBS) -> list[Design]:
    axes = design_axes(scenario, knobs)
    if (size := math.prod(map(len, axes.values()))) > MAX_DESIGNS:
        raise InputError(
            f"with the receiver's knobs the space has {size:,} designs, above the limit of {MAX_DESIGNS:,}."
        )
    return [Design(**dict(zip(axes, values, strict=True))) for values in product(*axes.values())]


def as_design(value: str | Sequence[float], antennas: int, knobs: Knobs = NO_KNOBS) -> Design:
    """Read "3,3,256,mu=3", three numbers or a `Design`, and check it against the array and the receiver's knobs."""
    parts: Iterable[Any] = value
    given: Mapping[str, Any] = value.knobs if isinstance(value, Design) else {}
    if isinstance(value, str):
        text = value.strip()
        head, *named = re.split(r",\s*(\w+)\s*=", text[1:-1] if text[:1] + text[-1:] in ("()", "[]") else text)
        parts, given = head.replace("∞", "inf").split(","), dict(zip(named[::2], named[1::2], strict=True))
        if 2 * len(given) < len(named):
            raise InputError(f"design {value!r} names a knob twice.")
    try:
        q, k, active = (float(part) for part in parts)
    except (TypeError, ValueError):
        example = "".join(f",{name}={values[0]}" for name, values in knobs.items())
        raise InputError(
            f"design {value!r} is not q,k,antennas, such as 3,3,256{example} or inf,4,240{example}."
        ) from None
    for name, bits in (("q", q), ("k", k)):
        if bits != math.inf and bits not in range(1, MAX_BITS + 1):
            raise InputError(f"design {value}: {name} must be a whole number from 1 to {MAX_BITS}, or inf.")
    if not (1 <= active <= antennas and active.is_integer()):
        raise InputError(f"design {value}: the active antennas must be a whole number from 1 to {antennas}.")
    for name in given.keys() - knobs.keys():
        raise InputError(f"design {value}: the receiver has no knob '{name}'.{suggestion(name, knobs)}")
    chosen = {name: _knob_value(f"design {value}", name, given.get(name), values) for name, values in knobs.items()}
    return Design(q if q == math.inf else int(q), k if k == math.inf else int(k), int(active), **chosen)


def _knob_value(where: str, name: str, given: Any, values: Sequence[KnobValue]) -> KnobValue:
    """As with q and k, a number need not be among the values that a study explores."""
    if given is None and len(values) == 1:
        return values[0]
    listed = ", ".join(map(str, values))
    if given is None:
        raise InputError(f"{where} needs a value for the knob '{name}', such as {name}={values[0]}.")
    for value in values:
        if str(given) == str(value) or str(given).strip() == str(value):
            return value
    try:
        number = float(given)
    except (TypeError, ValueError):
        number = math.nan
    if number in values:
        return values[values.index(number)]
    if name == "fft_bits" and number == math.inf:
        return number
    if math.isfinite(number) and all(type(value) is int for value in values):
        if number.is_integer():
            return int(number)
    elif math.isfinite(number) and all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values):
        return number
    raise InputError(f"{where}: {name} cannot be {given}. Its values are {listed}.")
