"""Receivers that are one module: how they are called, and what they must take from the scenario."""

import math
from typing import Any

from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import ADC, AntennaSelection, FixedPointFFT, OFDMUplink, PowerControl, Uplink
from dse.nn.combiners import COVARIANCE_SAMPLES
from dse.nn.frame import Frame
from dse.nn.front_end import is_combiner
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments
from dse.nn.served import ServedPowerControl
from dse.nn.uplink import named_estimator
from dse.receivers.builtin_modules import as_builtin, is_unaltered
from dse.receivers.design import Design
from dse.receivers.fft_word import fft_word_of
from dse.receivers.precision import has_strong_interferers
from dse.receivers.receiver import Receiver, label_of, parameters
from dse.receivers.user_modules import weight_dtypes
from dse.scenario import Scenario
from dse.scenario.ofdm import carrier_size
from dse.user_code.host_draws import host_generator


def call_whole_chain(chain: nn.Module, frame: Frame, noise_variance: float, *, wideband: bool) -> Tensor:
    """Call a module as `Uplink` is called, or as `OFDMUplink` is."""

    def given(values: Tensor) -> Tensor:
        return values if wideband else values[:, 0]

    snr_db = round(10 * math.log10(frame.channel.shape[-1] / noise_variance), 9)
    keywords = {"noise": given(frame.noise), "pilot_noise": given(frame.pilot_noise)}
    if frame.has_own_pilot_channel:
        keywords["pilot_channel"] = given(frame.pilot_channel)
    with host_generator(frame.seed, frame.channel.device) as generator:
        return chain(given(frame.channel), given(frame.transmitted), snr_db, generator=generator, **keywords)


def knows_scenario(receiver: Receiver) -> bool:
    return "scenario" in parameters(receiver.uplink, receiver.knobs)


def inner_uplinks(chain: nn.Module) -> list[Uplink]:
    return [module for module in chain.modules() if isinstance(module, Uplink)]


def with_impairments(chain: nn.Module) -> list[Any]:
    """Return the modules in a chain that take the scenario's impairments, by an attribute of that name."""
    return [module for module in chain.modules() if isinstance(getattr(module, "impairments", None), ADCImpairments)]


def has_only_parts(chain: nn.Module, scenario: Scenario) -> bool:
    """Tell whether a fitted chain does nothing but call its parts, so that it can be taken apart."""
    if not isinstance(chain, Uplink) or chain.detects:
        return False
    if not (is_unaltered(chain, Uplink) or is_unaltered(chain, OFDMUplink)):
        return False
    if isinstance(chain, OFDMUplink) and not (_is_papers_quantizer(chain.fft) and _has_plain_fft(chain)):
        return False
    has_scenarios_impairments = chain.impairments == ADCImpairments.of(scenario.impairments)
    return has_scenarios_impairments and is_unaltered(chain.selection, AntennaSelection)


def _has_plain_fft(uplink: OFDMUplink) -> bool:
    return uplink.fixed_fft is None or is_unaltered(uplink.fixed_fft, FixedPointFFT)


def _is_papers_quantizer(module: nn.Module) -> bool:
    return isinstance(module, ADC) and as_builtin("adc", module) is not None and float(module.loading) == 1


def fit_to_scenario(
    chain: nn.Module, receiver: Receiver, design: Design, users: int, scenario: Scenario, *, keep_gains: bool
) -> None:
    """Give each `Uplink` in the chain the settings that it left open, and refuse those that it contradicts.

    With `keep_gains`, the channel holds more than power control left, which a second one would undo.
    """
    label = label_of(receiver, "uplink", design)
    uplinks = inner_uplinks(chain)
    if not uplinks and not knows_scenario(receiver):
        _check_needs_no_scenario(scenario, label)
    for uplink in uplinks:
        _fit_pilots(uplink, scenario, label)
        _fit_estimator(uplink, scenario)
        _fit_power_control(uplink, scenario.power_control_ratio, label)
        _fit_covariance(uplink, scenario, label)
        if keep_gains:
            uplink.power_control = nn.Identity()
        if uplink.unserved_users:  # the SNR that it is given already makes up for them
            uplink.unserved_users = 0
        if has_strong_interferers(scenario) and not weight_dtypes(uplink.equalizer):
            uplink.solves_in_double = True
        if isinstance(uplink, OFDMUplink):
            _fit_waveform(uplink, design, users, scenario, label)
    _fit_impairments(chain, scenario, label)
    if isinstance(chain, Uplink):
        _fit_antennas(chain, design, label)
    is_flat = any(not isinstance(uplink, OFDMUplink) for uplink in uplinks)
    if scenario.ofdm and is_flat and not has_only_parts(chain, scenario):
        raise InputError(
            f"{label} is a flat chain that OFDM cannot take apart. Give the Receiver its parts, or build the chain on "
            "dse.nn.OFDMUplink."
        )


