"""Finding a scenario by its name or path, and reading it with the scenarios that it extends."""

import re
from pathlib import Path
from typing import Any

from dse.errors import InputError
from dse.scenario.layers import Author, Layer
from dse.scenario.power import PowerSettings
from dse.scenario.settings import Scenario, layer_of_changes
from dse.scenario.stored_run import MANIFEST, layer_of_run
from dse.scenario.toml_files import locate, read_toml, shipped, shipped_name

PAPER_SCENARIOS = ("los_16qam", "los_qpsk", "nlos_16qam", "nlos_qpsk")
# Settings that hold a built-in name or a path, by their table. Only a path has a dot or a slash.
_NAMES_OR_PATHS = {"channel": ("model",), "power": ("model", "equalizer_watts")}
_MAY_BE_NONE = ("mcs", "coverage")  # TOML has no such value, so a file clears these with the text "none"


def builtin_scenarios() -> list[str]:
    """Return the names that `load_scenario` knows."""
    return list(shipped("studies"))


def load_scenario(scenario: str | Path | Scenario, **changes: Any) -> Scenario:
    """Return a built-in scenario, the one in a TOML file, or that of a run's folder, with `changes` applied.

    Example:
        >>> load_scenario("NLOS_QPSK", users=[4, 16], space={"q": "2..5"}).space.q
        (2, 3, 4, 5)
    """
    if isinstance(scenario, Scenario):
        return scenario.replace(**changes)
    if folder := _run_folder(scenario):
        layers = [layer_of_run(folder)]
    else:
        layers = _read_with_parents(locate(scenario, "studies", "scenario"), children=())
    return Scenario.from_layers([*layers, layer_of_changes(changes)], str(scenario))


def _run_folder(scenario: str | Path) -> Path | None:
    """Return the run that is named. A built-in scenario's bare name never means a folder."""
    text = str(scenario).strip()
    is_bare_name = not re.search(r"[./\\]", text)
    if not text or (is_bare_name and shipped_name(text, "studies")):
        return None
    folder = Path(text).expanduser()
    return folder if (folder / MANIFEST).is_file() else None


def _read_with_parents(path: Path, children: tuple[Path, ...]) -> list[Layer]:
    """Return a layer for each file, the one that extends no other first."""
    if path.resolve() in children:
        raise InputError(f"{path} extends itself.")
    settings = _read_file(path)
    parents = []
    if "extends" in settings:
        parent = locate(settings.pop("extends"), "studies", f"scenario (extended by {path})", path.parent)
        parents = _read_with_parents(parent, (*children, path.resolve()))
    settings.setdefault("name", path.stem)  # which is never inherited
    author = Author.BUILT_IN if path in shipped("studies").values() else Author.FILE
    return [*parents, Layer(author, settings, str(path))]


def _read_file(path: Path) -> dict[str, Any]:
    settings = read_toml(path)
    if not settings:
        raise InputError(f"{path} has no settings. `dse scenarios nlos_qpsk` prints a file to start from.")
    for table in ("channel", "power"):
        if isinstance(settings.get(table), str):
            settings[table] = {"model": settings[table]}
    for name in _MAY_BE_NONE:
        if str(settings.get(name, "")).strip().lower() == "none":
            settings[name] = None
    _anchor_paths(settings, path.parent)
    if "power" in settings:
        settings["power"] = PowerSettings.stated(settings["power"])
    return settings


def _anchor_paths(settings: dict[str, Any], folder: Path) -> None:
    """Make the paths in a scenario file relative to its folder."""

    def anchor(table: Any, key: str, *, may_be_a_name: bool) -> None:
        value = table.get(key) if isinstance(table, dict) else None
        if not isinstance(value, str):
            return
        if not may_be_a_name or "." in value or "/" in value:
            table[key] = str(folder / Path(value.strip()).expanduser())

    anchor(settings, "receiver", may_be_a_name=True)
    anchor(settings.get("channel"), "file", may_be_a_name=False)
    for name, keys in _NAMES_OR_PATHS.items():
        for key in keys:
            anchor(settings.get(name), key, may_be_a_name=True)
