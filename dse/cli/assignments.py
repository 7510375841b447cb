"""`--set KEY=VALUE` and `--vary KEY=VALUES`: any setting of a scenario, by its dotted name."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from dse.errors import InputError

# Settings whose value is text even where it looks like a number.
_TEXT_SETTINGS = {"name", "description", "receiver", "file", "variable", "axes", "model"}
_TAKES_THE_WORD_NONE = {"tracking"}
_NUMBER = r"\s*([-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?::{_NUMBER})?")
_UP_TO_A_COMMA = re.compile(r"""(?:"[^"]*"|'[^']*'|\[[^]]*]|{[^}]*}|[^,])+""")  # outside quotes and brackets
_MOST_VALUES = 1000


class Assignment(NamedTuple):
    key: str  # the setting's dotted name
    value: Any


def parse_assignment(text: str) -> Assignment:
    """Read KEY=VALUE. `channel=NAME` and `power=NAME` stand for those tables' `model`."""
    key, equals, value = text.partition("=")
    key = re.sub(r"[\s-]+", "_", key.strip().lower())
    value = value.strip()
    names = key.split(".")
    if not equals or "" in names:
        raise InputError(f"--set takes KEY=VALUE, such as impairments.interferers=1, not {text!r}.")
    if key in ("channel", "power") and not value.startswith("{"):
        names.append("model")
    if key in _TAKES_THE_WORD_NONE and value.lower() == "none":
        return Assignment(key, "none")
    return Assignment(".".join(names), _parse_value(value, is_text=names[-1] in _TEXT_SETTINGS))


def _parse_value(text: str, *, is_text: bool) -> Any:
    """Read the value as TOML does, or else as text. `none` clears a setting that is optional."""
    kinds = str if is_text else str | int | float | list | dict
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        document = tomllib.loads(f"value = {text}")
        if len(document) == 1 and isinstance(document["value"], kinds):
            return document["value"]
    return None if text.lower() == "none" else text


def parse_variation(text: str) -> list[tuple[str, Any]]:
    """Read KEY=VALUES as one assignment for each value."""
    key, _, values = text.partition("=")
    if not values.strip() or "" in key.strip().split("."):
        raise InputError(f"--vary takes KEY=VALUES, such as impairments.interferer_db=0..30:10, not {text!r}.")
    return [parse_assignment(f"{key}={value}") for value in _values(values, f"--vary {key}")]


def parse_numbers(text: str, flag: str) -> list[float]:
    values = _values(text, flag)
    try:
        return [float(value) for value in values]
    except ValueError:
        raise InputError(f"{flag} takes numbers and ranges, such as -5..15 or 0..6:0.5,10, not {text!r}.") from None


def _values(text: str, flag: str) -> list[str]:
    """Split a list at its commas, and spell out each FIRST..LAST:STEP."""
    values = []
    for part in _UP_TO_A_COMMA.findall(text):
        if found := _RANGE.fullmatch(part):
            first, last, step = found.groups(default="1")
            values += _spelled_out(Decimal(first), Decimal(last), Decimal(step), flag)
        else:
            values.append(part.strip())
    if not values:
        raise InputError(f"{flag} has no values.")
    return values


def _spelled_out(first: Decimal, last: Decimal, step: Decimal, flag: str) -> list[str]:
    span = last - first
    if step <= 0 or not 0 < span / step < _MOST_VALUES or span % step:
        raise InputError(
            f"{flag}: steps of {step} must lead up from {first} to {last}, in at most {_MOST_VALUES} values. "
            "A range is FIRST..LAST:STEP."
        )
    count = int(span / step) + 1
    return [f"{first + index * step:f}" for index in range(count)]


def as_tables(assignments: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return dotted settings as nested tables, and refuse one that is given twice."""
    tables: dict[str, Any] = {}
    for key, value in assignments:
        *outer, last = key.split(".")
        table = tables
        for name in outer:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise _set_twice(key)
        if last in table and table[last] != value:
            raise _set_twice(key)
        table[last] = value
    return tables


def _set_twice(key: str) -> InputError:
    return InputError(f"{key} is set twice. Give it once, by its flag, by --set or by --vary.")
