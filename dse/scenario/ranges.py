"""Lists and ranges of whole numbers, as settings and flags spell them."""

import re
from collections.abc import Mapping
from typing import Any

_NUMBER_OR_RANGE = re.compile(
    r"""\+?(?P<first>[1-9]\d*|0)(?:\.0)?
    (?:\s*(?:\.{2,3}|[-–…])\s*(?P<last>\d+)
        (?:\s*:\s*(?P<step>[1-9]\d*))?
    )?""",
    re.VERBOSE,
)


def whole_numbers(value: Any, limit: int, unit: str) -> tuple[int, ...]:
    """Read 4, [1, 2, 4], "1,2,4", "232..256" or "16..256:8" as sorted distinct numbers."""
    is_list = hasattr(value, "__iter__") and not isinstance(value, str | Mapping)
    items = value if is_list else [value]
    numbers: set[int] = set()
    for item in items:
        for part in str(item).split(","):
            numbers.update(_read_range(part.strip(), limit, unit))
    if not numbers:
        raise ValueError("at least one value is needed")
    return tuple(sorted(numbers))


def _read_range(text: str, limit: int, unit: str) -> range:
    found = _NUMBER_OR_RANGE.fullmatch(text)
    if not found:
        raise ValueError(f'{text!r} is not a whole number or a range such as "1..8" or "16..256:8"')
    first = int(found["first"])
    last = int(found["last"] or first)
    step = int(found["step"] or 1)
    if last > limit:
        raise ValueError(f"{last} {unit} is above the limit of {limit}")
    if not 1 <= first <= last:
        raise ValueError(f"{text!r} must lie between 1 and {limit}, the lower end first")
    return range(first, last + 1, step)


def as_range(numbers: tuple[int, ...]) -> str:
    """Write numbers the way `whole_numbers` reads them."""
    listed = ",".join(map(str, numbers))
    if len(numbers) <= 2:
        return listed
    first = numbers[0]
    last = numbers[-1]
    step = numbers[1] - first
    if not step or numbers != tuple(range(first, last + 1, step)):
        return listed
    return f"{first}..{last}:{step}" if step > 1 else f"{first}..{last}"


def setting_text(value: Any) -> str:
    """Spell a value as a flag would take it, with evenly spaced whole numbers as a range."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if not isinstance(value, tuple | list):
        return str(value)
    are_whole = all(type(item) is int for item in value)
    if are_whole and list(value) == sorted(set(value)):
        return as_range(tuple(value))
    return ",".join(map(setting_text, value))
