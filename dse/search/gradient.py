"""Design by gradients: descend on power under a loss budget, or on the loss under a power budget."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from dse.receivers.design import Design
from dse.receivers.domains import as_vector
from dse.search.moves import Line, Moves
from dse.search.training_loss import TrainingLoss

_STRIDES = (1 / 8, 1 / 24, 1 / 72)  # of continuous knobs in each stage, as a share of their range
_MOST_STEPS = 25  # in a stage
_MOST_BLOCKS = 64  # first stages
_MINOR_DB = 0.002  # a smaller gain is not worth a step
_REFOCUS_DB = 0.25
_MOST_COMBINED = 200  # designs that one knob's moves are applied to


class Budget(NamedTuple):
    """One of the two is finite."""

    loss_db: float = math.inf
    power_w: float = math.inf

    def rank(self, power_w: float, loss_db: float) -> tuple[float, ...]:
        """Return a key that is least for the best design. Its first number is zero within the budget."""
        if self.loss_db < math.inf:
            return max(0.0, loss_db - self.loss_db), power_w, loss_db
        return max(0.0, power_w - self.power_w), loss_db, power_w

    def __str__(self) -> str:
        return f"{self.loss_db:g} dB" if self.loss_db < math.inf else f"{self.power_w:g} W"


@dataclass(frozen=True)
class Step:
    """A design on the path, with its loss on the training blocks and that loss's slope for each numeric knob."""

    design: Design
    power_w: float
    loss_db: float
    slopes: Mapping[str, Any]


@dataclass(frozen=True)
class Descent:
    """The last of `steps` is the gradient's own answer. `nearby_db` are the losses that it expects around that."""

    steps: list[Step]
    nearby_db: dict[Design, float]
    without_gradient: tuple[str, ...]


def descend(loss: TrainingLoss, budget: Budget, progress: Callable[[float], object] = lambda share: None) -> Descent:
    """Take each knob's slope, add them up, and go to the design that this predicts to be best, until none is better.

    Three stages take ever more blocks and shorter strides. The last has the scenario's precision.
    """
    moves = Moves(loss)
    steps = list[Step]()
    precision_db = loss.experiment.scenario.precision_db
    design = moves.start()
    loss.focus_db = budget.loss_db if budget.loss_db < math.inf else 0.0
    for stage, stride in enumerate(_STRIDES):
        wanted_db = precision_db * 2.5 ** (len(_STRIDES) - 1 - stage)
        for blocks in loss.layout.stages() if stage else ():
            loss.blocks = max(blocks, loss.blocks)
            if blocks >= _MOST_BLOCKS * loss.layout.first_stage or loss.half_width_db(design) <= wanted_db:
                break
        # The confirmation has a sampling error of its own, and the best of many designs is flattered by ours.
        aim = budget._replace(loss_db=budget.loss_db - (stage > 0) * min(precision_db, loss.half_width_db(design)) / 3)
        for step, nearby_db in _walk(loss, moves, design, aim, stride):  # noqa: B007
            steps += [step] * (step not in steps[-1:])
        design = steps[-1].design
        progress(1 / len(_STRIDES))
    return Descent(steps, nearby_db, tuple(sorted(moves.without_gradient)))


def _walk(
    loss: TrainingLoss, moves: Moves, design: Design, budget: Budget, stride: float
) -> Iterator[tuple[Step, dict[Design, float]]]:
    """Yield each step with the losses that are expected around it. The last is the best that was measured."""
    measured: dict[Design, float] = {}
    visited: dict[Design, tuple[Step, dict[Design, float]]] = {}

    def best_of(losses_db: Mapping[Design, float]) -> Design:
        return min(losses_db, key=lambda d: budget.rank(loss.power_w(d), losses_db[d] - _MINOR_DB * (d in visited)))

    for _ in range(_MOST_STEPS):
        if budget.loss_db == math.inf and _refocus(loss, design):
            measured = {}
            visited = {}
        gradients = moves.gradients(design)
        groups = moves.lines(design, gradients, stride)
        probes = [moves.moved(design, line.name, line.values[i]) for g in groups for line in g for i in line.probes]
        measured |= zip([design, *probes], loss.losses_db([design, *probes]), strict=True)
        changes = [[(line, _changes_db(moves, design, line, measured)) for line in lines] for lines in groups]
        slopes = _slopes(design, changes) | {name: _shaped(design, name, values) for name, values in gradients.items()}
        predicted = _combined(loss, moves, {design: measured[design]}, changes)
        visited[design] = Step(design, loss.power_w(design), measured[design], slopes), predicted
        yield visited[design]
        if (design := best_of(predicted | measured)) in visited:
            break
    step, predicted = visited[best_of({d: measured[d] for d in visited})]
    yield step, predicted | measured


def _refocus(loss: TrainingLoss, design: Design) -> bool:
    """Under a power budget, the SNR follows the design's own. Tell whether it has moved."""
    limit_db = loss.experiment.scenario.unreachable_db
    if is_far := abs((loss_db := min(*loss.losses_db([design]), limit_db)) - loss.focus_db) > _REFOCUS_DB:
        loss.focus_db = loss_db
    return is_far


_Changes = Sequence[Sequence[tuple[Line, list[float]]]]  # for each group of lines: what each value adds to the loss


def _changes_db(moves: Moves, design: Design, line: Line, measured: Mapping[Design, float]) -> list[float]:
    known = [measured[moves.moved(design, line.name, line.values[i])] - measured[design] for i in line.probes]
    return list(PchipInterpolator([0, *(line.distances[i] for i in line.probes)], [0, *known])(line.distances).tolist())


def _combined(
    loss: TrainingLoss, moves: Moves, losses_db: dict[Design, float], changes: _Changes
) -> dict[Design, float]:
    """Return the predicted losses after a move from each group. Only the Pareto front goes on to the next group."""
    for group in changes:
        front: list[Design] = []
        for design in sorted(losses_db, key=lambda d: (loss.power_w(d), losses_db[d])):
            front += [design] * (not front or losses_db[design] < losses_db[front[-1]])
        losses_db = {
            moves.moved(design, line.name, line.values[index]): losses_db[design] + changes_db[index]
            for design in _spread(front, _MOST_COMBINED)
            for line, changes_db in group
            for index in {*line.probes, *_spread(range(len(changes_db)), _MOST_COMBINED // 8)}
        } | losses_db
    return losses_db


def _spread(values: Sequence[Any], most: int) -> Sequence[Any]:
    return values[:: -(-len(values) // most)]


def _slopes(design: Design, changes: _Changes) -> dict[str, Any]:
    """Return the slope of each knob that is listed as numbers, as the mean of its two sides."""
    sides: dict[str, list[float]] = {}
    for line, changes_db in (pair for group in changes for pair in group):
        index = line.probes[:2][-1]  # the next B′ is too near to tell from sampling error
        here = design._asdict()[line.name]
        there = line.values[index]
        if isinstance(here, int | float) and isinstance(there, int | float):
            sides.setdefault(line.name, []).append(changes_db[index] / (there - here))
    return {name: float(np.mean(slopes)) for name, slopes in sides.items()}


def _shaped(design: Design, name: str, slopes: Any) -> Any:
    rounded = [float(f"{slope:.4g}") for slope in slopes]
    return as_vector(rounded) if isinstance(design._asdict()[name], tuple) else rounded[0]
