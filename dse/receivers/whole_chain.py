"""Receivers that are one module: how they are called, and what they must take from the scenario."""

import math

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import AntennaSelection, PowerControl, Uplink
from dse.nn.array import centre_window
from dse.nn.frame import Frame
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
    noises = {name: flat[name] for name in ("noise", "pilot_noise")}
    return chain(flat["channel"], flat["transmitted"], snr_db, generator=generator, **noises)


def fit_to_scenario(chain: nn.Module, design: Design, scenario: Scenario, label: str, *, knows_scenario: bool) -> None:
    """Give each `Uplink` in the chain the settings that it left open, and refuse those that it contradicts."""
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
    if isinstance(chain, Uplink) and isinstance(chain.selection, AntennaSelection):
        if chain.selection.active is None:
            chain.selection.active = design.antennas
        if (active := round(float(chain.selection.active))) != design.antennas:
            raise InputError(f"{label} selects {active} antennas, but the design has {design.antennas}.")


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
def check_antennas(chain: UserModule, dry_run: DryRun, antennas: int) -> None:
    """Refuse a chain that listens to antennas which the design has switched off."""
    frame, total = dry_run.frame, dry_run.frame.channel.shape[-2]
    if antennas == total:
        return
    louder = torch.full((total, 1), -30.0, dtype=torch.float32, device="cpu")
    louder[centre_window(antennas, total)] = 1
    changed = frame.replace(noise=frame.noise * louder, pilot_noise=frame.pilot_noise * louder)
    if not agree(*(_from_one_seed(chain, given, dry_run.noise_variance) for given in (frame, changed))):
        raise InputError(
            f"{chain.label} does not keep to the {antennas} antennas in the middle of the array, which the design is "
            "priced for. Give its function the parameter `antennas`, and pass the channel and both noises through "
            "AntennaSelection(antennas)."
        )


def _from_one_seed(chain: UserModule, frame: Frame, noise_variance: float) -> Tensor:
    with torch.random.fork_rng(devices=[]):
        output = call_whole_chain(chain, frame, noise_variance)
    chain.forget()
    return output
