"""Design by gradients: descend on power under a loss budget, then confirm the neighbours bit-true."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from dse.measurement.results import Result, power_model, price
from dse.nn import QAM, PowerControl, Uplink, snr_at_ber
from dse.receivers.design import Design
from dse.search.pareto import cheapest_within
from dse.search.space import design_space
from dse.search.surrogate import LossModel
from dse.simulation.blocks import Blocks, stack_blocks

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
        loss = self.loss_db + min(self.gradient[2], 0) * self.design.antennas * math.log(
            design.antennas / self.design.antennas
        )
        for slope, here, there in zip(self.gradient[:2], self.design[:2], design[:2], strict=True):
            loss += min(slope, 0) / math.log(_ERROR_PER_BIT) * (_ERROR_PER_BIT ** (there - here) - 1)
        return loss


class SmoothLoss:
    """The SNR loss of the straight-through chain on a fixed sample, with its smooth BER."""

    def __init__(self, blocks: Blocks, ideal_snr_db: float, device: torch.device) -> None:
        self.scenario, self.users, self._device = blocks.scenario, blocks.users, device
        self._block = stack_blocks([blocks[number] for number in range(_BLOCKS)], device)
        self._qam = QAM(blocks.qam.order).to(device)
        self._symbols = self._qam.from_levels(self._block.levels)
        with torch.no_grad():
            self._ideal_db = float(self._snr_db([math.inf, math.inf, self.scenario.antennas], ideal_snr_db))

    def _snr_db(self, design: Sequence[float | Tensor], near_db: float) -> Tensor:
        scenario, block = self.scenario, self._block
        control = PowerControl(scenario.power_control_ratio)
        uplink = Uplink(*design, estimator=scenario.estimator, pilots=scenario.pilots, power_control=control)

        def ber(snr_db: Tensor) -> Tensor:
            estimates = uplink(block.channel, self._symbols, snr_db, noise=block.noise, pilot_noise=block.pilot_noise)
            return self._qam.smooth_ber(estimates, self._symbols).mean()

        return snr_at_ber(
            ber, scenario.target_ber, low_db=near_db - 6, high_db=near_db + scenario.unreachable_db, tolerance_db=0.005
        )

    def __call__(self, design: Design) -> Step:
        parameters = [nn.Parameter(torch.tensor(float(value), device=self._device)) for value in design]
        power_w = price(power_model(self.scenario.power), design, self.users)[0]
        loss = self._snr_db(parameters, self._ideal_db) - self._ideal_db
        if not loss.isfinite():
            return Step(design, power_w, math.inf, (0.0, 0.0, 0.0))
        return Step(design, power_w, loss.item(), tuple(map(float, torch.autograd.grad(loss, parameters))))


def descend(smooth: SmoothLoss, max_loss_db: float) -> list[Step]:
    """Return the path from the dearest design. Its last step is the gradient's own answer.

    Each step goes to the cheapest design that the local gradient predicts to be within the budget, at most
    two bits away. Only the designs on the path are simulated.
    """
    designs, model = design_space(smooth.scenario), power_model(smooth.scenario.power)
    path, beyond = [smooth(designs[-1])], set()
    for _ in range(_MAX_STEPS):
        here = path[-1]
        reach = 2 if here.loss_db < max_loss_db / 4 else 1
        near = [
            d
            for d in designs
            if _bits_apart(d, here.design) <= reach and d[:2] not in beyond and 2 * d.antennas > here.design.antennas
        ]
        allowed = [design for design in near if here.predict(design) <= max_loss_db]
        target = (
            min(allowed, key=lambda d: price(model, d, smooth.users)[0])
            if allowed
            else min(near, key=here.predict, default=here.design)
        )
        if any(step.design[:2] == target[:2] and abs(step.design.antennas - target.antennas) <= 1 for step in path):
            break
        step = smooth(target)
        if math.isfinite(step.loss_db):
            path.append(step)
        else:
            beyond.add(target[:2])
    # A path that ends by going back and forth has passed its best design.
    within = [step for step in path if step.loss_db <= max_loss_db + 0.01]
    best = min(within, key=lambda step: step.power_w, default=path[-1])
    return path if best is path[-1] else [*path, best]


def confirm(
    path: Sequence[Step], smooth: SmoothLoss, evaluate: Callable[[Sequence[Design]], list[Result]], max_loss_db: float
) -> list[Result]:
    """Measure the path's end, then its most promising integer neighbours, until none promises a saving."""
    end, power = path[-1].design, power_model(smooth.scenario.power)
    designs = [design for design in design_space(smooth.scenario) if _bits_apart(design, end) <= 2]

    def prior(design: Design) -> float:
        weights = [0.1 ** (abs(design.q - step.design.q) + abs(design.k - step.design.k)) for step in path]
        return float(np.average([step.predict(design) for step in path], weights=weights))

    model = LossModel(designs, [max(0.0, prior(design)) for design in designs], _DOUBT)
    log_power = np.log([price(power, design, smooth.users)[0] for design in designs])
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
