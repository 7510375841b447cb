"""Scenario files: reading them, with `extends`, and writing one to start from."""

import json
from pathlib import Path
from typing import Any

from dse.errors import InputError
from dse.scenario.fields import Settings, as_range, merged, table_of
from dse.scenario.power import PowerSettings
from dse.scenario.settings import Scenario
from dse.scenario.toml_files import locate, read_toml, shipped

PAPER_SCENARIOS = ("los_16qam", "los_qpsk", "nlos_16qam", "nlos_qpsk")
# Settings that may name a file, which is then relative to the scenario file.
_FILE_SETTINGS = [
    ("channel", "file"),
    ("channel", "model"),
    ("power", "model"),
    ("power", "equalizer_watts"),
    (None, "receiver"),
]


def builtin_scenarios() -> list[str]:
    """Return the names that `load_scenario` knows."""
    return list(shipped("studies"))


def load_scenario(scenario: str | Path | Scenario, **changes: Any) -> Scenario:
    """Return a built-in scenario, or the one in a TOML file, with `changes` applied.

    Example:
        >>> load_scenario("NLOS_QPSK", users=[4, 16], space={"q": "2..5"}).space.q
        (2, 3, 4, 5)
    """
    if isinstance(scenario, Scenario):
        return scenario.replace(**changes)
    if "power" in changes:
        changes["power"] = PowerSettings.stated(changes["power"])
    path = locate(scenario, "studies", "scenario")
    settings = {"name": path.stem} | _read_with_parents(path, ())
    return Scenario.checked(merged(settings, changes), scenario)


def _read_with_parents(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in children:
        raise InputError(f"{path} extends itself.")
    settings = read_toml(path)
    if not settings:
        raise InputError(f"{path} has no settings. `dse scenarios nlos_qpsk` prints a file to start from.")
    for table in ("channel", "power"):
        if isinstance(settings.get(table), str):
            settings[table] = {"model": settings[table]}
    for section, key in _FILE_SETTINGS:
        owner = settings.get(section) if section else settings
        value = owner.get(key) if isinstance(owner, dict) else None
        if owner and isinstance(value, str) and (key == "file" or "." in value or "/" in value):
            owner[key] = str(path.parent / Path(value.strip()).expanduser())
    if "power" in settings:
        settings["power"] = PowerSettings.stated(settings["power"])
    if "extends" not in settings:
        return settings
    parent = locate(settings.pop("extends"), "studies", f"scenario (extended by {path})", path.parent)
    inherited = _read_with_parents(parent, (*children, path.resolve()))
    return merged({key: value for key, value in inherited.items() if key != "name"}, settings)


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{name} = {_as_toml(item)}' for name, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def scenario_template(scenario: Scenario) -> str:
    """Return a TOML file with every setting. Those that follow from others are commented out."""
    derived = {
        "name": scenario.name,
        "antennas": scenario.antennas,
        "users": scenario.users,
        "snr_step_db": scenario.snr_step_db,
        "space.antennas": scenario.active_antennas,
    }

    def lines(settings: Settings, prefix: str) -> list[str]:
        result = []
        for key, field in type(settings).model_fields.items():
            value = getattr(settings, key)
            if isinstance(value, Settings):
                result += ["", f"[{key}]", *lines(value, f"{key}.")]
                continue
            if table := table_of(field.annotation):  # one that is off
                result += ["", *(f"# {line}" for line in (f"[{key}]", *lines(table(), f"{key}.")))]
                continue
            unset = (
                value is None or prefix + key == "name" or (key == "target_ber" and scenario.target_rate is not None)
            )
            unset |= prefix + key in derived and key not in settings.model_fields_set
            value = derived.get(prefix + key, "" if value is None else value)
            value = as_range(value) if isinstance(value, tuple) else value
            comment = f"  # {field.description}" if field.description else ""
            result.append(f"{'# ' if unset else ''}{key} = {_as_toml(value)}{comment}")
        return result

    return "\n".join(lines(scenario, "")) + "\n"
