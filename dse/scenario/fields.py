"""The base of all settings classes, and field types that read what people type."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from dse.errors import InputError
from dse.limits import MAX_ANTENNAS, MAX_BITS, MAX_FFT_SIZE, MAX_USERS
from dse.scenario.toml_files import spelling

EQUALIZER_FIT = ("equalizer_slope_w", "equalizer_offset_w")
EQUALIZER_TABLE = tuple(f"equalizer_{name}" for name in ("watts", "antennas", "users", "rate_hz", "static_share"))
# Giving one of the first drops the old values of all the second.
_REPLACEMENTS = (
    [("target_ber", "target_rate")] * 2,
    [("adc_figure_of_merit_j", "adc_watts")] * 2,
    [EQUALIZER_FIT, EQUALIZER_TABLE],
    [EQUALIZER_TABLE[:1], EQUALIZER_FIT + EQUALIZER_TABLE],  # a new table was not measured as the old one was
)


class Settings(BaseModel):
    """Immutable, and strict about unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True)
    # Name every new setting here. Folder names and checkpoints hash `model_dump()`, which leaves these out while
    # they have their defaults, so that what users have stored is still found.
    later_settings: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused_later_settings(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        values = serialize(self)
        for name in self.later_settings:
            if getattr(self, name) == type(self).model_fields[name].default:
                values.pop(name, None)
        return values

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        for key, value in data.items() if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {cls._hint(key)}")
            if isinstance(value, bool):
                raise ValueError(f"{key} cannot be {str(value).lower()}")
        return data

    @classmethod
    def _hint(cls, key: str) -> str:
        places = {name: f"'{name}'" for name in cls.model_fields}
        for name, field in cls.model_fields.items():
            for inner in getattr(table_of(field.annotation), "model_fields", ()):
                places.setdefault(inner, f"'{inner}' under [{name}]")
        nearest = get_close_matches(key, places, n=1)
        if nearest:
            return f"Did you mean {places[nearest[0]]}?"
        return f"The keys here are {', '.join(cls.model_fields)}."

    @classmethod
    def checked(cls, data: Mapping[str, Any], origin: object) -> Self:
        """Validate `data`, and report the first mistake as an `InputError` that names `origin`."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(str(part) for part in first["loc"] if not isinstance(part, int))
            message = first["msg"].removeprefix("Value error, ")
            if first["type"] not in ("value_error", "missing"):
                message = f"{message[0].lower()}{message[1:]}, not {first['input']!r}"
            raise InputError(f"{origin}: {where + ': ' if where else ''}{message}") from None


def table_of(annotation: Any) -> type[Settings] | None:
    """Return the class of a setting that is a table, which may be optional."""
    kinds = (kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, Settings)), None)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes` laid over it, table by table."""
    result = dict(base)
    for new, old in _REPLACEMENTS:
        if any(changes.get(key) is not None for key in new):
            result = {key: value for key, value in result.items() if key not in old}
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def spelled(choices: Any, **aliases: str) -> BeforeValidator:
    """Accept a `Literal`'s values in any letter case and punctuation."""
    known = {spelling(choice): choice for choice in get_args(choices)} | aliases
    return BeforeValidator(lambda value: known.get(spelling(value), value) if isinstance(value, str) else value)


def whole_numbers(value: Any, limit: int, unit: str) -> tuple[int, ...]:
    """Read 4, [1, 2, 4], "1,2,4", "232..256" or "16..256:8" as sorted distinct numbers."""
    items = [value] if isinstance(value, str | Mapping) or not hasattr(value, "__iter__") else value
    numbers: set[int] = set()
    for text in (part.strip() for item in items for part in str(item).split(",")):
        found = re.fullmatch(r"\+?([1-9]\d*|0)(?:\.0)?(?:\s*(?:\.{2,3}|[-–…])\s*(\d+)(?:\s*:\s*([1-9]\d*))?)?", text)
        if not found:
            raise ValueError(f'{text!r} is not a whole number or a range such as "1..8" or "16..256:8"')
        first = int(found[1])
        last = int(found[2] or found[1])
        if last > limit:
            raise ValueError(f"{last} {unit} is above the limit of {limit}")
        if not 1 <= first <= last:
            raise ValueError(f"{text!r} must lie between 1 and {limit}, the lower end first")
        numbers.update(range(first, last + 1, int(found[3] or 1)))
    if not numbers:
        raise ValueError("at least one value is needed")
    return tuple(sorted(numbers))


def as_range(numbers: tuple[int, ...]) -> str:
    """Write numbers the way `whole_numbers` reads them."""
    step = numbers[1] - numbers[0] if len(numbers) > 2 else 0
    if step and numbers == tuple(range(numbers[0], numbers[-1] + 1, step)):
        return f"{numbers[0]}..{numbers[-1]}" + (f":{step}" if step > 1 else "")
    return ",".join(map(str, numbers))


Bits = Annotated[tuple[int, ...], BeforeValidator(lambda value: whole_numbers(value, MAX_BITS, "bits"))]
Loads = Annotated[tuple[int, ...], BeforeValidator(lambda value: whole_numbers(value, MAX_USERS, "users"))]
Antennas = Annotated[tuple[int, ...], BeforeValidator(lambda value: whole_numbers(value, MAX_ANTENNAS, "antennas"))]
Groups = Annotated[tuple[int, ...], BeforeValidator(lambda value: whole_numbers(value, MAX_FFT_SIZE, "subcarriers"))]
Positive = Annotated[float, Field(gt=0)]