def _check_needs_no_scenario(scenario: Scenario, label: str) -> None:
    if scenario.ofdm:
        raise InputError(
            f"{label} is taken for a flat chain, and the scenario has OFDM. Build it on dse.nn.OFDMUplink, or give its "
            "function the parameter `scenario`, and follow scenario.ofdm."
        )
    if scenario.pilots == "quantized":
        raise InputError(
            f"{label} cannot know that the pilots are quantized. Give its function the parameter `scenario`, and "
            "follow scenario.pilots."
        )


def _fit_pilots(uplink: Uplink, scenario: Scenario, label: str) -> None:
    if "pilots" in uplink.unset:
        uplink.pilots = scenario.pilots
    if uplink.pilots != scenario.pilots:
        raise InputError(f"{label} has {uplink.pilots} pilots, but the scenario's are {scenario.pilots}.")


def _fit_estimator(uplink: Uplink, scenario: Scenario) -> None:
    estimator = uplink.estimator
    if estimator is not None and estimator in uplink._default_estimator and as_builtin("estimator", estimator):
        uplink.estimator = named_estimator(scenario.estimator)


def _fit_power_control(uplink: Uplink, ratio: float, label: str) -> None:
    """The chain gets channels after the scenario's power control, so a second one must change nothing."""
    control = uplink.power_control
    if isinstance(control, ServedPowerControl):
        control = control.served
        uplink.power_control = control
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


def _fit_covariance(uplink: Uplink, scenario: Scenario, label: str) -> None:
    own = uplink.covariance_samples
    wanted = scenario.covariance_samples
    if own == wanted or not any(is_combiner(stage) for stage in [*uplink.analog_stages, *uplink.digital_stages]):
        return
    if own != COVARIANCE_SAMPLES:
        raise InputError(f"{label} has {own} covariance_samples, but the scenario has {wanted}.")
    uplink.covariance_samples = wanted


def _fit_waveform(uplink: OFDMUplink, design: Design, users: int, scenario: Scenario, label: str) -> None:
    if not scenario.ofdm:
        raise InputError(f"{label} is an OFDMUplink, but the scenario is flat. Start from fr2_nlos, or use Uplink.")
    heard = scenario.heard(users)
    pilot_symbols = scenario.pilot_symbols or heard
    blocker_db = scenario.impairments.blocker_db
    fft_bits = getattr(uplink.fft, "bits", design.value_of("fft_bits"))
    fft_word = fft_word_of(design, scenario)
    own_and_wanted = {
        "fft_size": (uplink.fft_size, scenario.ofdm.fft_size),
        "group": (uplink.group, design.value_of("group")),
        "fft_bits": (_whole_width(fft_bits), design.value_of("fft_bits")),
        "fft_word": (fft_word if uplink.fixed_fft is None else _whole_width(uplink.fixed_fft.bits), fft_word),
        "carrier_size": (uplink.carrier_size or carrier_size(scenario), carrier_size(scenario)),
        "pilot_symbols": (uplink.pilot_symbols or pilot_symbols, pilot_symbols),
        "blocker_db": (blocker_db if uplink.blocker_db is None else uplink.blocker_db, blocker_db),
    }
    for name, (own, wanted) in own_and_wanted.items():
        if own != wanted:
            raise InputError(f"{label} has {name} = {own}, but the scenario and the design have {wanted}.")
    if blocker_db is not None:  # the scenario's is above the served UEs, and the module counts all
        uplink.blocker_db = blocker_db + 10 * math.log10(users / heard)
    if fft_word != math.inf:
        uplink.carrier_size = carrier_size(scenario)
        if uplink.fixed_fft is None:
            uplink.set_fft_word(fft_word)


def _whole_width(bits: float | Tensor) -> float:
    return round(float(bits)) if isinstance(bits, Tensor) else bits


def _fit_impairments(chain: nn.Module, scenario: Scenario, label: str) -> None:
    wanted = ADCImpairments.of(scenario.impairments)
    if wanted == NO_IMPAIRMENTS:
        return
    for module in with_impairments(chain):
        if module.impairments not in (NO_IMPAIRMENTS, wanted):
            raise InputError(f"{label} has {module.impairments}, but the scenario has {wanted}.")
        module.impairments = wanted


def _fit_antennas(uplink: Uplink, design: Design, label: str) -> None:
    selection = uplink.selection
    if not isinstance(selection, AntennaSelection):
        return
    if selection.active is None:
        selection.active = design.antennas
    active = round(float(selection.active))
    if active != design.antennas:
        raise InputError(f"{label} selects {active} antennas, but the design has {design.antennas}.")
