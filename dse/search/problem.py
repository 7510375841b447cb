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
from dse.search.additive import LossesOf, summed_losses
from dse.search.parameters import Parameters
from dse.statistics.evaluator import Evaluator

# A search spends few trials outside these losses.
_LEAST_LIKELY_LOSS_DB = 0.03
_LARGEST_LIKELY_LOSS_DB = 3.5
HOPELESS_DB = 11.0  # stands for unreachable in a similar receiver's loss, whatever the scenario's limit


@dataclass(frozen=True)
class Problem:
    """One load's space, and the ways to learn a design's loss.

    Attributes:
        designs: The grid.
        power_w: The whole power of each of those. The search assumes nothing of how it follows a knob.
        evaluate: Measures designs.
        estimate: Returns a cheap guess of their losses.
        estimate_fits: Whether that is of this very receiver, and not only of a similar one.
        is_coarse: Whether the space has designs that the grid leaves out.
    """

    scenario: Scenario
    users: int
    axes: Mapping[str, Domain]
    designs: Sequence[Design]
    power_w: Sequence[float]
    evaluate: Callable[[Sequence[Design]], list[Result]]
    estimate: LossesOf
    estimate_fits: bool
    is_coarse: bool = False

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.axes, self.users, self.scenario.antennas)

    @classmethod
    def of(cls, evaluator: Evaluator) -> "Problem":
        scenario = evaluator.scenario
        users = evaluator.users
        assembly = evaluator.assembly
        knobs = assembly.receiver.knobs
        axes = design_axes(scenario, knobs)
        designs = design_space(scenario, knobs, users)
        assembly.chain(design_with_fractions(designs[-1], axes), users)  # a rounded width is refused before any trial
        power_w = [assembly.power(design, users).total_w for design in designs]
        is_plain = not knobs and not assembly.environment
        estimate_fits = is_plain and all(assembly.chain(design, users).has_model for design in designs)
        if estimate_fits:
            _announce_likely_trials(evaluator, designs, power_w)
        guess = partial(_summed_guesses, evaluator) if scenario.ofdm else evaluator.guess
        return cls(
            scenario=scenario,
            users=users,
            axes=axes,
            designs=designs,
            power_w=power_w,
            evaluate=evaluator.evaluate,
            estimate=partial(between_whole_bits, guess),
            estimate_fits=estimate_fits,
            is_coarse=grid_fault(scenario, knobs) is not None,
        )


def _summed_guesses(evaluator: Evaluator, designs: Sequence[Design]) -> list[float]:
    """With OFDM a guess takes a few bit-true blocks, which for all designs would be a good part of a grid."""
    scenario = evaluator.scenario
    similar = [paper_like(design, scenario) for design in designs]
    return summed_losses(evaluator.guess, similar, scenario.unreachable_db)


def _announce_likely_trials(evaluator: Evaluator, designs: Sequence[Design], power_w: Sequence[float]) -> None:
    """Let designs share their channel estimates, if each B′ will be tried several times."""
    scenario = evaluator.scenario
    trials = min(scenario.trials, len(designs))
    repeats_antennas = trials >= 4 * len(scenario.active_antennas)
    if repeats_antennas and scenario.sampler == "guided" and scenario.evaluator != "analytic":
        order = _nearest_the_front(power_w, evaluator.guess(designs))
        evaluator.anticipate([designs[index] for index in order[: 2 * trials]])


def between_whole_bits(estimate: LossesOf, designs: Sequence[Design]) -> list[float]:
    """Interpolate where k is a fraction. Rounding it would give steps, which a search must spend trials to unlearn."""
    losses_db = dict(zip(designs, estimate(designs), strict=True))

    def with_whole_k(design: Design, k: int) -> float:
        return min(losses_db.get(design._replace(k=k), losses_db[design]), HOPELESS_DB)

    def interpolated(design: Design) -> float:
        if not isinstance(design.k, float):
            return losses_db[design]
        below_db = with_whole_k(design, math.floor(design.k))
        above_db = with_whole_k(design, math.ceil(design.k))
        return below_db + (above_db - below_db) * (design.k % 1)

    return [interpolated(design) for design in designs]


def _nearest_the_front(power_w: Sequence[float], guesses_db: Sequence[float]) -> list[int]:
    """Order the designs' indices by how far the best cheaper one is ahead, in errors of the estimate."""
    all_db = np.array(guesses_db)
    by_power = np.argsort(power_w, kind="stable")
    by_power = by_power[all_db[by_power] < _LARGEST_LIKELY_LOSS_DB]
    losses_db = all_db[by_power]
    front_db = np.minimum.accumulate(losses_db)
    error_db = 0.03 + 0.1 * np.abs(losses_db)
    behind = (losses_db - front_db) / error_db
    behind[front_db < _LEAST_LIKELY_LOSS_DB] += 2
    return list(by_power[np.argsort(behind, kind="stable")].tolist())
