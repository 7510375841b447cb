"""`--set KEY=VALUE` and `--vary KEY=VALUES`: any setting of a scenario, by its dotted name."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

from dse.errors import InputError

_TEXT = {"name", "description", "receiver", "file", "variable", "axes", "model"}  # even where it looks like a number
_NUMBER = r"\s*([-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?::{_NUMBER})?")
_MOST_VALUES = 1000


def parse_assignment(text: str) -> tuple[str, Any]:
    """Read the value as TOML does, or else as text. `none` clears a setting that is optional."""
    key, equals, value = (part.strip() for part in text.partition("="))
    key = re.sub(r"[\s-]+", "_", key.lower())
    if not (equals and all(key.split("."))):
        raise InputError(f"--set takes KEY=VALUE, such as impairments.interferers=1, not {text!r}.")
    key = f"{key}.model" if key in ("channel", "power") and not value.startswith("{") else key
    is_text = key.rpartition(".")[2] in _TEXT
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        parsed = tomllib.loads(f"value = {value}")
        if len(parsed) == 1 and isinstance(parsed["value"], str if is_text else str | int | float | list | dict):
            return key, parsed["value"]
    return key, None if value.lower() == "none" else value


def parse_variation(text: str) -> list[tuple[str, Any]]:
    """Read KEY=VALUES as one assignment for each value."""
    key, _, values = text.partition("=")
    if not (values.strip() and all(key.strip().split("."))):
        raise InputError(f"--vary takes KEY=VALUES, such as impairments.interferer_db=0..30:10, not {text!r}.")
    return [parse_assignment(f"{key}={value}") for value in _values(values, f"--vary {key}")]


def parse_numbers(text: str, flag: str) -> list[float]:
    values = _values(text, flag)
    try:
        return [float(value) for value in values]
    except ValueError:
        raise InputError(f"{flag} takes numbers and ranges, such as -5..15 or 0..6:0.5,10, not {text!r}.") from None


def _values(text: str, flag: str) -> list[str]:
    """Split at the commas outside quotes and brackets, and spell out FIRST..LAST:STEP."""
    values = []
    for part in re.findall(r"""(?:"[^"]*"|'[^']*'|\[[^]]*]|{[^}]*}|[^,])+""", text):
        if not (found := _RANGE.fullmatch(part)):
            values.append(part.strip())
            continue
        first, last, step = (Decimal(number or 1) for number in found.groups())
        if step <= 0 or not 0 < (last - first) / step < _MOST_VALUES or (last - first) % step:
            raise InputError(
                f"{flag}: steps of {step} must lead up from {first} to {last}, in at most {_MOST_VALUES} values. "
                "A range is FIRST..LAST:STEP."
            )
        values += [f"{first + index * step:f}" for index in range(int((last - first) / step) + 1)]
    if not values:
        raise InputError(f"{flag} has no values.")
    return values


def as_tables(assignments: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return dotted settings as nested tables, and refuse one that is given twice."""
    tables: dict[str, Any] = {}
    for key, value in assignments:
        *outer, last = key.split(".")
        table: Any = tables
        for name in outer:
            table = table.setdefault(name, {}) if isinstance(table, dict) else None
        if not isinstance(table, dict) or (last in table and table[last] != value):
            raise InputError(f"{key} is set twice. Give it once, by its flag, by --set or by --vary.")
        table[last] = value
    return tables
