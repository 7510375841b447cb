"""Text that is no part of the table. A title is skipped, but not what could change the meaning of the watts."""

import re

from dse.scenario.power_table.header import Row
from dse.scenario.power_table.words import RATE_UNITS, WATT_UNITS, refuse_scaled_watts

_UNIT = "|".join([*WATT_UNITS, *RATE_UNITS, "%", "percent"])
_PLAIN_VALUE = re.compile(rf"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)? ?({_UNIT})?")
_ABOUT_A_CONDITION = re.compile(
    r"antenna|(?<![a-z])(users?|ues?|rate|clock|freq\w*|dynamic)(?![a-z])|hz\b|s/s\b|sps\b|\b[bu] ?="
)
_STATIC = re.compile(r"static|leak|idle|standby")
_SHARE = re.compile(r"(?<![a-z])(share|fraction|percent|ratio|(pro)?portion)|%")
_SUMMARY = re.compile(r"(grand )?total|sum\b|mean\b|average\b")
_KNOWN_LABELS = "antennas, users, rate and static share"


def check_leftover_row(row: Row, *, is_below_header: bool) -> None:
    """Refuse a row that is neither an entry nor a known condition, if it seems to state a value."""
    text = " ".join(row.filled)
    for cell in row.filled:
        refuse_scaled_watts(row.line, cell)
    if not re.search(r"\d", text):
        return
    is_note = text.startswith("#") or (is_below_header and _SUMMARY.match(text))
    # The static share has a default, so nothing else would show that it was missed.
    could_be_the_share = _STATIC.search(text) or _SHARE.search(text)
    if is_note and not could_be_the_share:
        return
    if could_be_the_share or _ABOUT_A_CONDITION.search(text) or _has_a_plain_value(row):
        raise ValueError(
            f"line {row.line} has a number that is not understood: {text[:80]!r}. An entry needs its bits, and the "
            f"other labels are {_KNOWN_LABELS}, one in a row. Delete the line if it is only a note"
        )


def check_skipped_cell(line: int, text: str, *, is_heading: bool) -> None:
    """Refuse a cell of a column that is not read, if it could give the static share or is a value in the header."""
    names_the_share = _STATIC.search(text) and _SHARE.search(text)
    if names_the_share or (is_heading and _PLAIN_VALUE.fullmatch(text)):
        raise ValueError(
            f"line {line}: {text[:80]!r} is not understood. Give {_KNOWN_LABELS} under those names, "
            "each in a row or a column of its own"
        )


def _has_a_plain_value(row: Row) -> bool:
    """Dates, and values in other units such as "22 nm", are none."""
    parts = [part for cell in row.filled for part in re.split(r" ?= ?|: |(?<=[a-z]):", cell)]
    return any(_PLAIN_VALUE.fullmatch(part) for part in parts)
