"""Channel settings that the chosen source does not read: a file has its own geometry, and Rayleigh fading has none."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from dse.errors import InputError
from dse.scenario.channel import ChannelSettings
from dse.scenario.definition import ScenarioSettings
from dse.scenario.layers import Author, Layer
from dse.scenario.toml_files import shipped

# Of the site, which only a clustered model reads. `ChannelSettings` itself checks array_rows and taps.
GEOMETRY = (
    "carrier_ghz",
    "spacing_wavelengths",
    "array_height_m",
    "user_height_m",
    "min_distance_m",
    "max_distance_m",
    "sector_deg",
    "min_separation_deg",
)
_log = logging.getLogger(__name__)


def has_geometry(channel: ChannelSettings) -> bool:
    return not channel.file and channel.model != "rayleigh"


def ignored_settings(scenario: ScenarioSettings) -> tuple[str, ...]:
    """Return the keys of [channel] that have no effect on the results."""
    if has_geometry(scenario.channel):
        return ()
    ignored: tuple[str, ...] = GEOMETRY
    if scenario.channel.speed_kmh:  # the Doppler shift follows the carrier
        ignored = tuple(name for name in GEOMETRY if name != "carrier_ghz")
    if scenario.channel.file and scenario.receiver != "tuned":  # whose numbers are chosen by the model
        return ("model", *ignored)
    return ignored


def check_channel_use(scenario: ScenarioSettings, layers: Sequence[Layer]) -> None:
    """Refuse an ignored setting that was given with the source or after it.

    One that a scenario had before its source was replaced is kept, and so is one in a table that lists every
    setting, as `dse scenarios` and a run's manifest do. A user's scenario file then gets a warning.
    """
    tables = [_channel_table(layer) for layer in layers]
    source_chosen = _last_giving(tables, ("file",) if scenario.channel.file else ("file", "model"))
    left_over = []
    for name in ignored_settings(scenario):
        given = _last_giving(tables, (name,))
        if given < 0 or _is_harmless(scenario.channel, name, layers[given]):
            continue
        lists_everything = tables[given].keys() >= set(GEOMETRY)
        if given >= source_chosen and not lists_everything:
            raise _refusal(scenario.channel, name, layers[given])
        is_in_a_file = bool(layers[given].origin)
        if is_in_a_file and name in GEOMETRY:
            left_over.append(f"channel.{name}")
    if left_over:
        _log.warning("Warning: %s ignores %s.", _source(scenario.channel), ", ".join(left_over))


def _channel_table(layer: Layer) -> Mapping[str, Any]:
    table = layer.values.get("channel")
    return table if isinstance(table, Mapping) else {}


def _last_giving(tables: Sequence[Mapping[str, Any]], names: tuple[str, ...]) -> int:
    """Return the position of the last table that has one of the names, or -1."""
    return max((position for position, table in enumerate(tables) if table.keys() & set(names)), default=-1)


def _is_harmless(channel: ChannelSettings, name: str, layer: Layer) -> bool:
    """A user's file may repeat a default, or the model of the built-in scenario that it was copied from."""
    if layer.author in (Author.BUILT_IN, Author.SCENARIO):
        return True
    if layer.author == Author.CALLER:
        return False
    if name == "model":
        return channel.model in shipped("models/channels")
    return channel.is_default(name)


def _source(channel: ChannelSettings) -> str:
    return f"the channel file {channel.file}" if channel.file else "Rayleigh fading"


def _refusal(channel: ChannelSettings, name: str, layer: Layer) -> InputError:
    where = f"{layer.origin}: " if layer.origin else ""
    remedy = "Remove the setting, or set channel.file to none" if name == "model" else "Remove the setting"
    return InputError(f"{where}channel.{name} would have no effect, since {_source(channel)} ignores it. {remedy}.")
