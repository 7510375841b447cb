"""The one training loop."""

import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from dse.errors import InputError
from dse.training.checkpoint import Checkpoint
from dse.training.course import Course, Curves, Values

_MOST_VALIDATIONS = 20
_STEPS_BETWEEN = 40  # validations, until there would be too many


def fit(course: Course, folder: Path, progress: Callable[[float], object] = lambda share: None) -> Curves:
    """Train, or go on from the checkpoint in `folder`, where TensorBoard's events go too. Return the validations.

    If it is interrupted or fails, the weights are left as the last checkpoint has them.
    """
    checkpoint = Checkpoint(course, folder)
    curves = checkpoint.resume()
    stepper = _Stepper(course)
    done = max(curves, default=0)
    progress(done / course.steps)

    def validate(step: int) -> None:
        curves[step] = course.seeded_validation()
        _show(writer, curves[step], step)
        writer.flush()
        checkpoint.save(curves)

    with SummaryWriter(str(folder), purge_step=done + 1 if curves else 0) as writer:
        try:
            if not curves:
                validate(0)
            for step in range(done + 1, course.steps + 1):
                _show(writer, stepper.take(step), step)
                progress(1 / course.steps)
                if _is_validated(step, course.steps):
                    validate(step)
        except BaseException:
            checkpoint.roll_back()
            raise
    return curves


def _is_validated(step: int, steps: int) -> bool:
    """The validations are evenly spread, and the last follows the last step."""
    validations = min(_MOST_VALIDATIONS, math.ceil(steps / _STEPS_BETWEEN))
    return step * validations // steps > (step - 1) * validations // steps


def _show(writer: SummaryWriter, values: Values, step: int) -> None:
    for tag, value in values.items():
        writer.add_scalar(tag, value, step)


class _Stepper:
    """Takes the optimizers' steps. It leaves no gradient on the user's parameters."""

    def __init__(self, course: Course) -> None:
        self._course = course
        self._groups = [group for optimizer in course.optimizers for group in optimizer.param_groups]
        self._first_rates = [group["lr"] for group in self._groups]
        self._parameters = [parameter for group in self._groups for parameter in group["params"]]

    def take(self, step: int) -> Values:
        """Return what there is to show of the step's loss."""
        course = self._course
        self._set_rates(step)
        loss, shown = course.seeded_loss(step)
        try:
            self._set_gradients(loss)
            norm = nn.utils.clip_grad_norm_(self._parameters, course.max_norm)
            if not norm.isfinite():
                raise InputError(f"the gradient of training step {step} is NaN or infinite. Try a lower learning rate.")
            for optimizer in course.optimizers:
                optimizer.step()
        finally:
            for parameter in self._parameters:
                parameter.grad = None
        return shown

    def _set_rates(self, step: int) -> None:
        share = 1 - (1 - self._course.final_rate) * (step - 1) / self._course.steps
        for group, first_rate in zip(self._groups, self._first_rates, strict=True):
            group["lr"] = first_rate * share

    def _set_gradients(self, loss: torch.Tensor) -> None:
        """A step's design need not use every parameter, or any."""
        gradients: tuple[torch.Tensor | None, ...] = (None,) * len(self._parameters)
        if loss.requires_grad:
            gradients = torch.autograd.grad(loss, self._parameters, allow_unused=True)
        for parameter, gradient in zip(self._parameters, gradients, strict=True):
            parameter.grad = None if gradient is None else gradient.resolve_conj().contiguous()
