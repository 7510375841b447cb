"""Design by gradients: descend on power under a loss budget, or on the loss under a power budget."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.interpolate import PchipInterpolator

from dse.receivers.design import Design
from dse.receivers.domains import Vector
from dse.search.moves import Line, Moves, Slopes
from dse.search.training_loss import TrainingLoss

_STRIDES = (1 / 8, 1 / 24, 1 / 72)  # of continuous knobs in each stage, as a share of their range
_NARROWING = 2.5  # of the loss's interval, from one stage to the next
_MOST_STEPS = 25  # in a stage
_MOST_GROWTH = 64  # of the sample, over that of the first stage
_MINOR_DB = 0.002  # a smaller gain is not worth a step
_REFOCUS_DB = 0.25
_MOST_COMBINED = 200  # designs that one knob's moves are applied to
_MOST_INTERPOLATED = 25  # values of a line that are applied, beside its probes
_Item = TypeVar("_Item")


class Rank(NamedTuple):
    """It is least for the best design."""

    excess: float  # over the budget
    objective: float
    budgeted: float


class Budget(NamedTuple):
    """One of the two is finite."""

    loss_db: float = math.inf
    power_w: float = math.inf

    @property
    def is_for_loss(self) -> bool:
        return self.loss_db < math.inf

    def rank(self, power_w: float, loss_db: float) -> Rank:
        if self.is_for_loss:
            return Rank(max(0.0, loss_db - self.loss_db), power_w, loss_db)
        return Rank(max(0.0, power_w - self.power_w), loss_db, power_w)

    def allows(self, power_w: float, loss_db: float) -> bool:
        return self.rank(power_w, loss_db).excess == 0

    def __str__(self) -> str:
        return f"{self.loss_db:g} dB" if self.is_for_loss else f"{self.power_w:g} W"


@dataclass(frozen=True)
class Step:
    """A design on the path, with its loss on the training blocks and that loss's slope for each numeric knob."""

    design: Design
    power_w: float
    loss_db: float
    slopes: Mapping[str, float | Vector]


@dataclass(frozen=True)
class Descent:
    """The last of `steps` is the gradient's own answer. `nearby_db` are the losses that it expects around that."""

    steps: list[Step]
    nearby_db: dict[Design, float]
    without_gradient: tuple[str, ...]


class _Visit(NamedTuple):
    step: Step
    nearby_db: dict[Design, float]


class _Profile(NamedTuple):
    """A line, and what each of its values adds to the loss."""

    line: Line
    changes_db: list[float]


def descend(loss: TrainingLoss, budget: Budget, progress: Callable[[float], object] = lambda share: None) -> Descent:
    """Take each knob's slope, add them up, and go to the design that this predicts to be best, until none is better.

    Three stages take ever more blocks and shorter strides. The last has the scenario's precision.
    """
    moves = Moves(loss)
    precision_db = loss.experiment.scenario.precision_db
    loss.focus_db = budget.loss_db if budget.is_for_loss else 0.0
    design = moves.start()
    aim = budget
    visits: list[_Visit] = []
    for stage, stride in enumerate(_STRIDES):
        if stage > 0:
            later_stages = len(_STRIDES) - 1 - stage
            _grow_sample(loss, design, precision_db * _NARROWING**later_stages)
            # The confirmation has a sampling error of its own, and the best of many designs is flattered by ours.
            margin_db = min(precision_db, loss.half_width_db(design)) / 3
            aim = budget._replace(loss_db=budget.loss_db - margin_db)
        visits += _Stage(loss, moves, aim, stride).walk_from(design)
        design = visits[-1].step.design
        progress(1 / len(_STRIDES))
    steps = [step for step, _ in groupby(visit.step for visit in visits)]  # without immediate repeats
    return Descent(steps, visits[-1].nearby_db, tuple(sorted(moves.without_gradient)))


def _grow_sample(loss: TrainingLoss, design: Design, half_width_db: float) -> None:
    for blocks in loss.layout.stages():
        loss.blocks = max(blocks, loss.blocks)
        if blocks >= _MOST_GROWTH * loss.layout.first_stage or loss.half_width_db(design) <= half_width_db:
            return


