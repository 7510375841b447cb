"""From a file's rows to the settings of the power model."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dse.errors import InputError
from dse.scenario.power_table.header import FORMS, Header, Row, find_header, is_header
from dse.scenario.power_table.leftovers import check_leftover_row, check_skipped_cell
from dse.scenario.power_table.numbers import Cell, cell_value, decimal_mark, is_gap, is_value
from dse.scenario.power_table.words import AXES, CONDITIONS, WATTS, read_heading
from dse.scenario.toml_files import read_text

# The cells that belong together: an entry's q, k and watts, or a condition on its own.
_Record = list[Cell]


def read_power_table(path: Path) -> dict[str, Any]:
    """Return the power settings that the file states."""
    text = unicodedata.normalize("NFKC", read_text(path, "cp1252")).lower()
    try:
        for delimiter in ";\t,|":
            rows = _rows(text, delimiter)
            if header := find_header(rows):
                return _settings(list(_records(rows, header)), delimiter)
        raise ValueError(f"no table of the equalizer's power was found. {FORMS}")
    except (ValueError, ArithmeticError, csv.Error) as error:
        raise InputError(f"{path}: {error}.") from None


def _rows(text: str, delimiter: str) -> list[Row]:
    """Return the rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for cells in reader:
        tidied = [" ".join(cell.split()).strip("'") for cell in cells]
        if any(tidied):
            rows.append(Row(reader.line_num, tidied))
    return rows


def _records(rows: list[Row], header: Header) -> Iterator[_Record]:
    """Account for every row: it is an entry, a condition, a part of the header, or a harmless leftover."""
    for row in rows:
        is_below_header = row.line > header.row.line
        if row.filled == header.row.filled:  # also where a report repeats it
            _check_skipped_cells(row, header, is_heading=True)
        elif condition := _condition(row):
            yield [condition]
        elif is_below_header and is_header(row):
            raise ValueError(f"line {row.line} starts a second table. Keep one table in a file")
        elif is_below_header and _has_bits(row, header):
            yield from _entries(row, header)
        else:
            check_leftover_row(row, is_below_header=is_below_header)


def _condition(row: Row) -> Cell | None:
    """Read a row such as "users;16", "rate;1;ghz" or "# antennas = 64"."""
    parts = row.filled
    if len(parts) == 1:
        parts = re.split(r" ?[=:] ?", parts[0])
    label, *value = parts
    heading = read_heading(label)
    if heading is None or heading.quantity not in CONDITIONS or len(value) not in (1, 2):
        return None
    return Cell(row.line, " ".join(value), heading.quantity, heading.unit)


def _has_bits(row: Row, header: Header) -> bool:
    return any(is_value(row.at(column.index)) for column in header.columns if column.quantity in AXES)


def _entries(row: Row, header: Header) -> Iterator[_Record]:
    if any(row.cells[header.length :]):
        raise ValueError(f"line {row.line} has more cells than the header. With decimal commas, separate by semicolons")
    _check_skipped_cells(row, header, is_heading=False)
    cells = {column: Cell(row.line, row.at(column.index), column.quantity, column.unit) for column in header.columns}
    shared = [cell for column, cell in cells.items() if column.quantity != WATTS]
    for column, cell in cells.items():
        if column.width:
            yield [*shared, Cell(row.line, column.width.bits, column.width.axis), cell]
        elif column.quantity == WATTS:
            yield [*shared, cell]


def _check_skipped_cells(row: Row, header: Header, *, is_heading: bool) -> None:
    read = {column.index for column in header.columns}
    for index, text in enumerate(row.cells):
        if index not in read:
            check_skipped_cell(row.line, text, is_heading=is_heading)


def _settings(records: list[_Record], delimiter: str) -> dict[str, Any]:
    mark = decimal_mark((cell for record in records for cell in record), delimiter)
    table: dict[float, dict[float, float]] = {}
    conditions: dict[str, float] = {}
    for record in records:
        line = record[0].line
        given = [cell for cell in record if cell.quantity in AXES or not is_gap(cell.text)]
        values = {cell.quantity: cell_value(cell, mark) for cell in given}
        if WATTS in values:
            q = values["q"]
            k = values["k"]
            first_watts = table.setdefault(q, {}).setdefault(k, values[WATTS])
            if first_watts != values[WATTS]:
                raise ValueError(f"line {line} gives a second power for q = {q:g}, k = {k:g}")
        for name in CONDITIONS:
            if name in values and conditions.setdefault(name, values[name]) != values[name]:
                raise ValueError(f"line {line} has another {name}. A table is for one size, rate and static share")
    if not table:
        raise ValueError("the table is empty: it has a header, but no power below it")
    settings = {f"equalizer_{name}": value for name, value in conditions.items()}
    return {**settings, "equalizer_watts": table}
