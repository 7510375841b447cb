"""A user's environment: a module that changes each frame before any receiver sees it."""

import logging
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn._arguments import energy
from dse.nn.frame import Frame
from dse.scenario import Scenario
from dse.user_code.calling import UserCode, blamed_on, private_copy
from dse.user_code.dry_run import DryRun
from dse.user_code.fingerprint import fingerprint

_log = logging.getLogger(__name__)
Environment = Callable[[Frame], Frame]  # a module, or a function
_POWER_TOLERANCE = 0.25


class _Function(nn.Module):
    def __init__(self, function: Environment) -> None:
        super().__init__()
        self.function = function

    def forward(self, frame: Frame) -> Frame:
        return self.function(frame)


class UserEnvironment(UserCode):
    """It is tried at every load when it is made. It may overwrite its frame, and what it returns is checked."""

    def __init__(self, environment: Environment, scenario: Scenario) -> None:
        if isinstance(environment, type) or not callable(environment):
            raise InputError(f"an environment is a module or a function, such as Aging(), not {environment!r:.60}.")
        name = getattr(environment, "__name__", type(environment).__name__).strip("<>")
        with blamed_on(f"copying environment '{name}'"):
            module = private_copy(environment if isinstance(environment, nn.Module) else _Function(environment), {})
        super().__init__(module, f"environment '{name}'")
        self.name = name
        self.parts_the_channels = False  # whether it gives the pilots another channel than the data
        subcarriers = scenario.ofdm.subcarriers if scenario.ofdm else 1
        for users in scenario.users:
            self._try(DryRun(scenario, users, subcarriers=subcarriers))
        self._warn(DryRun(scenario, scenario.users[-1], math.ceil(256 / subcarriers), subcarriers).frame)
        self.digest = fingerprint(module)

    def forward(self, frame: Frame) -> Frame:
        given = frame.tensors()
        result = self.call(frame.replace(**{name: value.clone() for name, value in given.items()}))
        if not isinstance(result, Frame):
            raise InputError(f"{self.label} returns {type(result).__name__}, where frame.replace(...) is needed.")
        for name, value in result.tensors().items():
            if not isinstance(value, Tensor) or value.shape != given[name].shape or not value.is_complex():
                found = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
                needed = f"a complex tensor of shape {list(given[name].shape)}"
                raise InputError(f"{self.label} returns a {name} of {found}, where {needed} is needed.")
            if value.is_cpu and not value.sum().isfinite():
                raise InputError(f"{self.label} returns a {name} with NaN or infinite values.")
        return frame.replace(**{name: value.resolve_conj().to(given[name]) for name, value in result.tensors().items()})

    def _try(self, dry_run: DryRun) -> None:
        def trial(frame: Frame, noise_variance: float) -> Tensor:
            result = self(frame)
            self.parts_the_channels |= not torch.equal(result.channel, result.pilot_channel)
            return torch.cat([value.flatten(1) for value in result.tensors().values()], 1)

        dry_run.check(self, trial)

    @torch.no_grad()
    def _warn(self, frame: Frame) -> None:
        with torch.random.fork_rng(devices=[]):
            result = self(frame)
        self.forget()
        if not self.repeatable:
            _log.warning("Warning: %s is random, so results will not repeat. Draw with frame.random.", self.label)
        for name in ("transmitted", "noise"):
            ratio = float(energy(getattr(result, name)).mean() / energy(getattr(frame, name)).mean())
            if abs(ratio - 1) > _POWER_TOLERANCE:
                _log.warning(
                    "Warning: %s multiplies the power of frame.%s by %.2g. The SNR, the gain control and the N0 that "
                    "receivers are told do not follow that.", self.label, name, ratio,
                )  # fmt: skip
