"""`--set KEY=VALUE`: any setting of a scenario, by its dotted name."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from dse.errors import InputError

_TEXT = {"name", "description", "receiver", "file", "variable", "axes", "model"}  # even where it looks like a number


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


def as_tables(assignments: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return dotted settings as nested tables, and refuse one that is given twice."""
    tables: dict[str, Any] = {}
    for key, value in assignments:
        *outer, last = key.split(".")
        table: Any = tables
        for name in outer:
            table = table.setdefault(name, {}) if isinstance(table, dict) else None
        if not isinstance(table, dict) or table.setdefault(last, value) != value:
            raise InputError(f"{key} is set twice. Give it once, by its flag or by --set.")
    return tables
