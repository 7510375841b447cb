"""Tries a user's module on a few realizations, so that its mistakes show before any long work."""

import random
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from dse.errors import InputError
from dse.nn import QAM, PowerControl
from dse.nn.frame import Frame
from dse.scenario import Scenario
from dse.user_code.calling import UserCode

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
Trial = Callable[[Frame, float], Tensor]  # calls the module at some N0. Its result starts with the realizations.
_Result = TypeVar("_Result")


class DryRun:
    """Three realizations at one load. The checks watch the middle one."""

    def __init__(self, scenario: Scenario, users: int, vectors: int = 5, subcarriers: int = 1) -> None:
        generator = torch.Generator().manual_seed(0)
        qam = QAM(scenario.qam_order)

        def normal(columns: int) -> Tensor:
            shape = (2, 3, subcarriers, scenario.antennas, columns)
            return torch.randn(shape, dtype=torch.complex64, device="cpu", generator=generator)

        heard = scenario.heard(users)
        channel = PowerControl(scenario.power_control_ratio)(normal(heard))
        channel[1] *= torch.tensor([3, 2, 0.3], dtype=torch.float32, device="cpu")[:, None, None, None]
        levels = torch.randint(qam.levels, (2, 3, subcarriers, heard, vectors, 2), device="cpu", generator=generator)
        both = (
            channel,
            qam.from_levels(levels).to(torch.complex64),
            normal(vectors),
            normal(scenario.pilot_symbols or heard),
        )
        self.frame = _frame(*(part[0] for part in both))
        self.noise_variance = 0.1 * users
        self._other_neighbours = _frame(*(torch.stack([part[1, 0], part[0, 1], part[1, 2]]) for part in both))
        self._all_other = _frame(*(part[1] for part in both)), 3 * self.noise_variance

    @torch.no_grad()
    def output(self, code: UserCode, trial: Callable[[Frame, float], _Result], frame: Frame) -> _Result:
        """Return what a fresh copy of the module makes of a frame, always from the same global random state."""
        with torch.random.fork_rng(devices=[]):
            result = trial(frame, self.noise_variance)
        code.forget()
        return result

    @torch.no_grad()
    def check(self, code: UserCode, trial: Trial) -> None:
        """Refuse a module whose results would depend on how the work is split, and mark one that is random."""
        usual = self.frame, self.noise_variance

        def after(*inputs: tuple[Frame, float]) -> Tensor:
            results = [trial(*given) for given in inputs]
            code.forget()
            return results[-1][1]

        with torch.random.fork_rng(devices=[]):
            state = torch.get_rng_state()
            one = after((self._other_neighbours, self.noise_variance))
            other = after(self._all_other, usual)
            draws = not torch.equal(state, torch.get_rng_state())
            if torch.equal(one, other) or (agree(one, other) and not draws):
                return
            frames = self.frame, self.frame, self._other_neighbours
            first, again, among_others = (self.output(code, trial, frame)[1] for frame in frames)
            if agree(first, again) and not agree(first, among_others):
                raise InputError(
                    f"{code.label} mixes the realizations that it is given at once, so its result would depend on "
                    "their number. Take sums, means and maxima over the last axes only."
                )
            attributes = (value for module in code.module.modules() for value in vars(module).values())
            draws |= any(isinstance(value, _GENERATORS) for value in attributes)
            if not draws and torch.equal(after(usual), after(usual)):
                raise InputError(
                    f"{code.label} carries state from one call to the next, so its result would depend on the order "
                    "of the work. Compute each output from that call's inputs alone."
                )
        code.repeatable = False


def _frame(channel: Tensor, *others: Tensor) -> Frame:
    return Frame(channel, channel, *others)  # type: ignore[arg-type]


def agree(first: Tensor, second: Tensor) -> bool:
    """Tell whether two results differ by no more than rounding, or an iteration's tolerance, would explain."""
    return bool((first - second).norm() <= 1e-3 * first.norm())
