"""A design's stages as the power model sees them: their numbers of ports, and the combiners' watts."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import Beamspace, Uplink
from dse.nn.beamspace import Operations
from dse.nn.front_end import is_combiner, ports_behind
from dse.receivers.design import Design
from dse.receivers.power import COMBINER, Ports, PowerCalculator
from dse.scenario import Scenario


class PlacedCombiner(NamedTuple):
    module: nn.Module
    inputs: int
    ports: int
    is_digital: bool


class Stages(NamedTuple):
    """The modules before and behind the ADCs."""

    analog: Sequence[nn.Module] = ()
    digital: Sequence[nn.Module] = ()

    @property
    def has_combiner(self) -> bool:
        return any(is_combiner(stage) for stage in [*self.analog, *self.digital])

    def ports(self, antennas: int) -> Ports:
        converted = ports_behind(self.analog, antennas)
        return Ports(converted, last=ports_behind(self.digital, converted))

    def combiners(self, antennas: int) -> Iterator[PlacedCombiner]:
        inputs = antennas
        for index, stage in enumerate([*self.analog, *self.digital]):
            ports = ports_behind([stage], inputs)
            if is_combiner(stage):
                yield PlacedCombiner(stage, inputs, ports, is_digital=index >= len(self.analog))
            inputs = ports


def give_array(module: nn.Module, scenario: Scenario, label: str) -> None:
    """Tell each `Beamspace` on the antennas what it does not name of the array. The module's inputs are antennas."""
    for beamspace in _beamspaces_on_antennas(module):
        beamspace.rows = beamspace.rows or scenario.channel.array_rows
        beamspace.antennas = beamspace.antennas or scenario.antennas
        if beamspace.antennas % beamspace.rows:
            raise InputError(f"{label} has {beamspace.rows} rows, which do not divide {beamspace.antennas} antennas.")


def _beamspaces_on_antennas(module: nn.Module) -> Iterator[Beamspace]:
    if isinstance(module, Beamspace):
        yield module
        return
    inner = list(module.children())
    if isinstance(module, Uplink):  # its later combiners work on ports
        inner = [stage for stage in [*module.analog_stages, *module.digital_stages] if is_combiner(stage)][:1]
    for child in inner:
        yield from _beamspaces_on_antennas(child)


def combiner_bits(combiner: nn.Module) -> float | None:
    """Return the width of a combiner's coefficients, if it has one. A learned width is rounded, as when it is used."""
    bits = getattr(combiner, "bits", None)
    if isinstance(bits, Tensor):
        return float(bits.detach().round().clamp(min=1).double().mean())
    return bits


def combiner_watts(stages: Stages, design: Design, power: PowerCalculator, warn: Callable[[str], None]) -> float:
    """Return the watts of the digital combiners that have `operations` or `bits`, and warn of any other combiner."""
    watts = 0.0
    for combiner in stages.combiners(design.antennas):
        bits = combiner_bits(combiner.module)
        count = getattr(combiner.module, "operations", None)
        if not combiner.is_digital:
            warn(f"is analog, and its own power is not counted. Give power['{COMBINER}'].")
        elif callable(count):
            watts += power.transform_w(design.q, Operations(*count(combiner.inputs)))
        elif bits is None:
            warn(
                "has no attribute `bits` and no method `operations`, so its own power is not counted. "
                f"Give power['{COMBINER}']."
            )
        else:
            watts += power.matrix_product_w(design.q, bits, combiner.inputs, combiner.ports)
    return watts
