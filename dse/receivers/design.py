"""A design: the values that the base station can choose."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from dse.errors import InputError, suggestion
from dse.limits import MAX_BITS, MAX_DESIGNS
from dse.receivers.domains import NO_KNOBS, Domain, Knobs, KnobValue, Range, Vector, as_vector, mean_of
from dse.scenario import Scenario
from dse.scenario.ofdm import KNOBS

_COARSE_VALUES, _COARSE_DESIGNS = 5, 10_000  # of each range in a grid that cannot be whole, and its wanted size
_FEW_STEPS = 8  # a coarse grid keeps all of so few


class _DesignTuple(NamedTuple):
    q: float
    k: float
    antennas: int


class Design(_DesignTuple):
    """ADC bits q, equalizer bits k, active antennas B′, and the values of a receiver's `knobs`.

    It unpacks to the three numbers, and equals their plain tuple if there are no knobs. q and k may be `math.inf`.
    The value of a vector knob is given as a list, and kept as a tuple.

    Example:
        >>> design = Design(3, 3, 256, mu=8.0)
        >>> print(design, design.knobs["mu"], tuple(design))
        (3, 3, 256, mu=8.0) 8.0 (3, 3, 256)
    """

    _knobs = NO_KNOBS

    def __new__(cls, q: float, k: float, antennas: int, **knobs: Any) -> "Design":
        # Plain designs keep the tuple's own, much quicker, hashing and comparing.
        design = tuple.__new__(_WithKnobs if knobs else cls, (_bits(q), _bits(k), antennas))
        if knobs:
            design._knobs = {name: as_vector(value) for name, value in knobs.items()}
        return design

    @property
    def knobs(self) -> dict[str, Any]:
        return dict(self._knobs)

    def value_of(self, name: str) -> Any:
        """Return q, k, antennas or a knob by its name."""
        return self._asdict()[name]

    def with_all_elements(self, name: str, value: Any) -> "Design":
        """Return it with one knob changed. In a vector, each element gets the value."""
        old = self.value_of(name)
        return self._replace(**{name: [value] * len(old) if isinstance(old, Vector) else value})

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


def _bits(value: Any) -> Any:
    """Whole bits print alike, whether or not the receiver also has fractions."""
    return int(value) if type(value) is float and value.is_integer() else as_vector(value)


class _WithKnobs(Design):
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self[:] == other[:] and self._knobs == other._knobs

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self[:], frozenset(self._knobs.items())))


def paper_like(design: Design, scenario: Scenario) -> Design:
    """Return the nearest design of the paper's receiver, which has whole bits and no knobs of its own."""
    q, k = (bits if bits == math.inf else round(bits) for bits in map(mean_of, design[:2]))
    return Design(q, k, design.antennas, **{name: design._knobs[name] for name in KNOBS if scenario.ofdm})


def condensed(design: Design, names: Iterable[str]) -> Design:
    """Return it with one number for each named vector whose elements are equal. `as_design` fills them again."""
    vectors = {name: value for name in names if isinstance(value := design._asdict()[name], Vector)}
    return design._replace(**{name: vector[0] for name, vector in vectors.items() if len(set(vector)) == 1})


def design_axes(scenario: Scenario, knobs: Knobs = NO_KNOBS) -> dict[str, Domain]:
    """Return each knob's domain. Where a receiver has its own for q, k or B′, a scenario's space narrows that."""
    axes: dict[str, Domain] = {"q": scenario.space.q, "k": scenario.space.k, "antennas": scenario.active_antennas}
    for name, domain in knobs.items():
        allowed = name in Design._fields and name in scenario.space.model_fields_set and getattr(scenario.space, name)
        axes[name] = _narrowed(name, domain, allowed) if allowed else domain
    if (most := max(listed_values(axes["antennas"]))) > scenario.antennas:
        raise InputError(f"the knob 'antennas' goes up to {most}, but the array has {scenario.antennas} antennas.")
    return axes


def _narrowed(name: str, domain: Domain, allowed: Sequence[int]) -> Domain:
    """A fraction is allowed if both its whole neighbours are."""
    if isinstance(domain, Range) and (domain.size or not domain.step):
        ends = [value for value in (domain.values if domain.step else allowed) if allowed[0] <= value <= allowed[-1]]
        low, high = (max(ends[0], domain.low), min(ends[-1], domain.high)) if ends else (1, 0)
        if low < high and len(allowed) == allowed[-1] - allowed[0] + 1:
            return replace(domain, low=low, high=high)
        raise InputError(f"space.{name} must be two or more neighbouring values of the receiver's {name}: {domain}.")
    if kept := tuple(v for v in listed_values(domain) if math.floor(v) in allowed and math.ceil(v) in allowed):
        return kept
    raise InputError(f"space.{name} has none of the receiver's values for {name}: {_spelled(domain)}.")


def listed_values(domain: Domain) -> Sequence[Any]:
    return domain.values if isinstance(domain, Range) else domain


def _spelled(domain: Domain) -> str:
    return str(domain) if isinstance(domain, Range) else ", ".join(map(str, domain))


def grid_fault(scenario: Scenario, knobs: Knobs) -> str | None:
    """Say why no grid can hold every design, or return None."""
    size = 1
    for name, domain in design_axes(scenario, knobs).items():
        if isinstance(domain, Range) and not domain.step:
            return f"the knob '{name}' is continuous"
        length = domain.length(scenario.users[-1], scenario.antennas) if isinstance(domain, Range) else None
        size *= len(listed_values(domain)) ** (length or 1)
    return f"the knobs make more than {MAX_DESIGNS:,} designs" if size > MAX_DESIGNS else None


