"""The files of an export, as bytes."""

import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from dse.hardware.chain import ChainVectors
from dse.hardware.datapath import Datapath
from dse.hardware.words import CHAIN_WORDS, WORDS
from dse.report.files import to_json

_CORNER = "corner_"  # starts the names of the corner cases' files and macros
_CHAIN = "chain_"
# All that an export may have.
# What makes a folder look finished stands first: it is the first to leave a folder, and the last to come.
FILES = [
    "spec.json",
    "spec.md",
    "parameters.vh",
    "vectors.npz",
    "corners.npz",
    *(f"{name}.hex" for name in WORDS),
    *(f"{_CORNER}{name}.hex" for name in WORDS),
    "chain.npz",
    *(f"{_CHAIN}{name}.hex" for name in [*CHAIN_WORDS, *WORDS]),
]

_HEX_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_MARKDOWN_SIGNS = re.compile(r"([\\`*\[\]<>|&~$]|\b_|_\b)")
_ONLY_IN_JSON = ("dse_version", "settings")
_TITLES = {
    "mu": "The width of μ",
    "fft": "FFT",
    "memory_bits": "Memories, in bits",
    "data_rates_bit_per_s": "Data rates, in bit/s",
}


class Contents(NamedTuple):
    """All that an export says."""

    spec: dict[str, Any]
    datapath: Datapath
    vectors: Mapping[str, Tensor]
    corners: Mapping[str, Tensor]
    chain: ChainVectors | None


def file_contents(contents: Contents) -> dict[str, bytes]:
    """Return those of `FILES` that the export has, by their names."""
    widths = contents.datapath.widths
    files = {
        "spec.json": to_json(contents.spec).encode(),
        "spec.md": _markdown(contents.spec).encode(),
        "parameters.vh": _verilog_macros(contents).encode(),
        "vectors.npz": _npz(contents.vectors),
        "corners.npz": _npz(contents.corners),
        **_hex_files("", contents.vectors, widths),
        **_hex_files(_CORNER, contents.corners, widths),
    }
    if contents.chain:
        files["chain.npz"] = _npz(contents.chain.arrays)
        files |= _hex_files(_CHAIN, contents.chain.arrays, contents.chain.front_end.widths | widths)
    return files


def _hex_files(prefix: str, arrays: Mapping[str, Tensor], widths: Mapping[str, int]) -> dict[str, bytes]:
    return {f"{prefix}{name}.hex": _hex_lines(_words(name, arrays[name]), bits) for name, bits in widths.items()}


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


def _verilog_macros(contents: Contents) -> str:
    datapath = contents.datapath
    numbers = {"antennas": datapath.antennas, "users": datapath.users}
    for name, bits in datapath.widths.items():
        numbers[f"{name}_width"] = bits
    numbers |= _equalizer_sizes("", contents.vectors)
    numbers |= _equalizer_sizes(_CORNER, contents.corners)
    if contents.chain:
        numbers |= _chain_numbers(contents.chain)
    return "".join(f"`define {name.upper()} {value}\n" for name, value in numbers.items())


def _equalizer_sizes(prefix: str, arrays: Mapping[str, Tensor]) -> dict[str, int]:
    realizations, _, samples, _ = arrays["adc_codes"].shape
    return {f"{prefix}realizations": realizations, f"{prefix}samples": samples}


def _chain_numbers(chain: ChainVectors) -> dict[str, int]:
    symbols, adcs, points, _ = chain.arrays["antenna_codes"].shape
    numbers = {f"{_CHAIN}symbols": symbols, f"{_CHAIN}adcs": adcs, f"{_CHAIN}points": points}
    for name, bits in chain.front_end.widths.items():
        numbers[f"{name}_width"] = bits
    return numbers | _equalizer_sizes(_CHAIN, chain.arrays)


def _markdown(spec: Mapping[str, Any]) -> str:
    """Return a page with one table for each section of the specification."""
    lines = ["# Fixed-point specification", "", f"Made by dse {spec['dse_version']}. `spec.json` has all settings."]
    for section, entries in spec.items():
        if section in _ONLY_IN_JSON:
            continue
        if section in ("words", "chain_words"):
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
