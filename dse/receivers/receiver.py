"""`Receiver`: what a study explores."""

import copy
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from dse.errors import InputError, suggestion
from dse.limits import MAX_ANTENNAS, MAX_BITS
from dse.receivers.design import Design
from dse.receivers.domains import Domain, Range
from dse.receivers.results import RESERVED_COLUMNS, power_column
from dse.scenario.ofdm import FFT_WORD, KNOBS

Function = Callable[..., Any]
PARTS = ("estimator", "equalizer", "adc")
STAGES = ("analog", "digital")
_GIVEN_NAMES = (*Design._fields, "users", "scenario")
POWER_MODEL = "power_model"  # given too, unless a knob or a default already has that name


@dataclass(frozen=True, eq=False)
class Receiver:
    """A receiver's knobs, its modules and its power. Whatever is not given is the scenario's.

    Each function names what it depends on as parameters: `q`, `k`, `antennas`, the knobs, `users` or `scenario`,
    and with OFDM `fft_bits`, `group` and `fft_word`, which is infinite for an exact FFT.
    Designs that agree in those share the module, and all that is computed with it.

    Args:
        name: For titles and folders.
        knobs: What to explore, each as a `Range` or a list of numbers or words. One named q, k or antennas
            replaces the scenario's default values, and the scenario's own space narrows it.
        estimator: Returns a module (LS estimate [..., B′, U], E0) -> estimate.
        equalizer: Returns a module (estimate [..., B′, U], N0) -> matrix [..., U, B′].
        adc: Returns a module (samples [..., B′, T], variance [...]) -> samples.
        detector: In the equalizer's place, returns a module (samples, estimate, N0) -> LLRs [..., U, T, bits].
        analog, digital: Return a stage or a list of stages, before and behind the ADCs. A stage is a
            `dse.nn.Combiner`, or a module (samples [..., ports, time], variance [...]) -> samples.
        uplink: In place of all those, returns the whole chain: a module that is called as `dse.nn.Uplink` is.
        power: Functions that return watts. They add to the scenario's model; "adc" and "equalizer" replace its parts.
            One with the parameter `power_model` gets that model, as a `dse.nn.PowerModel`.

    Example:
        >>> from dse.nn import ADC
        >>> Receiver("back-off", knobs={"loading": [0.7, 1.0]}, adc=lambda q, loading: ADC(q, loading=loading))
        Receiver(name='back-off', knobs={'loading': (0.7, 1.0)})
    """

    name: str
    _: KW_ONLY
    knobs: Mapping[str, Any] = field(default_factory=dict)
    estimator: Function | None = field(default=None, repr=False)
    equalizer: Function | None = field(default=None, repr=False)
    adc: Function | None = field(default=None, repr=False)
    uplink: Function | None = field(default=None, repr=False)
    power: Mapping[str, Function] = field(default_factory=dict, repr=False)
    detector: Function | None = field(default=None, repr=False)
    analog: Function | None = field(default=None, repr=False)
    digital: Function | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip() and len(self.name) <= 200):
            raise InputError(f"a receiver's name is text of 1 to 200 characters, not {self.name!r}.")
        try:
            knobs = {name: _domain(name, values) for name, values in _named("knobs", self.knobs).items()}
            object.__setattr__(self, "knobs", knobs)
            object.__setattr__(self, "power", _named("power", self.power))
            self._check_parts()
            self._check_names()
        except InputError as error:
            raise InputError(f"receiver '{self.name}': {error}") from None

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the three functions that make its chain, unless that is whole."""
        return ("estimator", "detector", "adc") if self.detector else PARTS

    @property
    def functions(self) -> list[Function]:
        """All that it has, for modules and for power."""
        of_modules = [getattr(self, part) for part in (*self.parts, *STAGES, "uplink")]
        return [*filter(None, of_modules), *self.power.values()]

    def _check_parts(self) -> None:
        if self.detector and self.equalizer:
            raise InputError("a detector takes the equalizer's place, so give one of them.")
        for part in (*self.parts, *STAGES):
            if self.uplink and getattr(self, part):
                raise InputError(f"uplink is the whole chain, so it cannot be combined with {part}.")

    def _check_names(self) -> None:
        taken = {*RESERVED_COLUMNS, *_GIVEN_NAMES, *map(power_column, self.power)}
        for name, domain in self.knobs.items():
            if name in Design._fields:
                _check_resolution(name, domain)
            elif name in taken or not name.isidentifier() or name == "cls":
                raise InputError(f"'{name}' cannot name a knob: it must be a free parameter name.")
        if "eq" in self.power:
            raise InputError("the equalizer's power is named 'equalizer', not 'eq'.")
        unused = self.knobs.keys() - self._named_parameters() - {*Design._fields}
        if unused:
            raise InputError(f"no function has the knob '{min(unused)}' as a parameter, so it would change nothing.")

    def _named_parameters(self) -> set[str]:
        named: set[str] = set()
        for part in (*self.parts, *STAGES, "uplink"):
            function = getattr(self, part)
            if function is not None:
                named.update(parameters(function, self.knobs, part))
        for part, function in self.power.items():
            named.update(parameters(function, self.knobs, f"power['{part}']"))
        return named


def with_waveform(receiver: Receiver, knobs: Mapping[str, Any]) -> Receiver:
    """Return the receiver with the knobs that a scenario's waveform adds, which its functions need not name."""
    taken = receiver.knobs.keys() & knobs
    if taken:
        raise InputError(
            f"receiver '{receiver.name}': with OFDM, '{min(taken)}' is set in the scenario's space. Rename the knob."
        )
    missing = receiver._named_parameters().intersection([*KNOBS, FFT_WORD]).difference(receiver.knobs)
    if missing and not knobs:
        raise InputError(f"receiver '{receiver.name}' asks for '{min(missing)}', which only a scenario with OFDM has.")
    if not knobs:
        return receiver
    extended = copy.copy(receiver)  # `replace` would refuse knobs that no function names
    object.__setattr__(extended, "knobs", {**knobs, **receiver.knobs})
    return extended


