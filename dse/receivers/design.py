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
from dse.receivers.resolutions import is_width
from dse.scenario import Scenario
from dse.scenario.ofdm import FFT_WORD, KNOBS, has_fixed_fft

# A grid that cannot be whole is coarse.
_COARSE_VALUES = 5  # of each range, at most
_FEW_COARSE_VALUES = 3  # fewer are taken only to stay within `MAX_DESIGNS`
_COARSE_DESIGNS = 10_000  # the size that it aims at
_FEW_STEPS = 8  # a coarse grid keeps all of so few
_WHOLE_BITS = range(1, MAX_BITS + 1)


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
        return getattr(self, name) if name in self._fields else self._knobs[name]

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
        parts = [str(value) for value in self]
        parts += [f"{name}={value}" for name, value in self._knobs.items()]
        return f"({', '.join(parts)})"

    def __repr__(self) -> str:
        parts = [f"{name}={value!r}" for name, value in self._asdict().items()]
        return f"Design({', '.join(parts)})"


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
    q = _whole_bits(design.q)
    k = _whole_bits(design.k)
    of_waveform = {name: design._knobs[name] for name in KNOBS if scenario.ofdm and name in design._knobs}
    if has_fixed_fft(scenario) and FFT_WORD in design._knobs:
        of_waveform[FFT_WORD] = design._knobs[FFT_WORD]
    return Design(q, k, design.antennas, **of_waveform)


def _whole_bits(bits: float | Vector) -> float:
    mean = mean_of(bits)
    return math.inf if mean == math.inf else round(mean)


def condensed(design: Design, names: Iterable[str]) -> Design:
    """Return it with one number for each named vector whose elements are equal. `as_design` fills them again."""
    numbers_by_name = {}
    for name in names:
        value = design.value_of(name)
        if isinstance(value, Vector) and len(set(value)) == 1:
            numbers_by_name[name] = value[0]
    return design._replace(**numbers_by_name)


def design_axes(scenario: Scenario, knobs: Knobs = NO_KNOBS) -> dict[str, Domain]:
    """Return each knob's domain. Where a receiver has its own for q, k or B′, a scenario's space narrows that."""
    space = scenario.space
    axes: dict[str, Domain] = {"q": space.q, "k": space.k, "antennas": scenario.active_antennas}
    for name, domain in knobs.items():
        is_in_space = name in Design._fields and name in space.model_fields_set
        allowed = getattr(space, name) if is_in_space else None
        axes[name] = _narrowed(name, domain, allowed) if allowed else domain
    most = max(listed_values(axes["antennas"]))
    if most > scenario.antennas:
        raise InputError(f"the knob 'antennas' goes up to {most}, but the array has {scenario.antennas} antennas.")
    return axes


def _narrowed(name: str, domain: Domain, allowed: Sequence[int]) -> Domain:
    """A fraction is allowed if both its whole neighbours are."""
    if isinstance(domain, Range) and (domain.size or not domain.step):
        return _narrowed_range(name, domain, allowed)
    kept = [value for value in listed_values(domain) if math.floor(value) in allowed and math.ceil(value) in allowed]
    if not kept:
        raise InputError(f"space.{name} has none of the receiver's values for {name}: {_spelled(domain)}.")
    return tuple(kept)


def _narrowed_range(name: str, domain: Range, allowed: Sequence[int]) -> Range:
    """A vector or a continuum must stay a `Range`, so the allowed values may have no gap."""
    has_gaps = len(allowed) != allowed[-1] - allowed[0] + 1
    candidates = domain.values if domain.step else allowed
    inside = [value for value in candidates if allowed[0] <= value <= allowed[-1]]
    if inside and not has_gaps:
        low = max(inside[0], domain.low)
        high = min(inside[-1], domain.high)
        if low < high:
            return replace(domain, low=low, high=high)
    raise InputError(f"space.{name} must be two or more neighbouring values of the receiver's {name}: {domain}.")


def listed_values(domain: Domain) -> Sequence[Any]:
    """Return all values of a list, or of one element of a stepped range."""
    return domain.values if isinstance(domain, Range) else domain


def _spelled(domain: Domain) -> str:
    return str(domain) if isinstance(domain, Range) else ", ".join(map(str, domain))


