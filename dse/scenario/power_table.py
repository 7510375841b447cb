"""Reads the equalizer's watts over (q, k) from a CSV file, as a spreadsheet saves it. What is ambiguous is refused."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from dse.errors import InputError
from dse.scenario.toml_files import read_text, spelling

_PREFIXES = {"": 0, "k": 3, "m": -3, "u": -6, "μ": -6, "n": -9}
_WATTS = {f"{prefix}{unit}": power for prefix, power in _PREFIXES.items() for unit in ("w", "watts")}
_RATES = {p + unit: power for p, power in {"": 0, "k": 3, "m": 6, "g": 9}.items() for unit in ("hz", "s/s", "sps")}
# Each quantity's names in `spelling`, and its units as powers of ten. Without "" among them it needs a unit.
_QUANTITIES: dict[str, tuple[str, dict[str, int]]] = {
    "q": ("q|q?(adc|input|fft)bitsq?", {"": 0, "bit": 0, "bits": 0}),
    "k": ("k|k?(equalizer|eq|matrix)bitsk?", {"": 0, "bit": 0, "bits": 0}),
    "watts": ("(total)?(equalizer|eq)?power|total|equalizer|p(eq)?", _WATTS),
    "antennas": ("b|antennas", {"": 0}),
    "users": ("u|users|ues", {"": 0}),
    "rate_hz": ("(sampl(e|ing))?rate|fs", _RATES),
    "static_share": ("(static|leakage)(share|fraction)", {"": 0, "%": -2}),
}
_VALUE = re.compile(r"(?:[qk] ?= ?)?\+?(?P<number>[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?) ?(?P<unit>[a-zμ/%]*)")
_WIDTH = re.compile(r"([qk]?) ?=? ?(\d+)(?:[.,]0+)?(?:e\+?0+)? ?(?:bits?)?")
_MISSING = re.compile(r"[-–—]*|#?n/?a|nan|null|none")
_FORMS = "Give the columns q, k and power (W), or a matrix with q\\k (W) in its corner"


class _Cell(NamedTuple):
    line: int
    text: str
    quantity: str
    unit: str = ""  # as its heading gives it


def read_power_table(path: Path) -> dict[str, Any]:
    """Return the power settings that the file states."""
    text = unicodedata.normalize("NFKC", read_text(path, "cp1252")).lower()
    try:
        for delimiter in ";\t,|":
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            rows = {line: [" ".join(cell.split()).strip("'") for cell in row] for line, row in enumerate(reader, 1)}
            if start := next((line for line, row in rows.items() if _columns(row)), 0):
                return _settings(list(_records(rows, start)), delimiter)
        raise ValueError(f"no table of the equalizer's power was found. {_FORMS}")
    except (ValueError, ArithmeticError, csv.Error) as error:
        raise InputError(f"{path}: {error}.") from None


def _heading(text: str) -> tuple[str, str]:
    """Return the quantity that a heading names, if any, and its unit."""
    word = spelling(re.sub(r"\bin\b", "", text.replace("%", "percent")))
    for quantity, (names, units) in _QUANTITIES.items():
        for unit in ("", *units):
            if re.fullmatch(f"({names}){spelling(unit.replace('%', 'percent'))}", word):
                return quantity, unit
    return ("watts", "w") if word == "watts" else ("", "")


def _columns(row: list[str]) -> dict[int, tuple[str, str]]:
    """Return what the columns under a header hold. Those of a matrix hold the watts at one value, such as "k=3"."""
    named = {index: heading for index, heading in enumerate(map(_heading, row)) if heading[0]}
    if {"q", "k"} <= {quantity for quantity, _ in named.values()}:
        return named
    heads = {index: found for index, text in enumerate(row) if (found := _WIDTH.fullmatch(text))}
    if not heads or min(heads) == 0 or any(row[index] for index in range(min(heads), len(row)) if index not in heads):
        return {}
    corner = min(heads) - 1
    down = re.findall(r"\b[qk]\b", row[corner])[:1]
    labels = {found[1] for found in heads.values()} - {""}
    across = labels | {"k" if axis == "q" else "q" for axis in down}
    is_data = _VALUE.fullmatch(row[corner]) or (len(heads) == 1 and not re.search(r"\bk\b", " ".join(row)))
    if len(across) != 1 or is_data:
        return {}
    (axis,) = across
    return {corner: ("q" if axis == "k" else "k", "")} | {i: (f"{axis}={one[2]}", "") for i, one in heads.items()}


def _records(rows: dict[int, list[str]], start: int) -> Iterator[list[_Cell]]:
    """Yield the cells of each entry, and each setting that stands above or below the table."""
    columns = _columns(rows[start])
    header = rows[start]
    kinds = [kind for kind, _ in columns.values()]
    width = max(index for index, text in enumerate(header) if text) + 1
    is_matrix = any("=" in kind for kind in kinds)
    if len(set(kinds)) < len(kinds) or not (is_matrix or "watts" in kinds):
        raise ValueError(f"line {start} must have one column each for q, k and the whole power. {_FORMS}")
    title = " ".join(text for line, row in rows.items() if line <= start for text in row)
    stated = set(re.findall(rf"(?:[(\[]|\bin |power[ _/]*)({'|'.join(_WATTS)})\b", title))
    unit = stated.pop() if len(stated) == 1 else ""
    units = {index: own or unit * (kind == "watts" or "=" in kind) for index, (kind, own) in columns.items()}
    for line, row in rows.items():
        filled = [text for text in row if text]
        pair = re.split(r" ?[=:] ?", filled[0].lstrip("# ")) if len(filled) == 1 else filled
        row = row + [""] * width
        if len(pair) in (2, 3) and (named := _heading(pair[0]))[0] not in ("", "q", "k", "watts") and line != start:
            yield [_Cell(line, " ".join(pair[1:]), *named)]
        elif line <= start or row[:width] == header[:width]:
            continue
        elif _columns(row):
            raise ValueError(f"line {line} starts a second table. Keep one table in a file")
        elif not any(_VALUE.fullmatch(row[index]) for index, (kind, _) in columns.items() if kind in ("q", "k")):
            if len(filled) > 1 and any(map(_VALUE.fullmatch, filled)) and not re.match("#|total|sum|mean", filled[0]):
                raise ValueError(f"line {line} has numbers, but not its bits")
            units |= {index: text for index in units if (text := row[index].strip("()[]")) in _WATTS | _RATES and text}
        elif any(row[width:]):
            raise ValueError(f"line {line} has more cells than the header. With decimal commas, separate by semicolons")
        else:
            cells = [_Cell(line, row[index], kind, units[index]) for index, (kind, _) in columns.items()]
            if not is_matrix:
                yield cells
            for cell in cells[1:] if is_matrix else ():
                yield [cells[0], _Cell(line, cell.quantity[2:], cell.quantity[0]), cell._replace(quantity="watts")]


def _decimal_mark(cells: list[_Cell], delimiter: str) -> str:
    """Return the mark that the file's numbers show to be its decimal one, or else what its delimiter suggests."""
    numbers = [found["number"] for cell in cells if (found := _VALUE.fullmatch(cell.text))]
    clear = [number for number in numbers if not re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", number)]
    marks = {signs[-1] for number in clear if (signs := re.findall("[.,]", number))}
    if len(marks) > 1:
        raise ValueError("it has both decimal points and decimal commas. Use one of them")
    usual = {",": ".", ";": ","}.get(delimiter, "")
    if not marks and (doubtful := set("".join(numbers)) & {".", ","} - {usual}):
        example = next(number for number in numbers if doubtful & set(number))
        raise ValueError(f"{example} may have decimals or thousands. Save it with more decimals, or no thousands mark")
    return marks.pop() if marks else usual or "."


def _settings(records: list[list[_Cell]], delimiter: str) -> dict[str, Any]:
    mark = _decimal_mark([cell for record in records for cell in record], delimiter)

    def value(cell: _Cell) -> float:
        found = _VALUE.fullmatch(cell.text)
        units = _QUANTITIES[cell.quantity][1]
        form = rf"(\d*|[1-9]\d{{0,2}}([^\de{mark}]\d{{3}})+)(\{mark}\d*)?(e.*)?"
        labelled_wrongly = "=" in cell.text and cell.text[0] != cell.quantity
        if not found or not re.fullmatch(form, found["number"]) or labelled_wrongly:
            raise ValueError(f"line {cell.line}: {cell.text!r} is no value for {cell.quantity}")
        if (unit := found["unit"] or cell.unit) not in units:
            example = {"watts": "power (mW)", "rate_hz": "rate (GHz)"}.get(cell.quantity, cell.quantity)
            raise ValueError(f"line {cell.line}: the unit of {cell.text!r} is unknown. Name it in a heading: {example}")
        return float(Decimal(re.sub(rf"[^\de+{mark}-]", "", found["number"]).replace(",", ".")).scaleb(units[unit]))

    table: dict[float, dict[float, float]] = {}
    settings: dict[str, Any] = {}
    for record in records:
        cells = (cell for cell in record if cell.quantity in ("q", "k") or not _MISSING.fullmatch(cell.text))
        values = {cell.quantity: value(cell) for cell in cells}
        line = record[0].line
        q = values.pop("q", 0)
        k = values.pop("k", 0)
        watts = values.pop("watts", None)
        if watts is not None and table.setdefault(q, {}).setdefault(k, watts) != watts:
            raise ValueError(f"line {line} gives a second power for q = {q:g}, k = {k:g}")
        for name, number in values.items():
            if settings.setdefault(f"equalizer_{name}", number) != number:
                raise ValueError(f"line {line} has another {name}. A table is for one size, rate and static share")
    return settings | {"equalizer_watts": table}
