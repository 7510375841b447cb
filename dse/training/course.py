"""What the training loop is given: the weights, the optimizers, and the losses."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, optim

Values = dict[str, float]  # by TensorBoard's tag
Curves = dict[int, Values]  # by step


class StepLoss(NamedTuple):
    """What a step descends on, and what TensorBoard shows of it."""

    loss: Tensor
    shown: Values


@dataclass(frozen=True, kw_only=True)
class Course:
    """What is trained, and on what. A step's samples follow from its number, so that a training can go on anywhere.

    Attributes:
        weights: The parameters, and the buffers that training changes.
        derived: Tensors that follow from the first weights, so that a resumed training must load them too.
        optimizers: Their rates fall linearly to the share `final_rate`.
        loss: Of a step. Steps count from 1.
        validate: Returns values on held-back samples.
        settings: The plain values that decide the result. They name the checkpoint.
        recipe: A digest of all else that decides it, but for the weights: the user's code, and the channels' content.
        device: Where the losses are computed.
    """

    weights: Sequence[Tensor]
    derived: Sequence[Tensor] = ()
    optimizers: Sequence[optim.Optimizer]
    steps: int
    loss: Callable[[int], StepLoss]
    validate: Callable[[], Values]
    settings: Any
    recipe: str
    device: torch.device
    final_rate: float
    max_norm: float = math.inf

    @property
    def state(self) -> list[Tensor]:
        return [*self.weights, *self.derived]

    @torch.enable_grad()
    def seeded_loss(self, step: int) -> StepLoss:
        with _seeded(step, self.device):
            return self.loss(step)

    @torch.no_grad()
    def seeded_validation(self) -> Values:
        with _seeded(0, self.device):
            return self.validate()


def step_seed(seed: int, step: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(step,)).generate_state(1)[0])


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators that a user's dropout draws from, and give them back as they were."""
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if not on_cpu:
            backend = torch.get_device_module(device)
            with backend.device(device):
                backend.manual_seed(seed)
        yield