class _Stage:
    """A walk with one sample and one stride."""

    def __init__(self, loss: TrainingLoss, moves: Moves, budget: Budget, stride: float) -> None:
        self._loss = loss
        self._moves = moves
        self._budget = budget
        self._stride = stride
        self._measured_db: dict[Design, float] = {}
        self._visited: dict[Design, _Visit] = {}

    def walk_from(self, design: Design) -> list[_Visit]:
        """Return each visit in order, and then again the best of them, with all that was measured around it."""
        visits = []
        for _ in range(_MOST_STEPS):
            if not self._budget.is_for_loss:
                self._follow_snr_of(design)
            visit = self._visit(design)
            visits.append(visit)
            self._visited[design] = visit
            design = self._best_of(visit.nearby_db | self._measured_db)
            if design in self._visited:
                break
        best = self._visited[self._best_of({one: self._measured_db[one] for one in self._visited})]
        return [*visits, _Visit(best.step, best.nearby_db | self._measured_db)]

    def _follow_snr_of(self, design: Design) -> None:
        """Under a power budget, the SNR follows the design's own. What was measured at another is then of no use."""
        (loss_db,) = self._loss.losses_db([design])
        loss_db = min(loss_db, self._loss.experiment.scenario.unreachable_db)
        if abs(loss_db - self._loss.focus_db) > _REFOCUS_DB:
            self._loss.focus_db = loss_db
            self._measured_db = {}
            self._visited = {}

    def _best_of(self, losses_db: Mapping[Design, float]) -> Design:
        def rank(design: Design) -> Rank:
            head_start_db = _MINOR_DB if design in self._visited else 0.0
            return self._budget.rank(self._loss.power_w(design), losses_db[design] - head_start_db)

        return min(losses_db, key=rank)

    def _visit(self, design: Design) -> _Visit:
        """Measure a design and the probes of its lines, and predict the losses around it."""
        gradients = self._moves.gradients(design)
        groups = self._moves.lines(design, gradients, self._stride)
        designs = [design]
        for line in chain.from_iterable(groups):
            designs += self._probes(design, line)
        self._measured_db |= zip(designs, self._loss.losses_db(designs), strict=True)
        profiles = [[self._profile(design, line) for line in group] for group in groups]
        slopes = _slopes_by_differences(design, chain.from_iterable(profiles))
        for name, gradient in gradients.items():
            slopes[name] = _as_knob_value(gradient, like=design.value_of(name))
        nearby_db = {design: self._measured_db[design]}
        for group in profiles:
            nearby_db = self._after_one_move(nearby_db, group) | nearby_db
        return _Visit(Step(design, self._loss.power_w(design), self._measured_db[design], slopes), nearby_db)

    def _probes(self, design: Design, line: Line) -> list[Design]:
        return [self._moves.moved(design, line.name, line.values[index]) for index in line.probes]

    def _profile(self, design: Design, line: Line) -> _Profile:
        distances = [line.distances[index] for index in line.probes]
        changes_db = [self._measured_db[probe] - self._measured_db[design] for probe in self._probes(design, line)]
        curve = PchipInterpolator([0, *distances], [0, *changes_db])
        return _Profile(line, curve(line.distances).tolist())

    def _after_one_move(self, losses_db: Mapping[Design, float], group: Sequence[_Profile]) -> dict[Design, float]:
        """Return the predicted losses after a move along one of the group's lines. Only the Pareto front moves."""
        predicted_db = {}
        for design in _spread(self._front(losses_db), _MOST_COMBINED):
            for line, changes_db in group:
                for index in {*line.probes, *_spread(range(len(changes_db)), _MOST_INTERPOLATED)}:
                    moved = self._moves.moved(design, line.name, line.values[index])
                    predicted_db[moved] = losses_db[design] + changes_db[index]
        return predicted_db

    def _front(self, losses_db: Mapping[Design, float]) -> list[Design]:
        front: list[Design] = []
        for design in sorted(losses_db, key=lambda one: (self._loss.power_w(one), losses_db[one])):
            if not front or losses_db[design] < losses_db[front[-1]]:
                front.append(design)
        return front


def _spread(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """Return at most so many, evenly spaced."""
    return items[:: math.ceil(len(items) / most)]


def _slopes_by_differences(design: Design, profiles: Iterable[_Profile]) -> dict[str, float | Vector]:
    """Return the slope of each knob that is listed as numbers, as the mean of its two sides."""
    sides = defaultdict(list)
    for line, changes_db in profiles:
        # The second probe if there is one, since the next B′ is too near to tell from sampling error.
        index = line.probes[1] if len(line.probes) > 1 else line.probes[0]
        here = design.value_of(line.name)
        there = line.values[index]
        if isinstance(here, int | float) and isinstance(there, int | float):
            sides[line.name].append(changes_db[index] / (there - here))
    return {name: float(np.mean(slopes)) for name, slopes in sides.items()}


def _as_knob_value(gradient: Slopes, like: object) -> float | Vector:
    rounded = [float(f"{slope:.4g}") for slope in gradient]
    return Vector(rounded) if isinstance(like, Vector) else rounded[0]
