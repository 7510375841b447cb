"""A scenario's design in a user's own Torch code: as a module, and as its watts."""

from collections.abc import Sequence

import torch
from torch import nn

from dse.channels.sources import open_source
from dse.errors import InputError
from dse.nn import OFDMUplink, PowerControl, Uplink
from dse.nn.served import ServedPowerControl
from dse.receivers.assembly import Arguments, Assembly
from dse.receivers.builtin import receiver_of
from dse.receivers.design import Design, as_design
from dse.receivers.live import LiveAssembly
from dse.receivers.precision import has_strong_interferers
from dse.receivers.receiver import Receiver, label_of
from dse.receivers.uplinks import uplink_of
from dse.receivers.user_modules import Role, UserModule, weight_dtypes
from dse.scenario import Scenario, load_scenario
from dse.user_code.calling import blamed_on, copy_with

DesignLike = Design | str | Sequence[float]


def build_uplink(
    scenario: str | Scenario, design: DesignLike, receiver: Receiver | None = None, *, users: int | None = None
) -> nn.Module:
    """Return the module that the evaluator measures: an `Uplink`, an `OFDMUplink`, or the receiver's whole chain.

    It has the scenario's power control, pilots, converters and waveform, and shares its parameters with the modules
    that the receiver's functions return. So training it trains them. Give it a raw channel, with the scenario's
    interferers as the last columns.

    Args:
        users: The load, if the scenario has several and the receiver depends on it.

    Example:
        >>> build_uplink("nlos_qpsk", (3, 4, 250)).equalizer
        FLMMSE(bits=4)
    """
    assembly = _assembly(scenario, receiver, users)
    scenario = assembly.scenario
    designs = {load: _design(design, assembly, load) for load in scenario.users}
    if len({assembly.chain(one, load) for load, one in designs.items()}) > 1:
        raise InputError(f"receiver '{assembly.receiver.name}' depends on the load, so give `users`.")
    load, chosen = designs.popitem()
    return _SharingAssembly(assembly).module(chosen, load)


def design_power(
    scenario: str | Scenario, design: DesignLike, receiver: Receiver | None = None, *, users: int | None = None
) -> dict[str, float]:
    """Return a design's watts by part. Their sum is a result row's `power_w`.

    The parts are "adc", "equalizer", those of the row's `power_parts_w`, and "rf" and "overhead" where the power
    model has them.

    Args:
        users: The load, if the scenario has several.

    Example:
        >>> watts = design_power("nlos_qpsk", (7, 6, 256), users=16)
        >>> {part: round(value, 2) for part, value in watts.items()}
        {'adc': 9.28, 'equalizer': 14.16}
    """
    assembly = _assembly(scenario, receiver, users)
    scenario = assembly.scenario
    if len(scenario.users) > 1:
        raise InputError(f"the power depends on the load, and the scenario has {len(scenario.users)}. Give `users`.")
    (load,) = scenario.users
    chosen = _design(design, assembly, load)
    assembly.chain(chosen, load)  # a design that cannot be built has no power
    power = assembly.power(chosen, load)
    watts = {"adc": power.adc_w, "equalizer": power.equalizer_w, **power.parts_w}
    converted = assembly.stages(chosen, load).ports(chosen.antennas).converted
    for part, value in (("rf", converted * scenario.power.rf_chain_w), ("overhead", scenario.power.overhead_w)):
        if value:
            watts[part] = watts.get(part, 0.0) + value
    return watts


def _assembly(given: str | Scenario, receiver: Receiver | None, users: int | None) -> Assembly:
    scenario = load_scenario(given) if users is None else load_scenario(given, users=users)
    scenario, _ = open_source(scenario)  # a channel file tells the number of antennas
    return Assembly(receiver_of(scenario, receiver), scenario)


def _design(design: DesignLike, assembly: Assembly, users: int) -> Design:
    return as_design(design, assembly.scenario.antennas, assembly.receiver.knobs, users)


class _SharingAssembly(LiveAssembly):
    """Its modules are bare copies, whose parameters and buffers are those of the receiver's own."""

    def __init__(self, assembly: Assembly) -> None:
        super().__init__(assembly, torch.device("cpu"), {})

    def module(self, design: Design, users: int) -> nn.Module:
        scenario = self.scenario
        chain = self.chain(design, users)
        if chain.uplink:
            module = self.modules[chain.uplink]
            if isinstance(module, Uplink) and scenario.has_own_gains:  # fitted, it has no power control
                _control_power(module, scenario)
            return module
        frozen_chain = self._frozen.chain(design, users)
        for key, frozen_key in zip(chain.stages, frozen_chain.stages, strict=True):
            frozen = self._frozen.modules[frozen_key]
            if isinstance(frozen, UserModule) and frozen.is_linear:
                self.modules[key].is_linear = True  # type: ignore[assignment]
        uplink = uplink_of(chain, self.modules, scenario, detects=bool(self.receiver.detector))
        _control_power(uplink, scenario)
        if has_strong_interferers(scenario) and not weight_dtypes(uplink.equalizer):
            uplink.solves_in_double = True
        return uplink

    def _keep(
        self, role: Role, module: nn.Module, design: Design, users: int, inputs: int, arguments: Arguments
    ) -> str:
        label = label_of(self.receiver, role, design)
        with blamed_on(f"copying {label}"):
            module = copy_with(module, lambda tensor: tensor)
        key = str(len(self.modules))
        self.modules[key] = self._fitted(role, module, design, users, inputs, label)
        return key


def _control_power(uplink: Uplink, scenario: Scenario) -> None:
    impairments = scenario.impairments
    ratio = scenario.power_control_ratio
    if not impairments.interferers:
        uplink.power_control = PowerControl(ratio)
        return
    uplink.power_control = ServedPowerControl(ratio, impairments.interferers, impairments.interferer_db)
    uplink.unserved_users = impairments.interferers
    if isinstance(uplink, OFDMUplink):
        uplink.blocker_db = impairments.blocker_db
