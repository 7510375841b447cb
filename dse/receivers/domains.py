"""The values that a knob may take: a list, or a `Range`."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from statistics import fmean
from types import MappingProxyType
from typing import Any, Literal

from dse.errors import InputError
from dse.limits import MAX_ANTENNAS, MAX_DESIGNS

_DIGITS = 5  # of a continuous value that a search or a descent proposes, so that users can type it again
_STEP_DIGITS = 12  # of a stepped value, counted from the step's first
_STEP_TOLERANCE = 1e-6  # of a step: a number this near to a value is that value
_END_TOLERANCE = 1e-12  # relative: a number this near to an end of a continuous range is that end
_LONGEST_LABEL = 10


class Vector(tuple[float, ...]):
    """A knob's values for each UE, antenna or other element. It prints as `[3 3 2]`, which is one cell of a table."""

    def __str__(self) -> str:
        return f"[{' '.join(map(str, self))}]"

    __repr__ = __str__


KnobValue = int | float | str | Vector


def as_vector(value: Any) -> Any:
    """Return a list, a tuple or an array as a `Vector`, and anything else unchanged."""
    if getattr(value, "ndim", 0) == 1:
        value = value.tolist()
    return Vector(value) if type(value) in (list, tuple) else value


def elements_of(value: Any) -> tuple[Any, ...]:
    """Return a vector's elements, or the one value of any other knob."""
    return value if isinstance(value, Vector) else (value,)


def mean_of(value: Any) -> Any:
    """Return a vector's mean, and anything else unchanged."""
    return fmean(value) if isinstance(value, Vector) else value


def brief(value: KnobValue) -> str:
    """Return a value for a label, where a long vector or five digits have no room."""
    if isinstance(value, Vector) and len(str(value)) > _LONGEST_LABEL:
        return f"mean {fmean(value):.3g}"
    if isinstance(value, float):
        return str(float(f"{value:.3g}"))
    return str(value)


