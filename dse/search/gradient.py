"""Design by gradients: descend on power under a loss budget, then confirm the neighbours bit-true."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from dse.nn import Uplink, snr_at_ber
from dse.receivers.design import Design, design_space
from dse.receivers.results import Result
from dse.search.pareto import cheapest_within
from dse.search.surrogate import LossModel
from dse.statistics.experiment import Experiment
from dse.training.samples import TrainingSamples

MAX_CONFIRMATIONS = 15
_MAX_STEPS = 12
_BLOCKS = 6
_ERROR_PER_BIT = 0.3  # each bit leaves about this share of a quantizer's error power
_DOUBT = 3.0  # extrapolated gradients on a few blocks err this much more than the analytic estimate


@dataclass(frozen=True)
class Step:
    """The smooth loss at a design, and its gradient with respect to (q, k, B′)."""

    design: Design
    power_w: float
    loss_db: float
    gradient: tuple[float, ...]

    def predict(self, design: Design) -> float:
        """Extend the gradient along each quantity's natural law: geometric in bits, logarithmic in antennas."""
        antennas = self.design.antennas
        loss = self.loss_db + min(self.gradient[2], 0) * antennas * math.log(design.antennas / antennas)
        for slope, here, there in zip(self.gradient[:2], self.design[:2], design[:2], strict=True):
            loss += min(slope, 0) / math.log(_ERROR_PER_BIT) * (_ERROR_PER_BIT ** (there - here) - 1)
        return loss


class SmoothLoss:
    """The SNR loss of the straight-through chain on a fixed sample, with its smooth metric."""

    def __init__(self, experiment: Experiment, users: int, ideal_snr_db: float) -> None:
        self.scenario, self.users, self._power_of = experiment.scenario, users, experiment.assembly.power
        self._samples = TrainingSamples(experiment, users, range(_BLOCKS))
        with torch.no_grad():
            self._ideal_db = float(self._snr_db([math.inf, math.inf, self.scenario.antennas], ideal_snr_db))

    def power_w(self, design: Design) -> float:
        return self._power_of(design, self.users).total_w

    def _snr_db(self, design: Sequence[float | Tensor], near_db: float) -> Tensor:
        uplink = Uplink(*design, estimator=self.scenario.estimator)
        return snr_at_ber(
            partial(self._samples.lost_share, uplink),
            self._samples.metric.target,
            low_db=near_db - 6,
            high_db=near_db + self.scenario.unreachable_db,
            tolerance_db=0.005,
        )

    @torch.enable_grad()
    def __call__(self, design: Design) -> Step:
        values = torch.tensor([float(value) for value in design], dtype=torch.float32, device=self._samples.device)
        parameters, power_w = [nn.Parameter(value) for value in values], self.power_w(design)
        loss = self._snr_db(parameters, self._ideal_db) - self._ideal_db
        if not loss.isfinite():
            return Step(design, power_w, math.inf, (0.0, 0.0, 0.0))
        return Step(design, power_w, loss.item(), tuple(map(float, torch.autograd.grad(loss, parameters))))


def descend(smooth: SmoothLoss, max_loss_db: float) -> list[Step]:
    """Return the path from the costliest design. Its last step is the gradient's own answer.

    Each step goes to the cheapest design that the local gradient predicts to be within the budget, at most
    two bits away. Only the designs on the path are simulated.
    """
    designs = design_space(smooth.scenario)
    path = [smooth(designs[-1])]
    for _ in range(_MAX_STEPS):
        here = path[-1]
        reach = 2 if here.loss_db < max_loss_db / 4 else 1
        near = [d for d in designs if _bits_apart(d, here.design) <= reach and 2 * d.antennas > here.design.antennas]
        allowed = [design for design in near if here.predict(design) <= max_loss_db]
        target = min(allowed, key=smooth.power_w) if allowed else min(near, key=here.predict, default=here.design)
        if any(step.design[:2] == target[:2] and abs(step.design.antennas - target.antennas) <= 1 for step in path):
            break
        step = smooth(target)
        if math.isfinite(step.loss_db):
            path.append(step)
        else:
            designs = [design for design in designs if design[:2] != target[:2]]
    # A path that ends by going back and forth has passed its best design.
    within = [step for step in path if step.loss_db <= max_loss_db + 0.01]
    best = min(within, key=lambda step: step.power_w, default=path[-1])
    return path if best is path[-1] else [*path, best]


def confirm(
    path: Sequence[Step], smooth: SmoothLoss, evaluate: Callable[[Sequence[Design]], list[Result]], max_loss_db: float
) -> list[Result]:
    """Measure the path's end, then its most promising integer neighbours, until none promises a saving."""
    end = path[-1].design
    designs = [design for design in design_space(smooth.scenario) if _bits_apart(design, end) <= 2]

    def prior(design: Design) -> float:
        weights = [0.1 ** (abs(design.q - step.design.q) + abs(design.k - step.design.k)) for step in path]
        return float(np.average([step.predict(design) for step in path], weights=weights))

    model = LossModel(designs, [max(0.0, prior(design)) for design in designs], _DOUBT)
    log_power = np.log([smooth.power_w(design) for design in designs])
    rows: list[Result] = []
    index, untried = designs.index(end), np.ones(len(designs))
    while len(rows) < MAX_CONFIRMATIONS:
        rows += evaluate([designs[index]])
        model.observe(index, rows[-1].loss_db)
        untried[index] = 0
        best = cheapest_within(rows, max_loss_db)
        saving = (math.log(best.power_w) if best else log_power.max() + 1) - log_power
        # The root favours likely savings over long shots, since there are few tries.
        promise = untried * np.sqrt(np.maximum(saving, 0)) * model.chance_within(np.array([max_loss_db]))[:, 0]
        if promise.max() < 4e-3:
            break
        index = int(promise.argmax())
    return rows


def _bits_apart(left: Design, right: Design) -> float:
    return max(abs(left.q - right.q), abs(left.k - right.k))
