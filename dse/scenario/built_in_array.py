"""A built-in scenario's array, and what goes with its size. It gives way to the user's array, file or model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from dse.limits import MAX_USERS
from dse.scenario.channel import ChannelSettings
from dse.scenario.definition import ScenarioSettings
from dse.scenario.layers import Author, Layer, deciding_layer, stacked
from dse.scenario.nested import without
from dse.scenario.ranges import whole_numbers

_SETTINGS = ("antennas", "users", "channel.array_rows", "space.antennas")
_TOLD_BY_A_FILE = frozenset({"antennas", "users"})


class BuiltInArray(NamedTuple):
    values: Mapping[str, Any]  # those of the four settings that the built-in scenario has, in their tables
    inherited: frozenset[str]  # the dotted names of those that the user has not set

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> Self:
        built_in = stacked([layer for layer in layers if layer.author == Author.BUILT_IN])
        values: dict[str, Any] = {name: built_in[name] for name in ("antennas", "users") if name in built_in}
        for table, name in (("channel", "array_rows"), ("space", "antennas")):
            if name in built_in.get(table, {}):
                values[table] = {name: built_in[table][name]}
        inherited = set()
        for setting in _SETTINGS:
            layer = deciding_layer(layers, setting)
            if layer and layer.author == Author.BUILT_IN:
                inherited.add(setting)
        return cls(values, frozenset(inherited))

    def layers(self, settings: Mapping[str, Any]) -> list[Layer]:
        """Split the settings of a scenario that has this array into the built-in ones and the others."""
        for setting in self.inherited:
            settings = without(settings, setting)
        return [Layer(Author.BUILT_IN, self.values), Layer(Author.SCENARIO, settings)]

    def fitted(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings without the inherited ones that do not suit the user's array or channel."""
        result = dict(settings)
        antennas = _antennas(settings)
        built_in_antennas = _antennas(self.values)
        if not (self.inherited and antennas and built_in_antennas):
            return result
        source = _source(settings)
        is_smaller = antennas < built_in_antennas
        is_another_file = bool(source.file) and antennas != built_in_antennas
        is_rayleigh = not source.file and source.model == "rayleigh"
        if "channel.array_rows" in self.inherited and (is_another_file or is_rayleigh):
            result = without(result, "channel.array_rows")
        if "space.antennas" in self.inherited and (is_another_file or is_smaller):
            result = without(result, "space.antennas")
        if "users" in self.inherited and is_smaller:
            loads = whole_numbers(self.values["users"], MAX_USERS, "users")
            result["users"] = [users for users in loads if users <= antennas]
        return result

    @property
    def open_to_a_file(self) -> frozenset[str]:
        """The inherited settings that count as not given where there is a channel file, which may then change them."""
        return self.inherited & _TOLD_BY_A_FILE


NO_BUILT_IN_ARRAY = BuiltInArray({}, frozenset())


def _antennas(settings: Mapping[str, Any]) -> int | None:
    """Return the array's size, or None for a mistake that validation will report."""
    value = settings.get("antennas", ScenarioSettings.model_fields["antennas"].default)
    try:
        return int(float(value))
    except (TypeError, ValueError, OverflowError):
        return None


def _source(settings: Mapping[str, Any]) -> ChannelSettings:
    """Return the file and the model in their canonical forms."""
    table = settings.get("channel", {})
    if isinstance(table, ChannelSettings):
        return table
    if not isinstance(table, Mapping):
        return ChannelSettings()
    names: dict[str, Any] = {key: str(table[key]) for key in ("file", "model") if table.get(key) is not None}
    return ChannelSettings.checked(names, "channel")
