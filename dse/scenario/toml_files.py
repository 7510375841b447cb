"""Finding and reading TOML files: the user's, and those that ship with the package."""

import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dse.errors import InputError, suggestion
from dse.limits import MAX_SETTINGS_BYTES


def spelling(text: str) -> str:
    """Reduce a name to its letters and digits, so that `16-QAM` and `16qam` compare equal."""
    return re.sub(r"[\W_]", "", text.casefold())


def shipped(folder: str) -> dict[str, Path]:
    """Return the files in `studies` or `models/...` by name."""
    package = Path(__file__).parents[1]
    # A wheel has the folders inside the package, a checkout has them beside it.
    root = package if (package / "studies").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob("*.toml"))}


def shipped_name(name: str, folder: str) -> str | None:
    """Return the shipped file's own spelling of a name, if there is such a file."""
    for known in shipped(folder):
        if spelling(known) == spelling(name):
            return known
    return None


def locate(name: str | Path, folder: str, kind: str, base: Path | None = None, *, offered: Sequence[str] = ()) -> Path:
    """Return the shipped file of that name, or else the user's file, relative to `base`.

    If there is neither, the message lists `offered`, by default the shipped files.
    """
    text = str(name).strip()
    is_path = re.search(r"[./\\]", text)
    known = None if is_path else shipped_name(text, folder)
    if known:
        return shipped(folder)[known]
    path = (base or Path()) / Path(text).expanduser()
    if path.is_file():
        return path
    names = offered or list(shipped(folder))
    raise InputError(
        f"unknown {kind} '{text}': there is no such file, and the built-in ones are {', '.join(names)}."
        + suggestion(text.lower(), names)
    )


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file however an editor saved it. Keys are returned in lower case with underscores."""
    text = read_text(path)
    try:
        return _normalize_keys(tomllib.loads(text), path)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a settings file.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {_with_its_line(error, text)}. "
            'Write key = value, with text in straight quotes ("qpsk") and numbers like 0.01 or 2e9.'
        ) from None


def _with_its_line(error: tomllib.TOMLDecodeError, text: str) -> str:
    found = re.search(r"line (\d+)", str(error))
    if not found:
        return str(error)
    line = text.split("\n")[int(found[1]) - 1].strip()
    return f"{error}: {line[:120]!r}" if line else str(error)


def read_text(path: Path, fallback: str = "") -> str:
    """Return a small file's text with plain line ends. `fallback` is the encoding of one that is not Unicode."""
    if path.stat().st_size > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is larger than {MAX_SETTINGS_BYTES >> 20} MiB, so it is no settings file.")
    raw = path.read_bytes()
    encoding = json.detect_encoding(raw).removesuffix("-sig")  # by the byte order mark, or else by zero bytes
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not fallback:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}, is not {encoding.upper()} text. Save it as UTF-8.") from None
        text = raw.decode(fallback, "replace")
    text = re.sub(r"\r+\n?", "\n", text)
    return text.replace("\ufeff", "").rstrip("\x1a")  # byte order marks, and DOS's end of file


def _normalize_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[\s-]+", "_", key.strip().lower())
        if name in result:
            raise InputError(f"{path} sets '{name}' twice.")
        result[name] = _normalize_keys(value, path) if isinstance(value, dict) else value
    return result
