"""The files of an export, as bytes."""

import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from dse.hardware.datapath import Datapath
from dse.hardware.specification import WORDS
from dse.report.files import to_json

_CORNER = "corner_"  # starts the names of the corner cases' files and macros
# What makes a folder look finished stands first: it is the first to leave a folder, and the last to come.
FILES = [
    "spec.json",
    "spec.md",
    "parameters.vh",
    "vectors.npz",
    "corners.npz",
    *(f"{name}.hex" for name in WORDS),
    *(f"{_CORNER}{name}.hex" for name in WORDS),
]

_HEX_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_MARKDOWN_SIGNS = re.compile(r"([\\`*\[\]<>|&~$]|\b_|_\b)")
_ONLY_IN_JSON = ("dse_version", "settings")
_TITLES = {"mu": "The width of μ", "memory_bits": "Memories, in bits", "data_rates_bit_per_s": "Data rates, in bit/s"}


def file_contents(
    spec: Mapping[str, Any], datapath: Datapath, vectors: Mapping[str, Tensor], corners: Mapping[str, Tensor]
) -> dict[str, bytes]:
    """Return each of `FILES` by its name."""
    contents = {
        "spec.json": to_json(spec).encode(),
        "spec.md": _markdown(spec).encode(),
        "parameters.vh": _verilog_macros(datapath, vectors, corners).encode(),
        "vectors.npz": _npz(vectors),
        "corners.npz": _npz(corners),
    }
    for name, bits in datapath.widths.items():
        contents[f"{name}.hex"] = _hex_lines(_words(name, vectors[name]), bits)
        contents[f"{_CORNER}{name}.hex"] = _hex_lines(_words(name, corners[name]), bits)
    return contents


def _npz(arrays: Mapping[str, Tensor]) -> bytes:
    """NumPy dates every member 1980, so equal arrays give equal bytes."""
    named: dict[str, Any] = {name: value.contiguous().numpy() for name, value in arrays.items()}
    content = io.BytesIO()
    np.savez_compressed(content, **named)
    return content.getvalue()


def _words(name: str, array: Tensor) -> np.ndarray:
    """Return the integers that the hex file of that array holds."""
    values = array.long().numpy()
    if name == "decided_bits":
        place_values = 1 << np.arange(values.shape[-1])[::-1]
        return values @ place_values
    if name.endswith("_codes"):
        return values >> 1  # the code 2n + 1 is stored as n
    return values


def _hex_lines(words: np.ndarray, bits: int) -> bytes:
    """Return one word on each line, in two's complement. NumPy does the formatting, since there can be millions."""
    unsigned = words.reshape(-1, 1) & (2**bits - 1)
    digits = math.ceil(bits / 4)
    shifts = 4 * np.arange(digits)[::-1]
    lines = np.full((len(unsigned), digits + 1), ord("\n"), np.uint8)
    lines[:, :digits] = _HEX_DIGITS[(unsigned >> shifts) & 0xF]
    return lines.tobytes()


def _verilog_macros(datapath: Datapath, vectors: Mapping[str, Tensor], corners: Mapping[str, Tensor]) -> str:
    numbers = {"antennas": datapath.antennas, "users": datapath.users}
    for name, bits in datapath.widths.items():
        numbers[f"{name}_width"] = bits
    for prefix, arrays in (("", vectors), (_CORNER, corners)):
        realizations, _, samples, _ = arrays["adc_codes"].shape
        numbers[f"{prefix}realizations"] = realizations
        numbers[f"{prefix}samples"] = samples
    return "".join(f"`define {name.upper()} {value}\n" for name, value in numbers.items())


def _markdown(spec: Mapping[str, Any]) -> str:
    """Return a page with one table for each section of the specification."""
    lines = ["# Fixed-point specification", "", f"Made by dse {spec['dse_version']}. `spec.json` has all settings."]
    for section, entries in spec.items():
        if section in _ONLY_IN_JSON:
            continue
        if section == "words":
            header = ["name", "bits", "axes", "encoding"]
            rows = [[name, *word.values()] for name, word in entries.items()]
        else:
            header = ["name", "value"]
            rows = [[name, value] for name, value in entries.items()]
        title = _TITLES.get(section, section.replace("_", " ").capitalize())
        lines += ["", f"## {title}", "", _table_row(header), _table_row(["---"] * len(header))]
        lines += [_table_row(row) for row in rows]
    return "\n".join(lines) + "\n"


def _table_row(values: Iterable[object]) -> str:
    cells = " | ".join(_cell(value) for value in values)
    return f"| {cells} |"


def _cell(value: object) -> str:
    """Return a value on one line, escaped so that users' names stay text."""
    if isinstance(value, float):
        text = f"{value:.6g}"
    elif isinstance(value, str):
        text = value
    else:
        text = json.dumps(value)
    return _MARKDOWN_SIGNS.sub(r"\\\1", " ".join(text.split()))
