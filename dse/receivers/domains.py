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
    return fmean(value) if isinstance(value, Vector) else value


def brief(value: KnobValue) -> str:
    """Return a value for a label, where a long vector or five digits have no room."""
    if isinstance(value, Vector):
        return str(value) if len(str(value)) <= 10 else f"mean {fmean(value):.3g}"
    return str(float(f"{value:.3g}")) if isinstance(value, float) else str(value)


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
        for name in ("low", "high", *["step"] * (self.step is not None)):
            value = getattr(self, name)
            if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"a Range's {name} must be a finite number, not {value!r}.")
            object.__setattr__(self, name, int(value) if isinstance(value, Integral) else float(value))
        if not self.low < self.high:
            raise InputError(f"a Range's low must be below its high, not {self.low} and {self.high}.")
        if self.step is not None:
            steps = (self.high - self.low) / self.step if self.step > 0 else 0
            if not 1 <= round(steps) < MAX_DESIGNS or not math.isclose(steps, round(steps)):
                raise InputError(f"a Range's step must lead from {self.low} to {self.high}, and {self.step} does not.")
        if self.log and (self.low <= 0 or not (self.step is None or (self.step == 1 and self.is_whole))):
            raise InputError("a Range with log=True must start above 0, and be continuous or of all whole numbers.")
        if self.size not in (None, "users", "antennas") and not (
            type(self.size) is int and 0 < self.size <= MAX_ANTENNAS
        ):
            raise InputError(f"a Range's size is 'users', 'antennas' or from 1 to {MAX_ANTENNAS}, not {self.size!r}.")

    def __str__(self) -> str:
        steps = f" in steps of {self.step}" if self.step else ", continuous"
        size = f", for each of the {self.size}" if isinstance(self.size, str) else f", {self.size} of them"
        return f"{self.low}..{self.high}{steps}{', logarithmic' * self.log}{size * bool(self.size)}"

    @property
    def is_whole(self) -> bool:
        return type(self.low) is int and type(self.step) is int

    @property
    def values(self) -> tuple[float, ...]:
        """All that one element of a stepped range may be."""
        if not self.step:
            raise InputError(f"the range {self} has no list of values.")
        count = round((self.high - self.low) / self.step) + 1
        return tuple(self.nearest(self.low + index * self.step) for index in range(count))

    def length(self, users: int | None, antennas: int) -> int | None:
        return {"users": users, "antennas": antennas}[self.size] if isinstance(self.size, str) else self.size

    def nearest(self, number: float) -> float:
        if not self.step:
            digits = _DIGITS + max(0, int(math.log10(max(-self.low, self.high) / (self.high - self.low))))
            return float(min(max(float(f"{number:.{digits}g}"), self.low), self.high))
        stepped = self.low + self.step * round((min(max(number, self.low), self.high) - self.low) / self.step)
        return stepped if self.is_whole else round(float(stepped), 12 - int(math.log10(self.step)))

    def at(self, share: float) -> float:
        """Return the value at a share of the way, on its own scale."""
        low = self.low
        high = self.high
        return self.nearest(low * (high / low) ** share if self.log else low + (high - low) * share)

    def share(self, number: float) -> float:
        low = self.low
        high = self.high
        return math.log(number / low) / math.log(high / low) if self.log else (number - low) / (high - low)

    def read(self, given: Any, length: int | None) -> float | Vector:
        """Return text or numbers as its value, or raise a ValueError. One number fills a vector of known length."""
        if isinstance(given, str):
            given = re.split(r"[\s,]+", given.strip().removeprefix("[").removesuffix("]").strip())
        numbers = [float(item) for item in (given if isinstance(given, Iterable) else [given])]
        if not all(self.low <= number <= self.high for number in numbers):
            raise ValueError
        if self.step:
            numbers, typed = [self.nearest(number) for number in numbers], numbers
            if any(abs(number - other) > 1e-6 * self.step for number, other in zip(numbers, typed, strict=True)):
                raise ValueError
        if not self.size:
            (number,) = numbers
            return number
        if length and len(numbers) not in (1, length):
            raise ValueError
        return Vector(numbers * (length or 1) if len(numbers) == 1 else numbers)


Domain = Sequence[KnobValue] | Range
Knobs = Mapping[str, Domain]  # a receiver's knobs, each with its domain
NO_KNOBS: Mapping[str, Any] = MappingProxyType({})
