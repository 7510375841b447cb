"""Tries a user's module on a few samples, so that its mistakes show before any long work."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import QAM, AntennaSelection, PowerControl, Uplink
from dse.nn.adc import digitize
from dse.nn.array import centre_window
from dse.receivers.builtin_modules import is_unaltered
from dse.receivers.design import Design
from dse.receivers.user_modules import UserModule
from dse.scenario import Scenario

_REALIZATIONS, _VECTORS = 3, 5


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
def rehearse(module: UserModule, design: Design, users: int, scenario: Scenario) -> bool:
    """Raise `InputError` for a module that fails. Return whether it gives the same output for the same input."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(_REALIZATIONS, *shape, dtype=torch.complex64, device="cpu", generator=generator)

    window = centre_window(design.antennas, scenario.antennas)
    channel = PowerControl(scenario.power_control_ratio)(normal(scenario.antennas, users))
    noise, pilot_noise = normal(scenario.antennas, _VECTORS), normal(scenario.antennas, users)
    levels = torch.randint(2, (_REALIZATIONS, users, _VECTORS, 2), device="cpu", generator=generator)
    symbols = QAM(scenario.qam_order).from_levels(levels).to(torch.complex64)
    calls: dict[str, Callable[[], Tensor]] = {
        "estimator": lambda: module(channel[:, window], 0.1),
        "equalizer": lambda: module(channel[:, window], 0.1 * users),
        "adc": lambda: digitize(module, (channel @ symbols + noise)[:, window], channel[:, window], 1.0),
        "uplink": lambda: module(
            channel, symbols, 10.0, generator=generator.manual_seed(1), noise=noise, pilot_noise=pilot_noise
        ),
    }
    with torch.random.fork_rng(devices=[]):
        state = torch.get_rng_state()
        first, repeated = calls[module.part](), calls[module.part]()
        repeatable = torch.equal(first, repeated)
        if module.part == "uplink" and design.antennas < scenario.antennas:
            inactive = torch.ones(scenario.antennas, dtype=torch.bool, device="cpu")
            inactive[window] = False
            noise[:, inactive] *= -30
            pilot_noise[:, inactive] *= -30
            torch.set_rng_state(state)
            if not math.isclose(float((calls["uplink"]() - first).norm()), 0, abs_tol=1e-4 * float(first.norm())):
                raise InputError(
                    f"{module.label} does not keep to the {design.antennas} antennas in the middle of the array, which "
                    "the design is priced for. Give its function the parameter `antennas`, and pass the channel and "
                    "both noises through AntennaSelection(antennas)."
                )
    return repeatable
