"""Finds a table's header, and tells what each column holds and in which unit."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from dse.scenario.power_table.numbers import is_value
from dse.scenario.power_table.words import (
    AXES,
    RATE_UNITS,
    WATT_UNITS,
    WATTS,
    named_axis,
    read_heading,
    refuse_scaled_watts,
    units_in_title,
    without_power,
)

FORMS = "Give the columns q, k and power (W), or a matrix with q\\k (W) in its corner"
_WIDTH = re.compile(r"(?P<axis>[qk]?) ?=? ?(?P<bits>\d+)(?:[.,]0+)?(?:e\+?0+)? ?(?:bits?)?")
_OTHER_AXIS = {"q": "k", "k": "q"}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [text for text in self.cells if text]

    def at(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class Width(NamedTuple):
    axis: str
    bits: str


@dataclass(frozen=True)
class Column:
    index: int
    quantity: str
    unit: str = ""
    width: Width | None = None  # in a matrix, the q or k that the column's watts are for


class Header(NamedTuple):
    row: Row
    columns: list[Column]

    @property
    def length(self) -> int:
        """The number of cells up to its last heading."""
        return max(index for index, text in enumerate(self.row.cells) if text) + 1


def find_header(rows: list[Row]) -> Header | None:
    """Return the first header among rows that are not empty."""
    for position, row in enumerate(rows):
        if not is_header(row):
            continue
        above = rows[:position]
        below = rows[position + 1 :]
        columns = _named_columns(row) or _matrix_columns(row, above, below)
        _check_columns(row, columns)
        for subheading in _subheadings(below):
            columns = [_with_unit_below(column, subheading) for column in columns]
        columns = [_with_unit_above(column, above) for column in columns]
        return Header(row, columns)
    return None


def is_header(row: Row) -> bool:
    """Tell whether the row names q and k, or lists one's widths beside a name for either."""
    if _named_columns(row):
        return True
    widths = _widths(row)
    if not widths:
        return False
    corner = row.at(min(widths) - 1)
    if is_value(corner):
        return False
    is_labelled = any(width.axis for width in widths.values())
    return is_labelled or bool(re.search(r"(?<![a-z])[qk](?![a-z])", corner))


def _named_columns(row: Row) -> list[Column]:
    """Return the columns of a table with one entry in each row, or none if the row does not name q and k."""
    columns = []
    for index, text in enumerate(row.cells):
        if heading := read_heading(text):
            columns.append(Column(index, heading.quantity, heading.unit))
    quantities = {column.quantity for column in columns}
    return columns if quantities.issuperset(AXES) else []


def _widths(row: Row) -> dict[int, Width]:
    """Return the headings such as "3" or "k=3" by column, if they end the row and leave room for a corner."""
    widths = {}
    for index, text in enumerate(row.cells):
        if found := _WIDTH.fullmatch(text):
            widths[index] = Width(found["axis"], found["bits"])
        elif text and widths:
            return {}
    return {} if 0 in widths else widths


def _matrix_columns(row: Row, above: list[Row], below: list[Row]) -> list[Column]:
    widths = _widths(row)
    corner = min(widths) - 1
    refuse_scaled_watts(row.line, row.at(corner))
    across = _axis_across(row, above, below)
    units = units_in_title(row.at(corner))
    if len(units) > 1:
        raise ValueError(f"line {row.line}: the corner {row.at(corner)!r} has two units")
    unit = units.pop() if units else ""
    watts = [Column(index, WATTS, unit, Width(across, width.bits)) for index, width in widths.items()]
    return [Column(corner, _OTHER_AXIS[across]), *watts]


def _axis_across(row: Row, above: list[Row], below: list[Row]) -> str:
    """Return the axis whose widths the header lists. A lone q or k in the corner could name either one."""
    widths = _widths(row)
    corner = min(widths) - 1
    in_corner = _corner_axes(row, corner)
    stated = {width.axis for width in widths.values() if width.axis}
    if len(in_corner) == 2:
        stated.add(in_corner[1])
    elif below and len(below[0].filled) == 1 and (down := named_axis(below[0].at(corner))):
        stated.add(_OTHER_AXIS[down])  # as pandas writes a pivot table
    elif above and (over_the_widths := named_axis(above[-1].at(corner + 1))):
        stated.add(over_the_widths)  # as spreadsheets do
    if len(stated) != 1:
        raise ValueError(
            f"line {row.line} does not tell whether its widths are q or k. "
            "Write q\\k in the corner for q down and k across, or k\\q for the reverse"
        )
    return stated.pop()


def _corner_axes(row: Row, corner: int) -> list[str]:
    """Return the axes that the corner names: none, one, or the one down and the one across."""
    label = without_power(row.at(corner))
    if not label:
        return []
    parts = re.split(r"[\\/]+", label)
    axes = [axis for part in parts if (axis := named_axis(part))]
    if len(set(axes)) != len(parts):
        raise ValueError(f"line {row.line}: the corner {row.at(corner)!r} is not understood. {FORMS}")
    return axes


def _check_columns(row: Row, columns: list[Column]) -> None:
    has_watts = any(column.quantity == WATTS for column in columns)
    if not has_watts:
        for text in row.filled:
            refuse_scaled_watts(row.line, text)
    contents = {(column.quantity, column.width) for column in columns}
    if not has_watts or len(contents) < len(columns):
        raise ValueError(f"line {row.line} must have one column each for q, k and the whole power. {FORMS}")


def _subheadings(below: list[Row]) -> list[Row]:
    """Return the rows under the header, up to the first with a digit. They may give units."""
    rows = []
    for row in below:
        if any(re.search(r"\d", text) for text in row.cells) or row.filled[0].startswith("#"):
            break
        rows.append(row)
    return rows


def _with_unit_below(column: Column, row: Row) -> Column:
    text = row.at(column.index)
    unit = text.strip("()[]").removeprefix("in ")
    if column.quantity == WATTS:
        refuse_scaled_watts(row.line, text)
    elif unit not in RATE_UNITS and unit != "%":
        return column
    if not unit.strip("-:= "):  # empty, or a rule under the header
        return column
    if column.quantity == WATTS and unit not in WATT_UNITS:
        raise ValueError(f"line {row.line}: {text!r} is no unit of power. Use W, mW, µW or nW")
    if column.unit not in ("", unit):
        raise ValueError(f"line {row.line}: {text!r} is not the unit of the heading above it")
    return replace(column, unit=unit)


def _with_unit_above(column: Column, above: list[Row]) -> Column:
    """Give watts without a unit that of a title, or of a heading over their own column."""
    if column.quantity != WATTS or column.unit:
        return column
    units = set()
    for row in above:
        units |= units_in_title(row.at(column.index))
        is_title = bool(row.at(0)) or (column.width is not None and len(row.filled) == 1)
        if is_title:
            units |= units_in_title(_title(row))
    return replace(column, unit=units.pop()) if len(units) == 1 else column


def _title(row: Row) -> str:
    """Return the row's text up to its first empty cell. What follows that heads other columns."""
    text = "\n".join(row.cells).lstrip("\n")
    return text.partition("\n\n")[0].replace("\n", " ")
