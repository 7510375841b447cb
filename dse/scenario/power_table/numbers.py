"""A table's numbers, with either decimal mark, marks for thousands, and units."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from dse.scenario.power_table.words import QUANTITIES, WATTS

_VALUE = re.compile(r"(?:(?P<axis>[qk]) ?= ?)?\+?(?P<number>[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?) ?(?P<unit>[a-zμ/%]*)")
_GAP = re.compile(r"[-–—]*|#?n/?a|nan|null|none")
_COULD_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_USUAL_DECIMAL_MARKS = {",": ".", ";": ","}  # by the delimiter
_EXAMPLE_HEADINGS = {WATTS: "power (mW)", "rate_hz": "rate (GHz)"}


class Cell(NamedTuple):
    line: int
    text: str
    quantity: str
    unit: str = ""  # as its heading gives it


def is_value(text: str) -> bool:
    return bool(_VALUE.fullmatch(text))


def is_gap(text: str) -> bool:
    return bool(_GAP.fullmatch(text))


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """Return the mark that the file's numbers show to be its decimal one, or else what its delimiter suggests."""
    numbers = [found["number"] for cell in cells if (found := _VALUE.fullmatch(cell.text))]
    shown = set()
    for number in numbers:
        marks = re.findall("[.,]", number)
        if marks and not _COULD_BE_THOUSANDS.fullmatch(number):
            shown.add(marks[-1])
    if len(shown) > 1:
        raise ValueError("it has both decimal points and decimal commas. Use one of them")
    if shown:
        return shown.pop()
    usual = _USUAL_DECIMAL_MARKS.get(delimiter)
    for number in numbers:
        if set(re.findall("[.,]", number)) - {usual}:
            raise ValueError(
                f"{number} may have decimals or thousands. Save it with more decimals, or no thousands mark"
            )
    return usual or "."


def cell_value(cell: Cell, mark: str) -> float:
    """Return the cell's number in watts, hertz or as a plain number. `mark` is the decimal mark."""
    found = _VALUE.fullmatch(cell.text)
    if not found or found["axis"] not in (None, cell.quantity) or not _is_well_formed(found["number"], mark):
        raise ValueError(f"line {cell.line}: {cell.text!r} is no value for {cell.quantity}")
    unit = found["unit"] or cell.unit
    exponents = QUANTITIES[cell.quantity].units
    if unit not in exponents:
        example = _EXAMPLE_HEADINGS.get(cell.quantity, cell.quantity)
        raise ValueError(f"line {cell.line}: the unit of {cell.text!r} is unknown. Name it in a heading: {example}")
    without_thousands = re.sub(rf"[^\de+{mark}-]", "", found["number"])
    number = Decimal(without_thousands.replace(",", "."))
    return float(number.scaleb(exponents[unit]))


def _is_well_formed(number: str, mark: str) -> bool:
    """Any other mark must stand before groups of three digits."""
    grouped = rf"[1-9]\d{{0,2}}([^\de{mark}]\d{{3}})+"
    return bool(re.fullmatch(rf"(\d*|{grouped})(\{mark}\d*)?(e.*)?", number))
