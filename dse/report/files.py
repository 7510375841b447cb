"""Writing result files so that a reader, or a crash, never meets half of one."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from dse.errors import InputError
from dse.measurement.results import Result

RESULT_COLUMNS = [field.name for field in fields(Result)]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomically(path: Path, content: str | bytes) -> None:
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def to_json(value: Any) -> str:
    """Return strict JSON, with null for whatever is infinite."""

    def finite(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: finite(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [finite(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=2, allow_nan=False) + "\n"


def write_csv(path: Path, columns: Sequence[str], records: Iterable[Mapping[str, Any]]) -> None:
    def cell(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([cell(record.get(column)) for column in columns] for record in records)
    write_atomically(path, text.getvalue())


def write_results(path: Path, rows: Iterable[Result]) -> None:
    write_csv(path, RESULT_COLUMNS, map(asdict, rows))


def read_results(path: Path, scenario: str | None = None) -> list[Result]:
    """Read what `write_results` wrote. In a file of several scenarios, `scenario` picks one."""

    def parse(column: str, text: str) -> Any:
        if column == "status":
            return text
        whole = column in ("users", "q", "k", "antennas", "symbols") and text != "inf"
        return int(text) if whole else float(text)

    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            return [
                Result(**{column: parse(column, record[column]) for column in RESULT_COLUMNS})
                for record in csv.DictReader(file)
                if scenario is None or record["scenario"] == scenario
            ]
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path} is not as dse wrote it ({error!r}). Run its command again to restore it.") from None
