"""The one training loop, with its curves and checkpoints."""

import io
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn, optim
from torch.utils.tensorboard import SummaryWriter

from dse.errors import InputError
from dse.portable import replace_file
from dse.user_code.fingerprint import fingerprint

_log = logging.getLogger(__name__)
_MOST_VALIDATIONS = 20
_STEPS_BETWEEN = 40
_SAME = {"rel_tol": 1e-3, "abs_tol": 1e-4}  # validation values that only rounding sets apart
Values = dict[str, float]
Curves = dict[int, Values]  # by step


@dataclass(frozen=True)
class Course:
    """What is trained, and on what. A step's samples follow from its number, so that a training can go on anywhere.

    Attributes:
        state: All that training changes or goes by: the parameters, and such as buffers.
        optimizers: Their rates fall linearly to the share `final_rate`.
        loss: Returns a step's loss and the values to show of it. Steps count from 1.
        validate: Returns values on held-back samples.
        settings: All else that decides the result, which names the checkpoint.
    """

    state: Sequence[Tensor]
    optimizers: Sequence[optim.Optimizer]
    steps: int
    loss: Callable[[int], tuple[Tensor, Values]]
    validate: Callable[[], Values]
    settings: Any
    final_rate: float
    max_norm: float = math.inf


def fit(course: Course, folder: Path, progress: Callable[[float], object] = lambda share: None) -> Curves:
    """Train, or go on from the checkpoint in `folder`, where TensorBoard's events go too. Return the validations."""
    shapes = [tuple(tensor.shape) for tensor in course.state]
    identity = fingerprint([course.settings, course.steps, shapes])[:8]
    checkpoint = _Checkpoint(course, folder / f"checkpoint-{identity}.pt")
    curves = checkpoint.resumed()
    groups = [(group, group["lr"]) for optimizer in course.optimizers for group in optimizer.param_groups]
    parameters = [tensor for group, _ in groups for tensor in group["params"]]
    done = max(curves, default=0)
    validations = min(_MOST_VALIDATIONS, math.ceil(course.steps / _STEPS_BETWEEN))
    progress(done / course.steps)
    with SummaryWriter(str(folder), purge_step=done + 1 if curves else 0) as writer:
        for step in range(done + bool(curves), course.steps + 1):
            values: Values = {}
            if step:
                for group, rate in groups:
                    group["lr"] = rate * (1 - (1 - course.final_rate) * (step - 1) / course.steps)
                values = _descend(course, step, parameters)
                progress(1 / course.steps)
            if not step or step * validations // course.steps > (step - 1) * validations // course.steps:
                curves[step] = _validated(course)
            for tag, value in (values | curves.get(step, {})).items():
                writer.add_scalar(tag, value, step)
            if step in curves:
                writer.flush()
                checkpoint.save(curves)
    return curves


def step_seed(seed: int, step: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(step,)).generate_state(1)[0])


@torch.enable_grad()
def _descend(course: Course, step: int, parameters: Sequence[Tensor]) -> Values:
    with torch.random.fork_rng([]):  # for a user's dropout
        torch.default_generator.manual_seed(step)
        loss, values = course.loss(step)
    slopes = (
        torch.autograd.grad(loss, parameters, allow_unused=True) if loss.requires_grad else [None] * len(parameters)
    )
    try:
        for tensor, slope in zip(parameters, slopes, strict=True):
            tensor.grad = None if slope is None else slope.resolve_conj().contiguous()
        if not nn.utils.clip_grad_norm_(parameters, course.max_norm).isfinite():
            raise InputError(f"the gradient of training step {step} is NaN or infinite. Try a lower learning rate.")
        for optimizer in course.optimizers:
            optimizer.step()
    finally:
        for tensor in parameters:
            tensor.grad = None
    return values


@torch.no_grad()
def _validated(course: Course) -> Values:
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        return course.validate()


class _Checkpoint:
    """Holds only tensors and numbers, and is read by Torch's restricted loader."""

    def __init__(self, course: Course, path: Path) -> None:
        self._course = course
        self._path = path
        self._start = [tensor.detach().to("cpu", copy=True) for tensor in course.state]

    def save(self, curves: Curves) -> None:
        state = [tensor.detach() for tensor in self._course.state]
        optimizers = self._course.optimizers
        contents = {"start": self._start, "state": state, "optimizers": [o.state_dict()["state"] for o in optimizers]}
        torch.save(contents | {"curves": curves}, buffer := io.BytesIO())
        replace_file(self._path, buffer.getvalue())

    def resumed(self) -> Curves:
        """Load an unfinished training, or a finished one from the same start, and return its validations so far."""
        if not self._path.exists():
            return {}
        course = self._course
        try:
            stored = torch.load(self._path, "cpu", weights_only=True)
            curves = stored["curves"]
            pairs = zip(stored["start"], self._start, strict=True)
            if (step := max(curves)) == course.steps and not all(torch.allclose(*pair) for pair in pairs):
                return {}
            self._put(stored["state"])
            now = _validated(course)
            if not all(math.isclose(now[tag], value, **_SAME) for tag, value in curves[step].items()):
                raise ValueError("today's code gives other values with its weights")
        except InputError:
            self._put(self._start)
            raise
        except Exception as error:  # a damaged file raises any type
            self._put(self._start)
            _log.warning("Training starts afresh, since %s is of no use: %s", self._path, str(error).partition("\n")[0])
            return {}
        for optimizer, state in zip(course.optimizers, stored["optimizers"], strict=True):
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        self._start = stored["start"]
        text = "Training goes on from step %d of %d, with the weights in %s. Delete that file to start afresh."
        _log.warning(text, step, course.steps, self._path)
        return dict(curves)

    @torch.no_grad()
    def _put(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self._course.state, values, strict=True):
            tensor.copy_(value)
