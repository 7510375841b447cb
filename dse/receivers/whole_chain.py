"""Receivers that are one module: how they are called, and what they must take from the scenario."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import AntennaSelection, PowerControl, Uplink
from dse.nn.frame import Frame
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments
from dse.nn.uplink import named_estimator
from dse.receivers.builtin_modules import as_builtin, is_unaltered
from dse.receivers.design import Design
from dse.receivers.receiver import Receiver, label_of, parameters
from dse.scenario import Scenario


def call_whole_chain(chain: nn.Module, frame: Frame, noise_variance: float) -> Tensor:
    """Call a module as `Uplink` is called."""
    flat = {name: value[:, 0] for name, value in frame.tensors().items()}
    device = frame.channel.device
    snr_db = round(10 * math.log10(frame.channel.shape[-1] / noise_variance), 9)
    generator = torch.Generator("cpu" if device.type == "meta" else device).manual_seed(frame.seed)
    named = ["noise", "pilot_noise", *["pilot_channel"] * (frame.pilot_channel is not frame.channel)]
    return chain(
        flat["channel"], flat["transmitted"], snr_db, generator=generator, **{name: flat[name] for name in named}
    )


def knows_scenario(receiver: Receiver) -> bool:
    return "scenario" in parameters(receiver.uplink, receiver.knobs)


def fit_to_scenario(chain: nn.Module, receiver: Receiver, design: Design, scenario: Scenario, keep_gains: bool) -> None:
    """Give each `Uplink` in the chain the settings that it left open, and refuse those that it contradicts.

    With `keep_gains`, the channel holds more than power control left, which a second one would undo.
    """
    label = label_of(receiver, "uplink", design)
    uplinks = [module for module in chain.modules() if isinstance(module, Uplink)]
    if scenario.pilots == "quantized" and not uplinks and not knows_scenario(receiver):
        raise InputError(
            f"{label} cannot know that the pilots are quantized. Give its function the parameter `scenario`, and "
            "follow scenario.pilots."
        )
    for uplink in uplinks:
        if "pilots" in uplink.unset:
            uplink.pilots = scenario.pilots
        if uplink.pilots != scenario.pilots:
            raise InputError(f"{label} has {uplink.pilots} pilots, but the scenario's are {scenario.pilots}.")
        if (own := uplink.estimator) is not None and own in uplink._default_estimator and as_builtin("estimator", own):
            uplink.estimator = named_estimator(scenario.estimator)
        _fit_power_control(uplink, scenario.power_control_ratio, label)
        if keep_gains:
            uplink.power_control = nn.Identity()
    wanted = ADCImpairments.of(scenario.impairments)
    for module in with_impairments(chain) if wanted != NO_IMPAIRMENTS else ():
        if module.impairments not in (NO_IMPAIRMENTS, wanted):
            raise InputError(f"{label} has {module.impairments}, but the scenario has {wanted}.")
        module.impairments = wanted
    if isinstance(chain, Uplink) and isinstance(chain.selection, AntennaSelection):
        if chain.selection.active is None:
            chain.selection.active = design.antennas
        if (active := round(float(chain.selection.active))) != design.antennas:
            raise InputError(f"{label} selects {active} antennas, but the design has {design.antennas}.")


def with_impairments(chain: nn.Module) -> list[Any]:
    return [module for module in chain.modules() if isinstance(getattr(module, "impairments", None), ADCImpairments)]


def _fit_power_control(uplink: Uplink, ratio: float, label: str) -> None:
    """The chain gets channels after the scenario's power control, so a second one must change nothing."""
    control = uplink.power_control
    if is_unaltered(control, nn.Identity):
        return
    if not (isinstance(control, PowerControl) and is_unaltered(control, PowerControl)):
        raise InputError(f"{label} has a user-defined power control. Set the scenario's power_control_ratio instead.")
    if "power_control" in uplink.unset:
        control.ratio = ratio
    if control.ratio != ratio:
        raise InputError(
            f"{label} has a power control with the ratio {control.ratio:g}, but the scenario's power_control_ratio "
            f"is {ratio:g}."
        )
