"""Settings as nested dictionaries, before they are validated."""

from collections.abc import Mapping
from typing import Any

EQUALIZER_FIT = ("equalizer_slope_w", "equalizer_offset_w")
EQUALIZER_MEASURED_AT = ("equalizer_antennas", "equalizer_users", "equalizer_rate_hz")
EQUALIZER_TABLE = ("equalizer_watts", *EQUALIZER_MEASURED_AT, "equalizer_static_share")
# Settings that exclude each other: giving one drops the inherited values of these.
_REPLACES = {
    "target_ber": ("target_rate",),
    "target_rate": ("target_ber",),
    "adc_figure_of_merit_j": ("adc_watts",),
    "adc_watts": ("adc_figure_of_merit_j",),
    "equalizer_slope_w": EQUALIZER_TABLE,
    "equalizer_offset_w": EQUALIZER_TABLE,
    "equalizer_watts": EQUALIZER_FIT + EQUALIZER_TABLE,  # a new table was not measured as the old one was
}


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes` laid over it, table by table."""
    replaced: set[str] = set()
    for key, value in changes.items():
        if value is not None:
            replaced.update(_REPLACES.get(key, ()))
    result = {key: value for key, value in base.items() if key not in replaced}
    for key, value in changes.items():
        both_are_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_are_tables else value
    return result


def flat_settings(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested settings by their dotted names."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": item for inner, item in flat_settings(value).items()}
        else:
            flat[name] = value
    return flat


def states(table: Mapping[str, Any], setting: str) -> bool:
    """Tell whether the table gives a value for a dotted name, or replaces the whole table around it."""
    name, _, inner = setting.partition(".")
    if name not in table:
        return False
    if inner and isinstance(table[name], Mapping):
        return states(table[name], inner)
    return True


def without(table: Mapping[str, Any], setting: str) -> dict[str, Any]:
    """Return a copy that lacks a dotted name."""
    name, _, inner = setting.partition(".")
    result = dict(table)
    if not inner:
        result.pop(name, None)
    elif name in result:
        result[name] = without(result[name], inner)
    return result
