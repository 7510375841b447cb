"""The base of all settings classes, and field types that read what people type."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Annotated, Any, ClassVar, NamedTuple, Self, get_args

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
from dse.scenario.ranges import whole_numbers
from dse.scenario.toml_files import spelling


class Mistake(NamedTuple):
    setting: str  # its dotted name, or nothing where several settings contradict each other
    message: str

    @classmethod
    def first_in(cls, error: ValidationError) -> Self:
        first = error.errors()[0]
        setting = ".".join(part for part in first["loc"] if isinstance(part, str))
        message = first["msg"].removeprefix("Value error, ")
        if first["type"] not in ("value_error", "missing"):  # pydantic's own words do not quote the value
            message = f"{message[0].lower()}{message[1:]}, not {first['input']!r}"
        return cls(setting, message)

    def as_error(self, origin: object) -> InputError:
        parts = (str(origin), self.setting, self.message)
        return InputError(": ".join(part for part in parts if part))


class Settings(BaseModel):
    """Immutable, and strict about unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True)
    # Name every new setting here. Folder names and checkpoints hash `model_dump()`, and the fingerprint of a module
    # that holds a scenario hashes its pickle. Both leave these out at their defaults, so stored work is still found.
    later_settings: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def checked(cls, data: Mapping[str, Any], origin: object) -> Self:
        """Validate `data`, and report the first mistake as an `InputError` that names `origin`."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise Mistake.first_in(error).as_error(origin) from None

    def is_default(self, name: str) -> bool:
        return getattr(self, name) == type(self).model_fields[name].default

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        for key, value in data.items():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {cls._hint(key)}")
            if isinstance(value, bool):
                raise ValueError(f"{key} cannot be {str(value).lower()}")
        return data

    @classmethod
    def _hint(cls, key: str) -> str:
        """Suggest the nearest key, here or in one of the tables."""
        places = {name: f"'{name}'" for name in cls.model_fields}
        for name, field in cls.model_fields.items():
            if table := table_of(field.annotation):
                for inner in table.model_fields:
                    places.setdefault(inner, f"'{inner}' under [{name}]")
        nearest = get_close_matches(key, places, n=1)
        if nearest:
            return f"Did you mean {places[nearest[0]]}?"
        return f"The keys here are {', '.join(cls.model_fields)}."

    def _without_later_defaults(self, values: Mapping[str, Any]) -> dict[str, Any]:
        unused = [name for name in self.later_settings if self.is_default(name)]
        return {name: value for name, value in values.items() if name not in unused}

    @model_serializer(mode="wrap")
    def _dump(self, dump_all: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return self._without_later_defaults(dump_all(self))

    def __getstate__(self) -> dict[Any, Any]:
        state = super().__getstate__()
        return state | {"__dict__": self._without_later_defaults(state["__dict__"])}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        values = {name: state["__dict__"].get(name, field.default) for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": values})


def table_of(annotation: Any) -> type[Settings] | None:
    """Return the class of a setting that is a table, which may be optional."""
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and issubclass(kind, Settings):
            return kind
    return None


def spelled(choices: Any, **aliases: str) -> BeforeValidator:
    """Accept a `Literal`'s values in any letter case and punctuation."""
    known = {spelling(choice): choice for choice in get_args(choices)} | aliases

    def canonical(value: Any) -> Any:
        return known.get(spelling(value), value) if isinstance(value, str) else value

    return BeforeValidator(canonical)


def _list_or_range(limit: int, unit: str) -> BeforeValidator:
    return BeforeValidator(lambda value: whole_numbers(value, limit, unit))


Bits = Annotated[tuple[int, ...], _list_or_range(MAX_BITS, "bits")]
Loads = Annotated[tuple[int, ...], _list_or_range(MAX_USERS, "users")]
Antennas = Annotated[tuple[int, ...], _list_or_range(MAX_ANTENNAS, "antennas")]
Groups = Annotated[tuple[int, ...], _list_or_range(MAX_FFT_SIZE, "subcarriers")]
Positive = Annotated[float, Field(gt=0)]
