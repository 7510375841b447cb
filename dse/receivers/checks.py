"""Dry runs of a receiver's modules: whether each works, and whether it follows its design and the scenario."""

import dataclasses
import logging
import math
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from dse.environment.user_environment import UserEnvironment
from dse.errors import InputError
from dse.nn import ADC, FLMMSE, ADCImpairments, PooledEqualizer, TunedEqualizer, Uplink
from dse.nn.array import centre_window
from dse.nn.frame import Frame
from dse.nn.impairments import NO_IMPAIRMENTS, digitize
from dse.receivers.design import Design
from dse.receivers.receiver import Receiver, label_of
from dse.receivers.user_modules import UserModule, unwrapped
from dse.receivers.whole_chain import call_whole_chain, knows_scenario, with_impairments
from dse.scenario import Scenario
from dse.user_code.dry_run import DryRun, agree

_log = logging.getLogger(__name__)
_Output = Callable[[Frame], Tensor]


class ModuleChecks:
    """Makes each dry run, and gives each warning, once."""

    def __init__(self, receiver: Receiver, scenario: Scenario, environment: UserEnvironment | None) -> None:
        self._receiver = receiver
        self._scenario = scenario
        self._environment = environment
        self._dry_run = cache(partial(DryRun, scenario))
        self._done: set[Any] = set()

    def warn_once(self, topic: Any, label: str, text: str) -> None:
        if topic not in self._done:
            self._done.add(topic)
            _log.warning("Warning: %s %s", label, text)

    def check_bits(self, part: str, module: nn.Module | None, design: Design, named: Collection[str]) -> None:
        """Warn where a design's power is for bits that its modules do not have."""
        for name, bits, counted in (("adc", "q", design.q), ("equalizer", "k", design.k)):
            if part.replace("detector", "equalizer") in (name, "uplink") and name not in self._receiver.power:
                actual = _builtin_bits(unwrapped(module), name)
                label = label_of(self._receiver, part, design)
                if isinstance(module, PooledEqualizer):  # its k is rounded down to whole bits for all UEs together
                    actual = counted if module.bits <= counted < module.bits + 1 / module.users else module.bits
                if actual is not None and actual != counted:
                    self.warn_once(bits, label, f"has {bits} = {actual}, but its power is that of {bits} = {counted}.")
                elif actual is None and bits not in named and counted != math.inf:
                    self.warn_once(bits, label, f"does not depend on {bits}, but its power does. Give power['{name}'].")

    def dry_run(self, module: UserModule, design: Design, users: int) -> None:
        """Each module is tried on each of its antenna counts, and each load is tried on one module of each part."""
        ofdm = self._scenario.ofdm if module.across_subcarriers else None
        groups = ofdm.subcarriers // max(1, design._asdict()["group"]) if ofdm else 1
        if (cases := {(module, design.antennas, groups), (module.part, users)}) <= self._done:
            return
        self._done |= cases
        label = module.label
        module.label = f"{label_of(self._receiver, module.part, design)} at U = {users}"
        dry_run = self._dry_run(users, subcarriers=groups)
        window = centre_window(design.antennas, self._scenario.antennas)
        trial = partial(call_whole_chain, module) if module.part == "uplink" else partial(_call_part, module, window)
        dry_run.check(module, trial)
        output = partial(dry_run.output, module, trial)
        if module.part == "uplink" and (fault := self._fault_of_chain(output, dry_run, window)):
            raise InputError(f"{module.label} {fault}")
        if design.q != math.inf:
            self._check_impairments(module, output, dry_run.frame)
        if not module.repeatable:
            text = "gives another output for the same input, so its results will not repeat exactly."
            self.warn_once(("random", module.part), module.label, text)
        module.label = label

    def _fault_of_chain(self, output: _Output, dry_run: DryRun, window: slice) -> str | None:
        """Tell if a whole chain hears antennas which are switched off, or is deaf to a part of the link."""
        scenario = self._scenario
        environment = self._environment
        frame = dry_run.frame
        usual = output(frame)

        def ignores(**changes: Any) -> bool:
            return torch.equal(usual, output(dataclasses.replace(frame, **changes)))

        louder = torch.full((scenario.antennas, 1), -30.0, dtype=torch.float32, device="cpu")
        louder[window] = 1
        loud = frame.replace(noise=frame.noise * louder, pilot_noise=frame.pilot_noise * louder)
        if (active := window.stop - window.start) < scenario.antennas and not agree(usual, output(loud)):
            return (
                f"does not keep to the {active} antennas in the middle of the array, which the design's power counts. "
                "Give its function the parameter `antennas`, and pass the channel and both noises through "
                "AntennaSelection(antennas)."
            )
        doubled = frame.replace(channel=(channel := 2 * frame.channel), pilot_channel=channel)
        if (scenario.impairments.interferers or environment) and agree(usual, output(doubled)):
            return "normalizes the channel, and so undoes the scenario's. Remove its power control."
        if environment and environment.parts_the_channels and ignores(pilot_channel=frame.channel.roll(1, 0)):
            return f"ignores the keyword pilot_channel, which {environment.label} needs."
        if environment and not ignores(seed=1):
            changed = dry_run.output(environment, lambda given, _: environment(given), frame).tensors()
            for name in ("noise", "pilot_noise"):
                if not torch.equal(changed[name], getattr(frame, name)) and ignores(**{name: changed[name]}):
                    return f"draws its own noise, and ignores the keyword {name}, which {environment.label} changes."
        heard = frame.channel.shape[-1]
        if scenario.pilot_symbols not in (None, heard) and ignores(pilot_noise=frame.pilot_noise[..., :heard]):
            if not ignores(seed=1):
                return "draws noise of its own, and ignores pilot_symbols. Use its pilot_noise."
            if not knows_scenario(self._receiver) and not ignores(pilot_noise=-frame.pilot_noise):
                return "ignores pilot_symbols, which is the length of the last axis of its pilot_noise."
        return None

    def _check_impairments(self, module: UserModule, output: _Output, frame: Frame) -> None:
        wanted = ADCImpairments.of(self._scenario.impairments)
        if module.part == "adc" and wanted.gain_error_db:
            same_samples = frame.replace(channel=2 * frame.channel, transmitted=frame.transmitted / 2)
            if torch.equal(output(frame), output(same_samples)):
                self.warn_once("gain", module.label, "ignores its variance, so gain_error_db does not act on it.")

        def output_with(impairments: ADCImpairments) -> Tensor:
            for holder in with_impairments(module.module):
                holder.impairments = impairments
            return output(frame)

        for name, value in vars(wanted).items() if module.part == "uplink" else ():
            worse = dataclasses.replace(wanted, **{name: value + 6})
            # Exactly equal: behind fine converters, a real change is smaller than any tolerance.
            if value and torch.equal(output_with(worse), output_with(wanted)):
                raise InputError(
                    f"{module.label} does not follow impairments.{name}. Build it on dse.nn.Uplink, or give it an "
                    "attribute `impairments = ADCImpairments()`, which is set to the scenario's, and follow that."
                )


def _call_part(module: UserModule, window: slice, frame: Frame, noise_variance: float) -> Tensor:
    channel, transmitted, noise = (
        part if module.across_subcarriers else part[:, 0]
        for part in (frame.channel[..., window, :], frame.transmitted, frame.noise[..., window, :])
    )
    samples = channel @ transmitted + noise_variance**0.5 * noise
    if module.part == "adc":
        return digitize(module, samples, channel, noise_variance, NO_IMPAIRMENTS)
    if module.part == "detector":
        return module(samples, channel, noise_variance)
    return module(channel, noise_variance / (channel.shape[-1] if module.part == "estimator" else 1))


def _builtin_bits(module: nn.Module, part: str) -> float | None:
    """Return the bits of a built-in ADC or equalizer, which may sit in an `Uplink`."""
    module = getattr(module, part) if isinstance(module, Uplink) else module
    bits = getattr(module, "bits", None) if type(module) in (ADC, FLMMSE, TunedEqualizer) else None
    return None if isinstance(bits, Tensor) else bits
