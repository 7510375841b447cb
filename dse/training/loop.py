"""The training loop."""

from collections.abc import Iterable, Sequence

from torch import Tensor, nn, optim


def minimize(
    module: nn.Module,
    losses: Iterable[Tensor],
    optimizers: Sequence[optim.Optimizer],
    steps: int,
    *,
    final_rate: float,
    max_norm: float | None = None,
) -> None:
    """Take a step on each loss before the next is made. Learning rates fall linearly to the share `final_rate`."""
    schedules = [optim.lr_scheduler.LinearLR(optimizer, 1.0, final_rate, steps) for optimizer in optimizers]
    for loss in losses:
        loss.backward()
        if max_norm:
            nn.utils.clip_grad_norm_(module.parameters(), max_norm, error_if_nonfinite=True)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
        module.zero_grad()