def label_of(receiver: Receiver, part: str, design: Design) -> str:
    if part in STAGES:
        part += " stage"
    return f"the {part} of receiver '{receiver.name}' for design {design}"


def parameters(function: Any, knobs: Iterable[str], label: str = "a function") -> tuple[str, ...]:
    """Return the names that `function` is called with. Other parameters must have defaults."""
    if hasattr(function, "state_dict") and not isinstance(function, type):
        raise InputError(f"{label} must be a function that returns a module: write {label}=lambda: module.")
    if not callable(function):
        raise InputError(f"{label} must be a function, not {type(function).__name__}.")
    known = (*_GIVEN_NAMES, *knobs)
    names = []
    inherits_module_init = isinstance(function, type) and function.__init__.__module__.startswith("torch.")  # type: ignore[misc]
    try:
        signature = inspect.signature(function)
    except ValueError:
        raise InputError(f"cannot tell the parameters of {label}. Wrap it in a lambda.") from None
    for name, parameter in signature.parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) and inherits_module_init:
            continue
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise InputError(f"{label} must name each thing that it depends on, which '{parameter}' does not.")
        is_required = parameter.default is parameter.empty
        if name in known or (is_required and name in (POWER_MODEL, *KNOBS, FFT_WORD)):
            names.append(name)
        elif is_required:
            known = (*known, POWER_MODEL)
            raise InputError(
                f"{label} asks for '{name}', which is none of {', '.join(known)}.{suggestion(name, known)}"
            )
    return tuple(names)


def _named(label: str, table: Any) -> dict[str, Any]:
    table = {} if table is None else table
    if not isinstance(table, Mapping) or not all(isinstance(name, str) and name.strip() for name in table):
        raise InputError(f"{label} must be a dictionary with names as keys.")
    return dict(table)


def _check_resolution(name: str, domain: Domain) -> None:
    """The scenario's parts and its power model use q, k and antennas, so those keep their meaning."""
    most = MAX_ANTENNAS if name == "antennas" else MAX_BITS
    values = (domain.low, domain.high) if isinstance(domain, Range) else domain
    if not all(isinstance(value, int | float) and type(value) is not bool and 1 <= value <= most for value in values):
        raise InputError(f"the knob '{name}' takes numbers from 1 to {most}.")
    step = domain.step if isinstance(domain, Range) else 1
    if name == "antennas" and not all(type(value) is int for value in (*values, step)):
        raise InputError("the knob 'antennas' takes whole numbers.")
    size = {"q": "antennas", "k": "users"}.get(name)
    if isinstance(domain, Range) and domain.size not in (None, size):
        or_a_vector = f", or has size='{size}'" if size else ""
        raise InputError(f"the knob '{name}' is one number{or_a_vector}.")


def _domain(name: str, given: Any) -> Domain:
    if isinstance(given, Range):
        return given
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, str | bytes | Mapping | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"the knob '{name}' must be a list of numbers or words, or a dse.Range, not {given!r}.")
    values = tuple(_knob_value(name, value) for value in given)
    spellings = {str(value) for value in values}
    if not values or len(set(values)) < len(values) or len(spellings) < len(values):
        raise InputError(f"the knob '{name}' needs at least one value, and none twice.")
    return values


def _knob_value(name: str, value: Any) -> int | float | str:
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, int) or (isinstance(value, str) and value):
        return value
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    raise InputError(f"the knob '{name}' has the value {value!r}, which is no finite number and no word.")
