"""What a search is told about one load. It learns the rest from its own trials."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dse.receivers.chain import Chain
from dse.receivers.design import Design, design_axes, design_space, grid_fault, listed_values, paper_like
from dse.receivers.domains import Domain, Range
from dse.receivers.resolutions import RESOLUTIONS
from dse.receivers.results import Result
from dse.receivers.widths import design_with_fractions
from dse.scenario import Scenario
from dse.search.additive import LossesOf, summed_losses
from dse.search.parameters import Parameters
from dse.statistics.evaluator import Evaluator

# A search spends few trials outside these losses.
_LEAST_LIKELY_LOSS_DB = 0.03
_LARGEST_LIKELY_LOSS_DB = 3.5
_MOST_GUESSED_FAMILIES = 256  # of designs that differ only in their resolutions
_LARGE_SPACE = 5000  # designs
_OUTSIDER_DB = 0.7  # behind the front of the guesses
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
        guess = partial(_summed_guesses, evaluator) if scenario.ofdm else evaluator.guess
        if _has_few_combiners(evaluator):
            designs, power_w = _without_repeats(evaluator, designs, power_w)
            guess = partial(summed_losses, evaluator.guess_own, limit_db=scenario.unreachable_db)
            designs, power_w = _without_outsiders(designs, power_w, guess, scenario)
        is_plain = not knobs and not assembly.environment
        estimate_fits = is_plain and all(assembly.chain(design, users).has_model for design in designs)
        if estimate_fits:
            _announce_likely_trials(evaluator, designs, power_w)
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


def _has_few_combiners(evaluator: Evaluator) -> bool:
    """Behind a combiner the paper's receiver is no guide, so each value of the own knobs gets its own guesses."""
    scenario = evaluator.scenario
    receiver = evaluator.assembly.receiver
    if not (scenario.ofdm and (receiver.analog or receiver.digital)) or grid_fault(scenario, receiver.knobs):
        return False
    if any(isinstance(domain, Range) and domain.size for domain in receiver.knobs.values()):
        return False
    axes = design_axes(scenario, receiver.knobs)
    sizes = [len(listed_values(domain)) for name, domain in axes.items() if name not in RESOLUTIONS]
    return math.prod(sizes) <= _MOST_GUESSED_FAMILIES


def _without_repeats(
    evaluator: Evaluator, designs: Sequence[Design], power_w: Sequence[float]
) -> tuple[list[Design], list[float]]:
    """Of the designs that differ only in a knob without effect, keep the first."""
    first: dict[tuple[Chain, float], Design] = {}
    for design, watts in zip(designs, power_w, strict=True):
        first.setdefault((evaluator.assembly.chain(design, evaluator.users), watts), design)
    return list(first.values()), [watts for _, watts in first]


def _without_outsiders(
    designs: list[Design], power_w: list[float], guess: LossesOf, scenario: Scenario
) -> tuple[list[Design], list[float]]:
    """In a large space, keep the designs whose guess is reachable and near the best guess of all cheaper ones."""
    if len(designs) <= _LARGE_SPACE:
        return designs, power_w
    by_power = np.argsort(power_w, kind="stable")
    losses_db = np.array(guess(designs))[by_power]
    limits_db = np.minimum(np.minimum.accumulate(losses_db) + _OUTSIDER_DB, scenario.unreachable_db)
    kept = np.sort(by_power[losses_db <= limits_db]).tolist()
    if len(kept) < scenario.trials:
        return designs, power_w
    return [designs[index] for index in kept], [power_w[index] for index in kept]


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
