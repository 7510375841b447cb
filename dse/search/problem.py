"""What a search is told about one load. It learns the rest from its own trials."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dse.receivers.design import Design, design_axes, design_space, grid_fault, paper_like
from dse.receivers.domains import Domain
from dse.receivers.results import Result
from dse.receivers.widths import design_with_fractions
from dse.scenario import Scenario
from dse.search.additive import summed_losses
from dse.search.parameters import Parameters
from dse.statistics.evaluator import Evaluator

_LEAST_LIKELY_LOSS_DB, _LARGEST_LIKELY_LOSS_DB = 0.03, 3.5  # a search spends few trials outside them
HOPELESS_DB = 11.0  # stands for unreachable in a similar receiver's loss, whatever the scenario's limit


@dataclass(frozen=True)
class Problem:
    scenario: Scenario
    users: int
    axes: Mapping[str, Domain]
    designs: Sequence[Design]  # the grid
    power_w: Sequence[float]
    evaluate: Callable[[Sequence[Design]], list[Result]]
    estimate: Callable[[Sequence[Design]], list[float]]
    estimate_fits: bool  # it is of this very receiver, and not only of a similar one
    is_coarse: bool = False  # the grid, since the space has designs that it leaves out

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.axes, self.users, self.scenario.antennas)

    @classmethod
    def of(cls, evaluator: Evaluator) -> "Problem":
        scenario = evaluator.scenario
        users = evaluator.users
        assembly = evaluator.assembly
        knobs = assembly.receiver.knobs
        designs = design_space(scenario, knobs, users)
        power_w = [assembly.power(design, users).total_w for design in designs]
        fits = not (knobs or assembly.environment) and all(
            assembly.chain(design, users).has_model for design in designs
        )
        axes = design_axes(scenario, knobs)
        assembly.chain(design_with_fractions(designs[-1], axes), users)
        asked = min(scenario.trials, len(designs))
        share_estimates = 4 * len(scenario.active_antennas) <= asked
        if fits and share_estimates and scenario.sampler == "guided" and scenario.evaluator != "analytic":
            order = _nearest_the_front(power_w, evaluator.guess(designs))
            evaluator.anticipate([designs[index] for index in order[: 2 * asked]])

        def summed(some: Sequence[Design]) -> list[float]:
            """With OFDM a guess takes a few bit-true blocks, which for all designs would be a good part of a grid."""
            return summed_losses(evaluator.guess, [paper_like(d, scenario) for d in some], scenario.unreachable_db)

        estimate = partial(between_whole_bits, summed if scenario.ofdm else evaluator.guess)
        is_coarse = bool(grid_fault(scenario, knobs))
        return cls(scenario, users, axes, designs, power_w, evaluator.evaluate, estimate, fits, is_coarse)


def between_whole_bits(estimate: Callable[[Sequence[Design]], list[float]], designs: Sequence[Design]) -> list[float]:
    """Interpolate where k is a fraction. Rounding it would give steps, which a search must spend trials to unlearn."""
    losses_db = dict(zip(designs, estimate(designs), strict=True))

    def interpolated(design: Design) -> float:
        if not isinstance(design.k, float):
            return losses_db[design]
        ends = (
            losses_db.get(design._replace(k=whole(design.k)), losses_db[design]) for whole in (math.floor, math.ceil)
        )
        low, high = (min(loss_db, HOPELESS_DB) for loss_db in ends)
        return low + (high - low) * (design.k % 1)

    return list(map(interpolated, designs))


def _nearest_the_front(power_w: Sequence[float], losses_db: Sequence[float]) -> list[int]:
    """Order the designs by how far the best cheaper one is ahead, in errors of the estimate."""
    by_power = np.argsort(power_w, kind="stable")
    by_power = by_power[np.array(losses_db)[by_power] < _LARGEST_LIKELY_LOSS_DB]
    losses = np.array(losses_db)[by_power]
    least = np.minimum.accumulate(losses)
    behind = (losses - least) / (0.03 + 0.1 * np.abs(losses)) + 2 * (least < _LEAST_LIKELY_LOSS_DB)
    return list(by_power[np.argsort(behind, kind="stable")].tolist())
