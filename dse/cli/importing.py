"""`--receiver` and `--environment` with file.py:name: the one place that runs a user's code by its name."""

import importlib.util
import re
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from dse.errors import InputError, suggestion


def names_code(text: str) -> bool:
    return bool(re.search(r"\.py$|.:[^\W\d]\w*$", text.strip()))


def import_receiver(text: str) -> Any:
    from dse.receivers.receiver import Receiver

    return _import("receiver", "dse.Receiver", text, lambda value: isinstance(value, Receiver))


def import_environment(text: str) -> Any:
    def fits(value: object) -> bool:
        return callable(value) and not isinstance(value, type)

    return _import("environment", "function and no module's instance", text, fits)


def _import(flag: str, kind: str, text: str, fits: Callable[[object], bool]) -> Any:
    from dse.user_code.calling import blamed_on

    if not names_code(text):
        raise InputError(f"--{flag} takes file.py:name or package.module:name, not {text!r}.")
    place, _, name = (text.strip() + ":" * text.strip().endswith(".py")).rpartition(":")
    if place.endswith(".py") and not Path(place).expanduser().is_file():
        raise InputError(f"--{flag}: there is no file {place}.")
    with blamed_on(f"importing {place}"):
        module = _import_file(Path(place).expanduser().resolve()) if place.endswith(".py") else _import_module(place)
    found = [key for key, value in vars(module).items() if fits(value)]
    if name not in found:
        offer = f"Its {flag}s are {', '.join(f'{place}:{key}' for key in found)}." if found else "It defines none."
        problem = f"{name} is no {kind} in {place}" if name else f"name the {flag} after {place} and a colon"
        raise InputError(f"--{flag}: {problem}. {offer}{suggestion(name, found)}")
    return getattr(module, name)


def _import_module(name: str) -> ModuleType:
    if "" not in sys.path and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # as with `python -m dse`
    return import_module(name)


def _import_file(path: Path) -> ModuleType:
    """Run the file as a module of its own, which finds the files beside it."""
    name = f"_dse_receiver_{path.stem.replace('.', '_')}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    # Not through its cached bytecode, which misses an edit within the same second.
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module
