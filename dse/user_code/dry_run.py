"""Tries a user's module on a few realizations, so that its mistakes show before any long work."""

import random
from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
_REALIZATIONS = 3
_WATCHED = 1
_OTHER_GAINS = (3, 2, 0.3)  # of the second set of realizations, so that a mean over them shows


class _Input(NamedTuple):
    frame: Frame
    noise_variance: float


class DryRun:
    """Three realizations at one load. The checks watch the middle one."""

    def __init__(self, scenario: Scenario, users: int, vectors: int = 5, subcarriers: int = 1) -> None:
        self.frame, other = _two_frames(scenario, scenario.heard(users), vectors, subcarriers)
        self.noise_variance = 0.1 * users
        self._usual = _Input(self.frame, self.noise_variance)
        self._all_other = _Input(other, 3 * self.noise_variance)
        self._other_neighbours = _Input(_with_watched_of(self.frame, other), self.noise_variance)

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

        def watched_after(*inputs: _Input) -> Tensor:
            results = [trial(*given) for given in inputs]
            code.forget()
            return results[-1][_WATCHED]

        with torch.random.fork_rng(devices=[]):
            state = torch.get_rng_state()
            among_others = watched_after(self._other_neighbours)
            after_others = watched_after(self._all_other, self._usual)
            draws = not torch.equal(state, torch.get_rng_state())
            if torch.equal(among_others, after_others) or (agree(among_others, after_others) and not draws):
                return
            if self._mixes_realizations(code, trial):
                raise InputError(
                    f"{code.label} mixes the realizations that it is given at once, so its result would depend on "
                    "their number. Take sums, means and maxima over the last axes only."
                )
            is_random = draws or _holds_a_generator(code)
            if not is_random and torch.equal(watched_after(self._usual), watched_after(self._usual)):
                raise InputError(
                    f"{code.label} carries state from one call to the next, so its result would depend on the order "
                    "of the work. Compute each output from that call's inputs alone."
                )
        code.repeatable = False

    def _mixes_realizations(self, code: UserCode, trial: Trial) -> bool:
        first = self.output(code, trial, self.frame)[_WATCHED]
        again = self.output(code, trial, self.frame)[_WATCHED]
        among_others = self.output(code, trial, self._other_neighbours.frame)[_WATCHED]
        return agree(first, again) and not agree(first, among_others)


def _two_frames(scenario: Scenario, heard: int, vectors: int, subcarriers: int) -> list[Frame]:
    generator = torch.Generator().manual_seed(0)
    qam = QAM(scenario.qam_order)
    batch = (2, _REALIZATIONS, subcarriers)

    def normal(columns: int) -> Tensor:
        shape = (*batch, scenario.antennas, columns)
        return torch.randn(shape, dtype=torch.complex64, device="cpu", generator=generator)

    channels = PowerControl(scenario.power_control_ratio)(normal(heard))
    channels[1] *= torch.tensor(_OTHER_GAINS, dtype=torch.float32, device="cpu")[:, None, None, None]
    levels = torch.randint(qam.levels, (*batch, heard, vectors, 2), device="cpu", generator=generator)
    symbols = qam.from_levels(levels).to(torch.complex64)
    noises = normal(vectors)
    pilot_noises = normal(scenario.pilot_symbols or heard)
    return [
        Frame(channel, channel, sent, noise, pilot_noise)
        for channel, sent, noise, pilot_noise in zip(channels, symbols, noises, pilot_noises, strict=True)
    ]


def _with_watched_of(frame: Frame, neighbours: Frame) -> Frame:
    """Return `neighbours` with the watched realization of `frame`."""
    tensors = {name: value.clone() for name, value in neighbours.tensors().items()}
    for name, value in tensors.items():
        value[_WATCHED] = getattr(frame, name)[_WATCHED]
    tensors["pilot_channel"] = tensors["channel"]
    return neighbours.replace(**tensors)


def _holds_a_generator(code: UserCode) -> bool:
    attributes = (value for module in code.module.modules() for value in vars(module).values())
    return any(isinstance(value, _GENERATORS) for value in attributes)


def agree(first: Tensor, second: Tensor) -> bool:
    """Tell whether two results differ by no more than rounding, or an iteration's tolerance, would explain."""
    return bool((first - second).norm() <= 1e-3 * first.norm())
