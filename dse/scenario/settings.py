"""`Scenario`: settings that are checked against each other, and the ways to derive one from another."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import ValidationError, ValidationInfo, model_validator

from dse.scenario.built_in_array import NO_BUILT_IN_ARRAY, BuiltInArray
from dse.scenario.built_in_link import NO_BUILT_IN_LINK, BuiltInLink
from dse.scenario.channel_use import check_channel_use
from dse.scenario.definition import ScenarioSettings
from dse.scenario.fields import Mistake
from dse.scenario.layers import Author, Layer, deciding_layer, stacked
from dse.scenario.ofdm import warn_of_unused_guard_bits
from dse.scenario.power import PowerSettings
from dse.scenario.rules import check_scenario, derived_defaults, warn_of_own_rate
from dse.scenario.titles import phrases, short_line


class Scenario(ScenarioSettings):
    """One experiment: the system, the design space, the precision and the search.

    Get one from `load_scenario`, or construct it, and derive others with `replace`.
    """

    # Slots, so that where the values came from has no part in equality, dumps or pickles.
    __slots__ = ("_built_in_array", "_built_in_link")

    @model_validator(mode="after")
    def _complete_and_check(self, info: ValidationInfo) -> Self:
        vars(self).update(derived_defaults(self))  # which still count as not set
        if info.context is None:  # all its settings were given at once, and not through `from_layers`
            table = self.channel.model_dump(exclude_unset=True)
            check_channel_use(self, [Layer(Author.FILE, {"channel": table})])
        elif self.channel.file:
            self.model_fields_set.difference_update(info.context.open_to_a_file)
        check_scenario(self)
        return self

    @classmethod
    def from_layers(cls, layers: Sequence[Layer], origin: str) -> Self:
        """Return the scenario of these layers. A mistake is blamed on its layer, or if it has none on `origin`."""
        array = BuiltInArray.of(layers)
        link = BuiltInLink.of(layers)
        settings = link.fitted(array.fitted(stacked(layers)))
        try:
            scenario = cls.model_validate(settings, context=array)
            if scenario.receiver == "ports" and scenario.ofdm:
                scenario = cls.model_validate(link.widened_for_ports(settings, scenario), context=array)
        except ValidationError as error:
            mistake = Mistake.first_in(error)
            layer = deciding_layer(layers, mistake.setting)
            if layer and layer.author in (Author.FILE, Author.CALLER):
                origin = layer.origin
            raise mistake.as_error(origin) from None
        check_channel_use(scenario, layers)
        warn_of_own_rate(scenario, layers)
        warn_of_unused_guard_bits(scenario, layers)
        object.__setattr__(scenario, "_built_in_array", array)
        object.__setattr__(scenario, "_built_in_link", link)
        return scenario

    @property
    def built_in_array(self) -> BuiltInArray:
        return getattr(self, "_built_in_array", NO_BUILT_IN_ARRAY)

    @property
    def built_in_link(self) -> BuiltInLink:
        return getattr(self, "_built_in_link", NO_BUILT_IN_LINK)

    @property
    def summary(self) -> str:
        """The channel, the modulation, and in a short line what else differs from the paper's system."""
        return short_line(phrases(self))

    def replace(self, **changes: Any) -> "Scenario":
        """Return a validated copy with some settings changed. A dictionary changes part of a table."""
        link = self.built_in_link
        settings = link.others(self.model_dump(exclude_unset=True))
        layers = [link.layer, *self.built_in_array.layers(settings)]
        return Scenario.from_layers([*layers, layer_of_changes(changes)], f"scenario {self.name}")


def layer_of_changes(changes: Mapping[str, Any]) -> Layer:
    values = dict(changes)
    if "power" in values:
        values["power"] = PowerSettings.stated(values["power"])
    return Layer(Author.CALLER, values)