def grid_axes(scenario: Scenario, knobs: Knobs) -> dict[str, Sequence[Any]]:
    """Return one element's values for each knob: all of them, or with a `grid_fault` a few of each long range."""
    axes = design_axes(scenario, knobs)
    if not grid_fault(scenario, knobs):
        return {name: listed_values(domain) for name, domain in axes.items()}
    for count in range(_COARSE_VALUES, 1, -1):
        coarse = {name: _some_values(domain, count) for name, domain in axes.items()}
        if (size := math.prod(map(len, coarse.values()))) <= _COARSE_DESIGNS or (count <= 3 and size <= MAX_DESIGNS):
            return coarse
    raise InputError(f"with the receiver's knobs the space has {size:,} designs, above the limit of {MAX_DESIGNS:,}.")


def _some_values(domain: Domain, count: int) -> Sequence[Any]:
    if not isinstance(domain, Range) or (domain.step and len(domain.values) <= _FEW_STEPS):
        return listed_values(domain)
    return tuple(dict.fromkeys(domain.at(index / (count - 1)) for index in range(count)))


def design_space(scenario: Scenario, knobs: Knobs = NO_KNOBS, users: int | None = None) -> list[Design]:
    """Return a load's grid. With a `grid_fault` it is coarse, and the elements of a vector are all equal."""
    axes = grid_axes(scenario, knobs)
    is_whole = not grid_fault(scenario, knobs)
    vectors = {name: domain for name, domain in knobs.items() if isinstance(domain, Range) and domain.size}
    points = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    if not vectors:
        return [Design(**point) for point in points]

    def choices(name: str, point: Mapping[str, Any]) -> Iterable[Any]:
        first = point[name]
        others = (vectors[name].length(users, point["antennas"]) or 1) - 1
        return (Vector((first, *rest)) for rest in product(axes[name] if is_whole else [first], repeat=others))

    return [
        Design(**point | dict(zip(vectors, chosen, strict=True)))
        for point in points
        for chosen in product(*(choices(name, point) for name in vectors))
    ]


def as_design(value: str | Sequence[float], antennas: int, knobs: Knobs = NO_KNOBS, users: int | None = None) -> Design:
    """Read "3,3,256,mu=3", three numbers or a `Design`, and check it against the array and the receiver's knobs.

    One number stands for a vector of equal elements. For one with an element for each UE, that needs `users`.
    """
    parts: Iterable[Any] = value
    given: Mapping[str, Any] = value.knobs if isinstance(value, Design) else {}
    if isinstance(value, str):
        text = value.strip()
        is_wrapped = text[:1] + text[-1:] == "()" or re.fullmatch(r"\[[^\]]*]", text)
        head, *named = re.split(r",\s*(\w+)\s*=", text[1:-1] if is_wrapped else text)
        parts = re.split(r",(?![^[]*])", head.replace("∞", "inf"))  # not at the commas of a vector
        if 2 * len(given := dict(zip(named[::2], named[1::2], strict=True))) < len(named):
            raise InputError(f"design {value!r} names a knob twice.")
    own = {name: domain for name, domain in knobs.items() if name not in Design._fields}
    for name, part in zip(Design._fields, value if isinstance(value, Design) else (), strict=False):
        if isinstance(part, Vector) and name not in knobs:
            raise InputError(f"design {value}: {name} must be one number.")
    try:
        pairs = zip(Design._fields, parts, strict=True)
        core = {name: part if isinstance(knobs.get(name), Range) else float(part) for name, part in pairs}
        active = float(core.pop("antennas"))
    except (TypeError, ValueError):
        example = "".join(f",{name}={_first(domain)}" for name, domain in own.items())
        raise InputError(
            f"design {value!r} is not q,k,antennas, such as 3,3,256{example} or inf,4,240{example}."
        ) from None
    for name, bits in core.items():
        if name not in knobs and bits != math.inf and bits not in range(1, MAX_BITS + 1):
            raise InputError(f"design {value}: {name} must be a whole number from 1 to {MAX_BITS}, or inf.")
    if not (1 <= active <= antennas and active.is_integer()):
        raise InputError(f"design {value}: the active antennas must be a whole number from 1 to {antennas}.")
    for name in given.keys() - own.keys():
        raise InputError(f"design {value}: the receiver has no knob '{name}'.{suggestion(name, own)}")

    def checked(name: str, chosen: Any) -> Any:
        if name in core and str(chosen).strip().lower() == "inf":
            return math.inf
        domain = knobs.get(name, range(1, MAX_BITS + 1))
        length = domain.length(users, int(active)) if isinstance(domain, Range) else None
        return _knob_value(f"design {value}", name, chosen, domain, length)

    chosen = core | {name: given.get(name) for name in own}
    return Design(antennas=int(active), **{name: checked(name, one) for name, one in chosen.items()})


def _first(domain: Domain) -> KnobValue:
    return domain.low if isinstance(domain, Range) else domain[0]


def _knob_value(where: str, name: str, given: Any, values: Domain, length: int | None) -> KnobValue:
    """As with q and k, a number need not be among the listed values that a study explores."""
    if given is None:
        if isinstance(values, Range) or len(values) > 1:
            raise InputError(f"{where} needs a value for the knob '{name}', such as {name}={_first(values)}.")
        return values[0]
    if isinstance(values, Range):
        try:
            return values.read(given, length)
        except (TypeError, ValueError):
            wanted = f": one number, or {length} as in [1 2 3]" * bool(length)
            raise InputError(f"{where}: {name} cannot be {given}. Its values are {values}{wanted}.") from None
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
    raise InputError(f"{where}: {name} cannot be {given}. Its values are {_spelled(values)}.")