@dataclass(frozen=True)
class Range:
    """A knob's domain: the numbers from `low` to `high`, both included.

    Args:
        step: Between its values. Without one it is continuous. Whole `low` and `step` give whole numbers.
        log: Search it on a logarithmic scale. With a `step`, that must be 1.
        size: Makes it a vector with so many elements, or one for each served UE or each active antenna. A receiver's
            functions get a vector as a float32 tensor.

    Example:
        >>> Range(1, 2, step=0.25).values
        (1.0, 1.25, 1.5, 1.75, 2.0)
        >>> print(Range(1, 6, step=1, size="users"))
        1..6 in steps of 1, for each of the users
    """

    low: int | float
    high: int | float
    _: KW_ONLY
    step: int | float | None = None
    log: bool = False
    size: int | Literal["users", "antennas"] | None = None

    def __post_init__(self) -> None:
        self._store_plain_number("low")
        self._store_plain_number("high")
        if self.step is not None:
            self._store_plain_number("step")
        if not self.low < self.high:
            raise InputError(f"a Range's low must be below its high, not {self.low} and {self.high}.")
        self._check_step()
        self._check_scale()
        self._check_size()

    def _store_plain_number(self, name: str) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"a Range's {name} must be a finite number, not {value!r}.")
        object.__setattr__(self, name, int(value) if isinstance(value, Integral) else float(value))

    def _check_step(self) -> None:
        if self.step is None:
            return
        steps = (self.high - self.low) / self.step if self.step > 0 else 0
        if not 1 <= round(steps) < MAX_DESIGNS or not math.isclose(steps, round(steps)):
            raise InputError(f"a Range's step must lead from {self.low} to {self.high}, and {self.step} does not.")

    def _check_scale(self) -> None:
        allows_log = self.low > 0 and (self.step is None or (self.step == 1 and self.is_whole))
        if self.log and not allows_log:
            raise InputError("a Range with log=True must start above 0, and be continuous or of all whole numbers.")

    def _check_size(self) -> None:
        is_count = type(self.size) is int and 0 < self.size <= MAX_ANTENNAS
        if not is_count and self.size not in (None, "users", "antennas"):
            raise InputError(f"a Range's size is 'users', 'antennas' or from 1 to {MAX_ANTENNAS}, not {self.size!r}.")

    def __str__(self) -> str:
        text = f"{self.low}..{self.high}"
        text += f" in steps of {self.step}" if self.step else ", continuous"
        if self.log:
            text += ", logarithmic"
        if isinstance(self.size, str):
            text += f", for each of the {self.size}"
        elif self.size:
            text += f", {self.size} of them"
        return text

    @property
    def is_whole(self) -> bool:
        """Whether its values are of type `int`."""
        return type(self.low) is int and type(self.step) is int

    @property
    def steps(self) -> int:
        """The number of steps from `low` to `high`."""
        if not self.step:
            raise InputError(f"the range {self} has no list of values.")
        return round((self.high - self.low) / self.step)

    @property
    def values(self) -> tuple[float, ...]:
        """All that one element of a stepped range may be."""
        return tuple(self._value_after(steps) for steps in range(self.steps + 1))

    def steps_to(self, number: float) -> int:
        """Return how many steps lead from `low` to the value that is nearest to a number."""
        assert self.step
        return round((self._clipped(number) - self.low) / self.step)

    def _value_after(self, steps: int) -> float:
        """Rounding makes three steps of 0.1 print as 0.3. It may put a value such as 1/3 just outside the ends."""
        assert self.step
        value = self.low + self.step * steps
        if self.is_whole:
            return value
        return round(float(value), _STEP_DIGITS - int(math.log10(self.step)))

    def _clipped(self, number: float) -> float:
        return min(max(number, self.low), self.high)

    def length(self, users: int | None, antennas: int) -> int | None:
        """Return a vector's number of elements. It is None for one number, or if it depends on unknown `users`."""
        if self.size == "users":
            return users
        if self.size == "antennas":
            return antennas
        return self.size

    def nearest(self, number: float) -> float:
        """Return the nearest value. That of a continuous range has only the digits that matter over its span."""
        if self.step:
            return self._value_after(self.steps_to(number))
        magnitude = max(-self.low, self.high)
        shared_digits = max(0, int(math.log10(magnitude / (self.high - self.low))))
        rounded = float(f"{number:.{_DIGITS + shared_digits}g}")
        return float(self._clipped(rounded))

    def at(self, share: float) -> float:
        """Return the value at a share of the way, on its own scale."""
        if self.log:
            return self.nearest(self.low * (self.high / self.low) ** share)
        return self.nearest(self.low + (self.high - self.low) * share)

    def share(self, number: float) -> float:
        """Return the share of the way at which a number lies, on its own scale."""
        if self.log:
            return math.log(number / self.low) / math.log(self.high / self.low)
        return (number - self.low) / (self.high - self.low)

    def read(self, given: Any, length: int | None) -> float | Vector:
        """Return text or numbers as its value, or raise a ValueError. One number fills a vector of known length."""
        numbers = [self._value_meant_by(number) for number in _numbers_in(given)]
        if not self.size:
            (number,) = numbers
            return number
        if len(numbers) == 1:
            return Vector(numbers * (length or 1))
        if length and len(numbers) != length:
            raise ValueError(f"{len(numbers)} numbers are not {length}")
        return Vector(numbers)

    def _value_meant_by(self, number: float) -> float:
        if self.step:
            value = self.nearest(number)
            is_near = abs(value - number) <= _STEP_TOLERANCE * self.step
        else:
            value = float(self._clipped(number))
            is_near = math.isclose(value, number, rel_tol=_END_TOLERANCE)
        if not is_near:
            raise ValueError(f"{number} is no value of {self}")
        return value


def _numbers_in(given: Any) -> list[float]:
    """Read one number, several, or text such as "[3, 3 2]"."""
    if isinstance(given, str):
        inside = given.strip().removeprefix("[").removesuffix("]").strip()
        given = re.split(r"[\s,]+", inside)
    items = given if isinstance(given, Iterable) else [given]
    return [float(item) for item in items]


Domain = Sequence[KnobValue] | Range
Knobs = Mapping[str, Domain]  # a receiver's knobs, each with its domain
NO_KNOBS: Mapping[str, Any] = MappingProxyType({})