def _length(domain: Domain, users: int | None, antennas: int) -> int | None:
    """Return a vector's number of elements, or None."""
    return domain.length(users, antennas) if isinstance(domain, Range) else None


def grid_fault(scenario: Scenario, knobs: Knobs) -> str | None:
    """Say why no grid can hold every design, or return None."""
    size = 1
    for name, domain in design_axes(scenario, knobs).items():
        if isinstance(domain, Range) and not domain.step:
            return f"the knob '{name}' is continuous"
        elements = _length(domain, scenario.users[-1], scenario.antennas) or 1
        size *= len(listed_values(domain)) ** elements
    return f"the knobs make more than {MAX_DESIGNS:,} designs" if size > MAX_DESIGNS else None


def grid_axes(scenario: Scenario, knobs: Knobs) -> dict[str, Sequence[Any]]:
    """Return one element's values for each knob: all of them, or with a `grid_fault` a few of each long range."""
    axes = design_axes(scenario, knobs)
    if not grid_fault(scenario, knobs):
        return {name: listed_values(domain) for name, domain in axes.items()}
    for count in range(_COARSE_VALUES, 1, -1):
        coarse = {name: _some_values(domain, count) for name, domain in axes.items()}
        size = math.prod(map(len, coarse.values()))
        if size <= (_COARSE_DESIGNS if count > _FEW_COARSE_VALUES else MAX_DESIGNS):
            return coarse
    raise InputError(f"with the receiver's knobs the space has {size:,} designs, above the limit of {MAX_DESIGNS:,}.")


def _some_values(domain: Domain, count: int) -> Sequence[Any]:
    if not isinstance(domain, Range) or (domain.step and len(domain.values) <= _FEW_STEPS):
        return listed_values(domain)
    spread = [domain.at(index / (count - 1)) for index in range(count)]
    return tuple(dict.fromkeys(spread))


def design_space(scenario: Scenario, knobs: Knobs = NO_KNOBS, users: int | None = None) -> list[Design]:
    """Return a load's grid. With a `grid_fault` it is coarse, and the elements of a vector are all equal."""
    axes = grid_axes(scenario, knobs)
    points = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    vectors = [name for name, domain in knobs.items() if isinstance(domain, Range) and domain.size]
    if not vectors:
        return [Design(**point) for point in points]
    is_coarse = grid_fault(scenario, knobs) is not None

    def vectors_from(point: Mapping[str, Any], name: str) -> list[Vector]:
        """Return a knob's vectors whose first element is the point's."""
        first = point[name]
        length = _length(knobs[name], users, point["antennas"]) or 1
        later_values = [first] if is_coarse else axes[name]
        return [Vector((first, *later)) for later in product(later_values, repeat=length - 1)]

    designs = []
    for point in points:
        choices = [vectors_from(point, name) for name in vectors]
        for chosen in product(*choices):
            point.update(zip(vectors, chosen, strict=True))
            designs.append(Design(**point))
    return designs


def as_design(value: str | Sequence[float], antennas: int, knobs: Knobs = NO_KNOBS, users: int | None = None) -> Design:
    """Read "3,3,256,mu=3", three numbers or a `Design`, and check it against the array and the receiver's knobs.

    One number stands for a vector of equal elements. For one with an element for each UE, that needs `users`.
    With OFDM it may name `fft_word` or leave it out, whatever the knobs are. The `Assembly` checks that.
    """
    where = f"design {value}"
    given = _split(value, knobs)
    knobs = _with_optional_word(knobs, is_named=FFT_WORD in given.named)
    own_knobs = {name: domain for name, domain in knobs.items() if name not in Design._fields}
    try:
        widths, active = _widths_and_antennas(given.leading, knobs)
    except (TypeError, ValueError):
        example = "".join(f",{name}={_first(domain)}" for name, domain in own_knobs.items())
        raise InputError(
            f"design {value!r} is not q,k,antennas, such as 3,3,256{example} or inf,4,240{example}."
        ) from None
    for name, bits in widths.items():
        if name not in knobs and bits != math.inf and bits not in _WHOLE_BITS:
            raise InputError(f"{where}: {name} must be a whole number from 1 to {MAX_BITS}, or inf.")
    if not (1 <= active <= antennas and active.is_integer()):
        raise InputError(f"{where}: the active antennas must be a whole number from 1 to {antennas}.")
    unknown = [name for name in given.named if name not in own_knobs]
    if unknown:
        raise InputError(f"{where}: the receiver has no knob '{unknown[0]}'.{suggestion(unknown[0], own_knobs)}")

    def checked(name: str, chosen: Any) -> Any:
        if name in widths and str(chosen).strip().lower() == "inf":
            return math.inf
        domain = knobs.get(name, _WHOLE_BITS)
        return _knob_value(where, name, chosen, domain, _length(domain, users, int(active)))

    unchecked = widths | {name: given.named.get(name) for name in own_knobs}
    return Design(antennas=int(active), **{name: checked(name, chosen) for name, chosen in unchecked.items()})


