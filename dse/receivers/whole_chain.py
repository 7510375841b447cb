"""Receivers that are one module: how they are called, and what they must take from the scenario."""

import dataclasses
import math
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from dse.environment.user_environment import UserEnvironment
from dse.errors import InputError
from dse.nn import AntennaSelection, PowerControl, Uplink
from dse.nn.array import centre_window
from dse.nn.frame import Frame
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments
from dse.nn.uplink import named_estimator
from dse.receivers.builtin_modules import as_builtin, is_unaltered
from dse.receivers.design import Design
from dse.receivers.user_modules import UserModule
from dse.scenario import Scenario
from dse.user_code.dry_run import DryRun, agree


def call_whole_chain(chain: nn.Module, frame: Frame, noise_variance: float) -> Tensor:
    """Call a module as `Uplink` is called."""
    flat, device = {name: value[:, 0] for name, value in frame.tensors().items()}, frame.channel.device
    snr_db = round(10 * math.log10(frame.channel.shape[-1] / noise_variance), 9)
    generator = torch.Generator("cpu" if device.type == "meta" else device).manual_seed(frame.seed)
    named = ["noise", "pilot_noise", *["pilot_channel"] * (frame.pilot_channel is not frame.channel)]
    return chain(
        flat["channel"], flat["transmitted"], snr_db, generator=generator, **{name: flat[name] for name in named}
    )


def fit_to_scenario(
    chain: nn.Module, design: Design, scenario: Scenario, label: str, *, knows_scenario: bool, keep_gains: bool
) -> None:
    """Give each `Uplink` in the chain the settings that it left open, and refuse those that it contradicts.

    With `keep_gains`, the channel holds more than power control left, which a second one would undo.
    """
    uplinks = [module for module in chain.modules() if isinstance(module, Uplink)]
    if scenario.pilots == "quantized" and not uplinks and not knows_scenario:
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
    for module in _with_impairments(chain) if wanted != NO_IMPAIRMENTS else ():
        if module.impairments not in (NO_IMPAIRMENTS, wanted):
            raise InputError(f"{label} has {module.impairments}, but the scenario has {wanted}.")
        module.impairments = wanted
    if isinstance(chain, Uplink) and isinstance(chain.selection, AntennaSelection):
        if chain.selection.active is None:
            chain.selection.active = design.antennas
        if (active := round(float(chain.selection.active))) != design.antennas:
            raise InputError(f"{label} selects {active} antennas, but the design has {design.antennas}.")


def _with_impairments(chain: nn.Module) -> list[Any]:
    return [module for module in chain.modules() if isinstance(getattr(module, "impairments", None), ADCImpairments)]


def _fit_power_control(uplink: Uplink, ratio: float, label: str) -> None:
    """The chain gets channels after the scenario's power control, so a second one must change nothing."""
    control = uplink.power_control
    if is_unaltered(control, nn.Identity):
        return
    if not (isinstance(control, PowerControl) and is_unaltered(control, PowerControl)):
        raise InputError(
            f"{label} has a power control of its own, but that is the scenario's: set power_control_ratio."
        )
    if "power_control" in uplink.unset:
        control.ratio = ratio
    if control.ratio != ratio:
        raise InputError(
            f"{label} has a power control with the ratio {control.ratio:g}, but the scenario's power_control_ratio "
            f"is {ratio:g}."
        )


@torch.no_grad()
def check_whole_chain(
    chain: UserModule, dry_run: DryRun, design: Design, scenario: Scenario, environment: UserEnvironment | None
) -> None:
    """Refuse a chain that hears antennas which are switched off, or that is deaf to a part of the scenario."""
    frame = dry_run.frame

    @cache
    def output(frame: Frame) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            chain.forget()
            return call_whole_chain(chain, frame, dry_run.noise_variance)

    louder = torch.full((scenario.antennas, 1), -30.0, dtype=torch.float32, device="cpu")
    louder[centre_window(design.antennas, scenario.antennas)] = 1
    loud = frame.replace(noise=frame.noise * louder, pilot_noise=frame.pilot_noise * louder)
    if design.antennas < scenario.antennas and not agree(output(frame), output(loud)):
        raise InputError(
            f"{chain.label} does not keep to the {design.antennas} antennas in the middle of the array, which the "
            "design is priced for. Give its function the parameter `antennas`, and pass the channel and both noises "
            "through AntennaSelection(antennas)."
        )
    doubled = frame.replace(channel=(channel := 2 * frame.channel), pilot_channel=channel)
    if (scenario.impairments.interferers or environment) and agree(output(frame), output(doubled)):
        raise InputError(
            f"{chain.label} normalizes the channel, and so undoes the scenario's. Remove its power control."
        )
    earlier = frame.replace(pilot_channel=frame.channel.roll(1, 0))
    if environment and environment.parts_the_channels and agree(output(frame), output(earlier)):
        raise InputError(f"{chain.label} ignores the keyword pilot_channel, which {environment.label} needs.")
    if frame.pilot_noise.shape[-1] > (heard := frame.channel.shape[-1]):
        short = frame.replace(pilot_noise=frame.pilot_noise[..., :heard])
        if agree(output(frame), output(short)) and not agree(output(frame), output(dataclasses.replace(frame, seed=1))):
            raise InputError(f"{chain.label} draws noise of its own, and ignores pilot_symbols. Use its pilot_noise.")
    wanted, holders = ADCImpairments.of(scenario.impairments), _with_impairments(chain.module)
    for name, value in vars(wanted).items():
        if value and design.q < math.inf:
            usual = output(frame)
            for holder in holders:
                holder.impairments = dataclasses.replace(wanted, **{name: value + 6})
            if agree(usual, output(frame.replace())):
                raise InputError(
                    f"{chain.label} does not follow impairments.{name}. Build it on dse.nn.Uplink, or give it an "
                    "attribute `impairments = ADCImpairments()`, which is set to the scenario's, and follow that."
                )
            for holder in holders:
                holder.impairments = wanted
    chain.forget()
