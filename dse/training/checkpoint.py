"""Saves a training as it goes, and takes it up again only for the same training."""

import io
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from torch import Tensor

from dse.errors import InputError, is_out_of_memory
from dse.portable import replace_file
from dse.training.course import Course, Curves
from dse.user_code.fingerprint import fingerprint

_log = logging.getLogger(__name__)


class _Contents(TypedDict):
    """Only tensors, numbers and text, which Torch's restricted loader reads."""

    start: list[Tensor]  # the course's state before the first step
    state: list[Tensor]
    optimizers: list[dict[int, Any]]
    curves: Curves
    recipe: NotRequired[str]  # the first release did not store it


class _UnfitError(Exception):
    """Says why a checkpoint is not this training's."""


class Checkpoint:
    """One training's file. Trainings that differ in their recipe or first weights keep their own in one folder."""

    def __init__(self, course: Course, folder: Path) -> None:
        self._course = course
        self._folder = folder
        self._start = _copies(course.state)
        self._last_saved = self._start
        shapes = [tuple(tensor.shape) for tensor in course.state]
        self._stem = f"checkpoint-{fingerprint([course.settings, course.steps, shapes])[:8]}"
        self._path = folder / f"{self._stem}-{fingerprint([course.recipe, self._start])[:8]}.pt"

    def save(self, curves: Curves) -> None:
        state = _copies(self._course.state)
        contents = _Contents(
            start=self._start,
            state=state,
            optimizers=[optimizer.state_dict()["state"] for optimizer in self._course.optimizers],
            curves=curves,
            recipe=self._course.recipe,
        )
        buffer = io.BytesIO()
        torch.save(contents, buffer)
        replace_file(self._path, buffer.getvalue())
        self._last_saved = state

    def roll_back(self) -> None:
        """Put back the weights that were last saved. By those, the next call knows that it is the same training."""
        self._put(self._last_saved)

    def resume(self) -> Curves:
        """Load this training as far as it has come, and return its validations. Without any, nothing is changed."""
        reasons = []
        # Files with a recipe have the longer names. They come first, since they are known more surely.
        for path in sorted(self._folder.glob(f"{self._stem}*.pt"), key=lambda path: (-len(path.name), path.name)):
            try:
                return self._take_up(path)
            except BaseException as error:
                self.roll_back()
                if not _is_fault_of_file(error):
                    raise
                first_line = str(error).partition("\n")[0]
                reasons.append(f"{path} is of no use: {first_line}")
        if reasons:
            _log.warning("Training starts afresh, since %s", reasons[0])
        return {}

    def _take_up(self, path: Path) -> Curves:
        course = self._course
        stored: _Contents = torch.load(path, "cpu", weights_only=True)
        step = max(stored["curves"])
        self._check_weights(stored, is_finished=step == course.steps)
        self._check_recipe(stored, step)
        self._put(stored["state"])
        now = course.seeded_validation()
        if not all(_agree(now[tag], value) for tag, value in stored["curves"][step].items()):
            raise _UnfitError("today's code gives other values with its weights")
        for optimizer, state in zip(course.optimizers, stored["optimizers"], strict=True):
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        self._path = path
        self._start = stored["start"]
        self._last_saved = stored["state"]
        text = "Training goes on from step %d of %d, with the weights in %s. Delete that file to start afresh."
        _log.warning(text, step, course.steps, path)
        return dict(stored["curves"])

    def _check_weights(self, stored: _Contents, *, is_finished: bool) -> None:
        """Today's weights must be its first ones, or those at which it was interrupted."""
        count = len(self._course.weights)

        def are_todays(state: Sequence[Tensor]) -> bool:
            return all(torch.allclose(*pair) for pair in zip(state[:count], self._start[:count], strict=True))

        was_interrupted_here = not is_finished and are_todays(stored["state"])
        if not (are_todays(stored["start"]) or was_interrupted_here):
            raise _UnfitError("it started from other weights")

    def _check_recipe(self, stored: _Contents, step: int) -> None:
        if "recipe" in stored:
            is_same = stored["recipe"] == self._course.recipe
        else:
            is_same = step == 0 or self._first_step_repeats(stored["start"])
        if not is_same:
            raise _UnfitError("it was trained with other code, attributes or channels")

    def _first_step_repeats(self, start: Sequence[Tensor]) -> bool:
        """Compare with TensorBoard's curves, if they are still there. Unlike a validation, a step shows dropout."""
        self._put(start)
        for tag, value in self._course.seeded_loss(1).shown.items():
            logged = _logged_at_first_step(self._folder, tag)
            if logged and not any(_agree(value, earlier) for earlier in logged):
                return False
        return True

    @torch.no_grad()
    def _put(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self._course.state, values, strict=True):
            tensor.copy_(value)


def _copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().to("cpu", copy=True) for tensor in tensors]


def _agree(first: float, second: float) -> bool:
    """Tell whether only rounding sets two losses apart."""
    return math.isclose(first, second, rel_tol=1e-3, abs_tol=1e-4)


def _is_fault_of_file(error: BaseException) -> bool:
    """A damaged file raises any type."""
    return isinstance(error, Exception) and not isinstance(error, InputError) and not is_out_of_memory(error)


def _logged_at_first_step(folder: Path, tag: str) -> list[float]:
    values = []
    for path in folder.glob("events.out.tfevents.*"):
        for event in LegacyEventFileLoader(str(path)).Load():
            if event.step == 1:
                values += [value.simple_value for value in event.summary.value if value.tag == tag]
    return values
