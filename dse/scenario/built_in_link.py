"""What a built-in scenario says of its carrier, its FFT and its decoder. It gives way to the user's other settings."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from pydantic import ValidationError

from dse.scenario.carrier import OFDMSettings
from dse.scenario.definition import ScenarioSettings
from dse.scenario.layers import Author, Layer, deciding_layer
from dse.scenario.nested import flat_settings, merged, without
from dse.scenario.ofdm import group_fault
from dse.scenario.power import PowerSettings

_OCCUPANCY = "ofdm.carrier_occupancy"
_WORDS = "space.fft_word"
_ONLY_WITH_OFDM = ("space.fft_bits", "space.group", _WORDS, "power.fft_memory_bit_energy_j")
_SETTINGS = ("tracking", "space.k", _OCCUPANCY, *_ONLY_WITH_OFDM)
# A few ports carry the array's gain, and need more bits. Their equalizers are cheap, so small groups pay.
_BEHIND_PORTS = {"k": range(1, 8), "fft_bits": (7, 8), "group": (2, 4), "fft_word": (8, 9)}
_SAME_SHARE = 0.05  # a slice's 192 of 256 bins stand for NR's 3,168 of 4,096, which are 3% more


class BuiltInLink(NamedTuple):
    inherited: Mapping[str, Any]  # by their dotted names, the values that only the built-in scenario has given

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> Self:
        inherited = {}
        for setting in _SETTINGS:
            layer = deciding_layer(layers, setting)
            if layer and layer.author == Author.BUILT_IN:
                inherited[setting] = flat_settings(layer.values)[setting]
        return cls(inherited)

    @property
    def layer(self) -> Layer:
        values: dict[str, Any] = {}
        for setting, value in self.inherited.items():
            table, _, name = setting.rpartition(".")
            values = merged(values, {table: {name: value}} if table else {name: value})
        return Layer(Author.BUILT_IN, values)

    def others(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings that are not inherited."""
        return self._dropped(settings, _SETTINGS)

    def fitted(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings without the inherited ones that the user's leave no meaning."""
        result = dict(settings)
        if not self.inherited:
            return result
        counts_bit_errors = settings.get("target_rate") is None and settings.get("mcs") is None
        if counts_bit_errors:
            result = self._dropped(result, ["tracking"])
        if settings.get("ofdm") is None:
            return self._dropped(result, _ONLY_WITH_OFDM)
        try:
            ofdm = OFDMSettings.model_validate(settings["ofdm"])
            power = PowerSettings.model_validate(settings.get("power", {}))
        except ValidationError:  # which validating the whole scenario reports
            return result
        if ofdm.fft == "exact" or "fft_guard_bits" in power.model_fields_set:
            result = self._dropped(result, [_WORDS])
        if _OCCUPANCY in self.inherited:
            result = without(result, _OCCUPANCY)
            if occupancy := _occupancy_around(ofdm, power.sampling_rate_hz):
                result["ofdm"]["carrier_occupancy"] = occupancy
        return result

    def widened_for_ports(self, settings: Mapping[str, Any], scenario: ScenarioSettings) -> dict[str, Any]:
        """Return this scenario's settings, with the values that the receiver `ports` adds to an inherited space."""
        space = {}
        for knob, further in _BEHIND_PORTS.items():
            values = getattr(scenario.space, knob)
            if values and f"space.{knob}" in self.inherited:
                usable = [value for value in further if knob != "group" or not group_fault(scenario, value)]
                space[knob] = sorted({*values, *usable})
        return merged(settings, {"space": space})

    def _dropped(self, settings: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
        result = dict(settings)
        for name in names:
            if name in self.inherited:
                result = without(result, name)
        return result


NO_BUILT_IN_LINK = BuiltInLink({})


def _occupancy_around(ofdm: OFDMSettings, sampling_rate_hz: float) -> float | None:
    """Return the occupancy of the carrier that the user's bins are a window on, or None if they are no window.

    Bins with another share in use are simulated with that share, so the watts must follow it too.
    """
    carrier_bins = sampling_rate_hz / ofdm.spacing_hz
    is_whole_carrier = ofdm.fft_size >= carrier_bins * (1 - 1e-9)
    is_flat = ofdm.subcarriers == 1
    if is_whole_carrier or is_flat:
        return None
    has_same_share = math.isclose(ofdm.used, ofdm.occupancy, rel_tol=_SAME_SHARE)
    fits = ofdm.subcarriers <= ofdm.occupancy * carrier_bins
    return ofdm.occupancy if has_same_share and fits else ofdm.used
