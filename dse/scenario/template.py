"""Writes a scenario as a TOML file to start from."""

import json
from typing import Any

from dse.scenario.channel_use import ignored_settings
from dse.scenario.fields import Settings, table_of
from dse.scenario.ranges import as_range
from dse.scenario.settings import Scenario


def scenario_template(scenario: Scenario) -> str:
    """Return a TOML file with every setting. Those that follow from others are commented out."""
    return "\n".join(_table_lines(scenario, scenario, prefix="")) + "\n"


def _table_lines(scenario: Scenario, table: Settings, prefix: str) -> list[str]:
    lines = []
    for key, field in type(table).model_fields.items():
        value = getattr(table, key)
        if isinstance(value, Settings):
            lines += ["", f"[{key}]", *_table_lines(scenario, value, f"{key}.")]
        elif kind := table_of(field.annotation):  # a table that is off
            defaults = [f"[{key}]", *_table_lines(scenario, kind(), f"{key}.")]
            lines += ["", *(f"# {line}" for line in defaults)]
        else:
            lines.append(_setting_line(scenario, prefix + key, value, field.description))
    return lines


def _setting_line(scenario: Scenario, setting: str, value: Any, description: str | None) -> str:
    table, _, key = setting.rpartition(".")
    if setting == "coverage" and value is None and scenario.mcs is not None:  # left out, it would be the default
        value = "none"
    shown = scenario.active_antennas if setting == "space.antennas" else value
    line = f"{key} = {_as_toml(shown)}"
    if table == "channel" and key in ignored_settings(scenario):
        description = "has no effect with these channels"
    if description:
        line += f"  # {description}"
    if value is None or _follows_others(scenario, setting):
        return f"# {line}"
    return line


def _follows_others(scenario: Scenario, setting: str) -> bool:
    if setting == "name":  # the file's own
        return True
    if setting == "target_ber":
        return scenario.target_rate is not None
    if setting in ("modulation", "target_rate", "coverage") and scenario.mcs is not None:
        return setting not in scenario.model_fields_set
    if setting == "mcs_table":
        return scenario.mcs is None
    if setting in ("antennas", "users", "snr_step_db"):
        return setting not in scenario.model_fields_set | scenario.built_in_array.inherited
    return False


def _as_toml(value: Any) -> str:
    if value is None:
        return '""'
    if isinstance(value, tuple):
        return _as_toml(as_range(value))
    if isinstance(value, dict):
        entries = ", ".join(f"{name} = {_as_toml(item)}" for name, item in value.items())
        return f"{{ {entries} }}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return repr(value)