def _with_optional_word(knobs: Knobs, *, is_named: bool) -> Knobs:
    """Return OFDM's knobs with `fft_word` among them just if a design names it."""
    if not all(name in knobs for name in KNOBS):
        return knobs
    if not is_named:
        return {name: domain for name, domain in knobs.items() if name != FFT_WORD}
    if FFT_WORD in knobs:
        return knobs
    of_waveform = {name: knobs[name] for name in KNOBS}
    return {**of_waveform, FFT_WORD: tuple(_WHOLE_BITS), **knobs}


class _Given(NamedTuple):
    """A design's values as they were given, as text or as numbers."""

    leading: Iterable[Any]  # q, k and antennas
    named: Mapping[str, Any]


def _split(value: str | Sequence[float], knobs: Knobs) -> _Given:
    if isinstance(value, str):
        return _split_text(value)
    if not isinstance(value, Design):
        return _Given(value, {})
    for name in Design._fields:
        if isinstance(value.value_of(name), Vector) and name not in knobs:
            raise InputError(f"design {value}: {name} must be one number.")
    return _Given(value, value.knobs)


def _split_text(value: str) -> _Given:
    text = value.strip()
    is_in_parentheses = text.startswith("(") and text.endswith(")")
    is_one_list = re.fullmatch(r"\[[^\]]*]", text)
    if is_in_parentheses or is_one_list:
        text = text[1:-1]
    head, *names_and_values = re.split(r",\s*(\w+)\s*=", text)
    names = names_and_values[::2]
    if len(set(names)) < len(names):
        raise InputError(f"design {value!r} names a knob twice.")
    leading = re.split(r",(?![^[]*])", head.replace("∞", "inf"))  # not at the commas of a vector
    return _Given(leading, dict(zip(names, names_and_values[1::2], strict=True)))


def _widths_and_antennas(leading: Iterable[Any], knobs: Knobs) -> tuple[dict[str, Any], float]:
    """Return q and k by name, and B′. A width whose knob is a `Range` stays as given, since it may be a vector."""
    q, k, antennas = leading
    widths = {"q": q, "k": k}
    for name, bits in widths.items():
        if not isinstance(knobs.get(name), Range):
            widths[name] = float(bits)
    return widths, float(antennas)


def _first(domain: Domain) -> KnobValue:
    return domain.low if isinstance(domain, Range) else domain[0]


def _knob_value(where: str, name: str, given: Any, domain: Domain, length: int | None) -> KnobValue:
    """Return the value that `given` stands for. A knob with only one may be left out, as None."""
    if given is None:
        if isinstance(domain, Range) or len(domain) > 1:
            raise InputError(f"{where} needs a value for the knob '{name}', such as {name}={_first(domain)}.")
        return domain[0]
    try:
        return domain.read(given, length) if isinstance(domain, Range) else _read_listed(name, given, domain)
    except (TypeError, ValueError):
        wanted = f": one number, or {length} as in [1 2 3]" if length else ""
        raise InputError(f"{where}: {name} cannot be {given}. Its values are {_spelled(domain)}{wanted}.") from None


def _read_listed(name: str, given: Any, values: Sequence[KnobValue]) -> KnobValue:
    """As with q and k, a number need not be among the listed values that a study explores. It must be of their kind."""
    for value in values:
        if str(value) in (str(given), str(given).strip()):
            return value
    number = float(given)
    if number in values:
        return values[values.index(number)]
    if number == math.inf and is_width(name):
        return number
    are_whole = all(type(value) is int for value in values)
    are_numbers = all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values)
    if are_whole and number.is_integer():
        return int(number)
    if are_numbers and not are_whole and math.isfinite(number):
        return number
    raise ValueError(f"{given} is of another kind than the listed values")
