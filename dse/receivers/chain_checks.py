"""Whether a whole chain keeps to its design, and hears every part of the link."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dse.environment.user_environment import UserEnvironment
from dse.errors import InputError
from dse.nn import ADCImpairments
from dse.nn.array import centre_window
from dse.nn.frame import Frame
from dse.receivers.user_modules import UserModule
from dse.receivers.whole_chain import with_impairments
from dse.scenario import Scenario
from dse.user_code.dry_run import DryRun, agree


class WholeChainCheck:
    """Changes one thing of a dry run's frame at a time, and watches the chain's `output`."""

    def __init__(
        self, chain: UserModule, output: Callable[[Frame], Tensor], dry_run: DryRun, scenario: Scenario
    ) -> None:
        self._chain = chain
        self._output = output
        self._dry_run = dry_run
        self._frame = dry_run.frame
        self._scenario = scenario
        self._usual = output(dry_run.frame)

    def check_antennas(self, antennas: int) -> None:
        total = self._scenario.antennas
        if antennas == total:
            return
        louder = torch.full((total, 1), -30.0, dtype=torch.float32, device="cpu")
        louder[centre_window(antennas, total)] = 1
        if not self._agrees(noise=self._frame.noise * louder, pilot_noise=self._frame.pilot_noise * louder):
            self._refuse(
                f"does not keep to the {antennas} antennas in the middle of the array, which the design's power "
                "counts. Give its function the parameter `antennas`, and pass the channel and both noises through "
                "AntennaSelection(antennas)."
            )

    def check_keeps_gains(self) -> None:
        doubled = 2 * self._frame.channel
        if self._agrees(channel=doubled, pilot_channel=doubled):
            self._refuse("normalizes the channel, and so undoes the scenario's. Remove its power control.")

    def check_pilot_channel(self, needed_by: str) -> None:
        if self._ignores(pilot_channel=self._frame.channel.roll(1, 0)):
            self._refuse(f"ignores the keyword pilot_channel, which {needed_by} needs.")

    def check_environment(self, environment: UserEnvironment) -> None:
        frame = self._frame
        if environment.parts_the_channels:
            self.check_pilot_channel(environment.label)
        if not self._draws():
            return
        changed = self._dry_run.output(environment, lambda given, _: environment(given), frame)
        for name in ("noise", "pilot_noise"):
            noise = getattr(changed, name)
            if not torch.equal(noise, getattr(frame, name)) and self._ignores(**{name: noise}):
                self._refuse(f"draws its own noise, and ignores the keyword {name}, which {environment.label} changes.")

    def check_pilot_symbols(self, *, knows_scenario: bool) -> None:
        pilot_noise = self._frame.pilot_noise
        heard = self._frame.channel.shape[-1]
        if pilot_noise.shape[-1] <= heard or not self._ignores(pilot_noise=pilot_noise[..., :heard]):
            return
        if self._draws():
            self._refuse("draws noise of its own, and ignores pilot_symbols. Use its pilot_noise.")
        if not knows_scenario and not self._ignores(pilot_noise=-pilot_noise):
            self._refuse("ignores pilot_symbols, which is the length of the last axis of its pilot_noise.")

    def check_impairments(self) -> None:
        wanted = ADCImpairments.of(self._scenario.impairments)
        for name, value in dataclasses.asdict(wanted).items():
            if not value:
                continue
            worse = self._output_with(dataclasses.replace(wanted, **{name: value + 6}))
            # Exactly equal: behind fine converters, a real change is smaller than any tolerance.
            if torch.equal(worse, self._output_with(wanted)):
                self._refuse(
                    f"does not follow impairments.{name}. Build it on dse.nn.Uplink, or give it an attribute "
                    "`impairments = ADCImpairments()`, which is set to the scenario's, and follow that."
                )

    def _output_with(self, impairments: ADCImpairments) -> Tensor:
        for module in with_impairments(self._chain.module):
            module.impairments = impairments
        return self._output(self._frame)

    def _draws(self) -> bool:
        return not self._ignores(seed=1)

    def _ignores(self, **changes: Any) -> bool:
        return torch.equal(self._usual, self._output(dataclasses.replace(self._frame, **changes)))

    def _agrees(self, **changes: Tensor) -> bool:
        return agree(self._usual, self._output(self._frame.replace(**changes)))

    def _refuse(self, fault: str) -> None:
        raise InputError(f"{self._chain.label} {fault}")
