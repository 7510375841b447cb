"""Where settings come from: each layer is laid over those before it."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from dse.scenario.mcs import inherited_under
from dse.scenario.nested import merged, states


class Author(Enum):
    BUILT_IN = auto()  # a scenario that ships with the package
    FILE = auto()  # the user's scenario file
    SCENARIO = auto()  # a `Scenario` that is being changed, and was checked when it was made
    CALLER = auto()  # flags, or the arguments of `load_scenario` and `replace`


class Layer(NamedTuple):
    author: Author
    values: Mapping[str, Any]
    origin: str = ""  # what a message about these values names


def stacked(layers: Sequence[Layer]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for layer in layers:
        values = merged(inherited_under(layer.values, values), layer.values)
    return values


def deciding_layer(layers: Sequence[Layer], setting: str) -> Layer | None:
    """Return the last layer that gives a setting, by its dotted name."""
    for layer in reversed(layers):
        if states(layer.values, setting):
            return layer
    return None
