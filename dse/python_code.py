"""Tells the user's own Python files from installed packages."""

import hashlib
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import ModuleType

# Their code counts by its name. The run format's version stands for this package's.
_LIBRARIES = frozenset({*sys.stdlib_module_names, "torch", "numpy", "scipy", "numba", "dse", "pydantic"})


def is_users_code(module: ModuleType) -> bool:
    """Tell whether a module is a script or a working copy."""
    return _origin(module.__name__, vars(module).get("__file__")) == "user"


def installed_as(module: str, file: str | None) -> str | None:
    """Return what identifies the version of an installed package's code, or None for the user's own."""
    origin = _origin(module, file)
    package = module.partition(".")[0]
    if origin == "user":
        return None
    return package if origin == "library" else _package_digest(package)


@cache
def _origin(module: str, file: str | None) -> str:
    package = module.partition(".")[0]
    folders = tuple(map(sysconfig.get_path, ("stdlib", "platstdlib")))
    shadows_stdlib = package in sys.stdlib_module_names and file and not file.startswith((*folders, sys.base_prefix))
    if package in _LIBRARIES and not shadows_stdlib:
        return "library"
    return "package" if {"site-packages", "dist-packages"} & set(Path(file or "").parts) else "user"


@cache
def _package_digest(package: str) -> str:
    module = sys.modules.get(package)
    files = [path for folder in getattr(module, "__path__", ()) for path in sorted(Path(folder).rglob("*.py"))]
    files = files or [Path(name) for name in [getattr(module, "__file__", None)] if name]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
