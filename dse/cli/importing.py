"""`--receiver` and `--environment` with file.py:name: the one place that runs a user's code by its name."""

import importlib.util
import re
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from dse.errors import InputError, suggestion

if TYPE_CHECKING:
    from dse.environment.user_environment import Environment
    from dse.receivers.receiver import Receiver


def names_code(text: str) -> bool:
    """Tell file.py, file.py:name and package.module:name from a built-in's name or a data file's path."""
    return bool(re.search(r"\.py$|.:[^\W\d]\w*$", text.strip()))


def import_receiver(text: str) -> "Receiver":
    from dse.receivers.receiver import Receiver

    return _import("receiver", "dse.Receiver", text, lambda value: isinstance(value, Receiver))


def import_environment(text: str) -> "Environment":
    def fits(value: object) -> bool:
        return callable(value) and not isinstance(value, type)

    return _import("environment", "function and no module's instance", text, fits)


def _import(flag: str, kind: str, text: str, fits: Callable[[object], bool]) -> Any:
    from dse.user_code.calling import blamed_on

    if not names_code(text):
        raise InputError(f"--{flag} takes file.py:name or package.module:name, not {text!r}.")
    place, name = _place_and_name(text.strip())
    path = Path(place).expanduser() if place.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"--{flag}: there is no file {place}.")
    with blamed_on(f"importing {place}"):
        module = _import_file(path.resolve()) if path else _import_module(place)
    candidates = [key for key, value in vars(module).items() if fits(value)]
    if name in candidates:
        return getattr(module, name)
    problem = f"{name} is no {kind} in {place}" if name else f"name the {flag} after {place} and a colon"
    spelled_out = ", ".join(f"{place}:{key}" for key in candidates)
    offer = f"Its {flag}s are {spelled_out}." if candidates else "It defines none."
    raise InputError(f"--{flag}: {problem}. {offer}{suggestion(name, candidates)}")


def _place_and_name(text: str) -> tuple[str, str]:
    """Split at the last colon. A file on its own has no name, also where its path has a drive's colon."""
    if text.endswith(".py"):
        return text, ""
    place, _, name = text.rpartition(":")
    return place, name


def _import_module(name: str) -> ModuleType:
    if "" not in sys.path and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # as with `python -m dse`
    return import_module(name)


def _import_file(path: Path) -> ModuleType:
    """Run the file as a module of its own, which finds the files beside it."""
    name = f"_dse_receiver_{path.stem.replace('.', '_')}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    # Not through its cached bytecode, which misses an edit within the same second.
    code = compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    exec(code, vars(module))
    return module
