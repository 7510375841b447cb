"""Writing result files so that a reader, or a crash, never meets half of one."""

import csv
import io
import json
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dse.errors import InputError
from dse.portable import replace_file
from dse.receivers.design import Design
from dse.receivers.domains import NO_KNOBS, Knobs, KnobValue, Range
from dse.receivers.results import FIXED_COLUMNS, CurvePoint, Result, as_record, power_column

_log = logging.getLogger(__name__)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_HELD_BY_VIEWERS = (".csv", ".pdf", ".png", ".html")
_COUNT_COLUMNS = ("users", "q", "k", "antennas", "symbols")
_POWER_SUFFIX = power_column("")


def stand_in(path: Path) -> Path:
    """Return where a file's newer content is kept while Excel or a viewer holds it, which Windows cannot replace."""
    return path.with_name(f".{path.name}.new")


def write_atomically(path: Path, content: str | bytes) -> None:
    if isinstance(content, str):
        content = content.encode()
    stand_in(path).unlink(missing_ok=True)
    try:
        replace_file(path, content)
    except PermissionError:
        if path.suffix.lower() not in _HELD_BY_VIEWERS:
            raise
        replace_file(stand_in(path), content)
        _log.warning("%s is out of date, since another program holds it. The new one is %s.", path, stand_in(path).name)


def discard(path: Path) -> None:
    """Delete a file. One that another program holds gets an empty stand-in."""
    try:
        path.unlink(missing_ok=True)
        stand_in(path).unlink(missing_ok=True)
    except PermissionError:
        write_atomically(path, "")


def without_infinities(value: Any) -> Any:
    """Return nested data with None for whatever is infinite, as strict JSON needs it."""
    if isinstance(value, Mapping):
        return {key: without_infinities(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [without_infinities(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(without_infinities(value), indent=2, allow_nan=False) + "\n"


def _cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def _without_apostrophe(text: str) -> str:
    """Undo `_cell`."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text


def _csv_line(values: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(map(_cell, values))  # it quotes only the line breaks that are in its own "\r\n"
    return text.getvalue().removesuffix("\r\n") + "\n"


def write_csv(path: Path, columns: Sequence[str], records: Iterable[Mapping[str, Any]]) -> None:
    """A column that a record lacks stays empty."""
    lines = [_csv_line(columns)]
    for record in records:
        lines.append(_csv_line(record.get(column) for column in columns))
    write_atomically(path, "".join(lines))


def write_results(path: Path, rows: Sequence[Result], like: Result | None = None) -> None:
    """`like` has the columns, for a table that may be empty."""
    if like is None and rows:
        like = rows[0]
    columns = list(as_record(like)) if like else FIXED_COLUMNS
    write_csv(path, columns, map(as_record, rows))


def read_results(path: Path, scenario: str | None = None, knobs: Knobs = NO_KNOBS) -> list[Result]:
    """Read what `write_results` wrote, for a receiver with these knobs. Of several scenarios, `scenario` picks one."""
    parser = _ResultParser(knobs)
    with _records(path) as records:
        return [parser.row(record) for record in records if scenario is None or record["scenario"] == scenario]


class _ResultParser:
    """Turns the texts of a line into a row, for a receiver with these knobs."""

    def __init__(self, knobs: Knobs) -> None:
        self._further_knobs = [name for name in knobs if name not in Design._fields]
        self._ranges: dict[str, Range] = {}
        self._listed_values: dict[str, dict[str, KnobValue]] = {}  # of each knob, by their text in a file
        for name, domain in knobs.items():
            if isinstance(domain, Range):
                self._ranges[name] = domain
            else:
                self._listed_values[name] = {str(_cell(value)): value for value in domain}

    def row(self, record: Mapping[str, str]) -> Result:
        unread = {"metric": "ber", **record}  # format 1 had no other metric
        fixed = {column: self._value(column, unread.pop(column)) for column in FIXED_COLUMNS}
        knobs = {name: self._value(name, unread.pop(name)) for name in self._further_knobs}
        parts_w = {}
        for column, text in unread.items():
            if column.endswith(_POWER_SUFFIX):
                part = _without_apostrophe(column.removesuffix(_POWER_SUFFIX))
                parts_w[part] = float(text)
        return Result(**fixed, knobs=knobs, power_parts_w=parts_w)

    def _value(self, column: str, text: str) -> Any:
        if column in ("status", "metric"):
            return text
        is_finite = text != "inf"
        is_vector = text.startswith("[")
        if column in _COUNT_COLUMNS and is_finite and not is_vector:
            return int(text) if text.isdigit() else float(text)
        if column in self._ranges and is_finite:
            return self._ranges[column].read(text, None)
        if column in self._listed_values:
            return self._listed_values[column][text]
        return float(text)


def read_column(path: Path, name: str) -> list[str]:
    with _records(path) as records:
        return [record[name] for record in records]


def read_curves(path: Path) -> list[CurvePoint]:
    with _records(path) as records:
        return [_curve_point(record) for record in records]


def _curve_point(record: Mapping[str, Any]) -> CurvePoint:
    return CurvePoint(
        users=int(record["users"]),
        design=record["design"],
        snr_db=float(record["snr_db"]),
        metric=record["metric"],
        value=float(record["value"]),
    )


@contextmanager
def _records(path: Path) -> Iterator[Iterable[dict[str, Any]]]:
    """Give a CSV file's lines by column. A mistake in reading them, inside the block too, blames the file."""
    if stand_in(path).exists():
        path = stand_in(path)
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            yield csv.DictReader(file)
    except (KeyError, TypeError, ValueError, AttributeError, csv.Error) as error:
        raise InputError(f"{path} is not as dse wrote it ({error!r}). Run its command again to restore it.") from None
