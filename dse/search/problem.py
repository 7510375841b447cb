"""What a search is told about one load. It learns the rest from its own trials."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Literal

import numpy as np

from dse.receivers.assembly import Assembly
from dse.receivers.design import Design, design_axes, design_space, grid_fault, paper_like
from dse.receivers.domains import Domain
from dse.receivers.lattice import Lattice, large_space, lattice_of
from dse.receivers.results import Result
from dse.receivers.widths import design_with_fractions
from dse.scenario import Scenario
from dse.search.additive import LossesOf, summed_losses
from dse.search.parameters import Parameters
from dse.search.pruning import measure_contenders
from dse.search.sketch import Sketch
from dse.statistics.evaluator import Evaluator

# A search spends few trials outside these losses.
_LEAST_LIKELY_LOSS_DB = 0.03
_LARGEST_LIKELY_LOSS_DB = 3.5
HOPELESS_DB = 11.0  # stands for unreachable in a similar receiver's loss, whatever the scenario's limit

# What an estimate is: the analytic one of this very receiver, a `Sketch` of it, or the loss of a similar receiver.
EstimateKind = Literal["analytic", "sketch", "similar"]
# What the candidates are: the whole space, a coarse grid, or those of a large space that are near its likely front.
Extent = Literal["whole", "coarse", "near the front"]


@dataclass(frozen=True)
class Problem:
    """One load's space, and the ways to learn a design's loss.

    Attributes:
        candidates: Returns the designs that the guided sampler chooses from. It may simulate.
        watts: Returns a design's whole power. The search assumes nothing of how it follows a knob.
        evaluate: Measures designs.
        estimate: Returns a cheap guess of their losses.
        prune: Is called in place of `evaluate`, and may prune all designs but those of its second argument.
    """

    scenario: Scenario
    users: int
    axes: Mapping[str, Domain]
    candidates: Callable[[], Sequence[Design]]
    watts: Callable[[Design], float]
    evaluate: Callable[[Sequence[Design]], list[Result]]
    estimate: LossesOf
    estimate_kind: EstimateKind
    extent: Extent = "whole"
    prune: Callable[[Sequence[Design], Collection[Design]], list[Result]] | None = None

    @cached_property
    def designs(self) -> Sequence[Design]:
        return self.candidates()

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.axes, self.users, self.scenario.antennas)

    @classmethod
    def of(cls, evaluator: Evaluator, *, prune: bool = False) -> "Problem":
        scenario = evaluator.scenario
        knobs = evaluator.assembly.receiver.knobs
        lattice = lattice_of(scenario, knobs)
        if lattice and (scenario.ofdm or large_space(scenario, knobs)):
            problem = _sketched(evaluator, lattice)
        else:
            problem = _guessed(evaluator, anticipate=not prune)
        return replace(problem, prune=partial(measure_contenders, evaluator)) if prune else problem


def _problem(
    evaluator: Evaluator, candidates: Callable[[], list[Design]], estimate: LossesOf, kind: EstimateKind, extent: Extent
) -> Problem:
    return Problem(
        scenario=evaluator.scenario,
        users=evaluator.users,
        axes=design_axes(evaluator.scenario, evaluator.assembly.receiver.knobs),
        candidates=candidates,
        watts=partial(_watts, evaluator),
        evaluate=evaluator.evaluate,
        estimate=estimate,
        estimate_kind=kind,
        extent=extent,
    )


def _sketched(evaluator: Evaluator, lattice: Lattice) -> Problem:
    """The sketch is made only once a trial is to be chosen, so that a finished search simulates nothing."""
    scenario = evaluator.scenario
    assembly = evaluator.assembly
    knobs = assembly.receiver.knobs
    is_large = large_space(scenario, knobs) is not None

    @cache
    def sketch() -> Sketch:
        identity = partial(_identity, assembly, evaluator.users)
        return Sketch(lattice, evaluator.rough_losses, partial(_watts, evaluator), identity, scenario.unreachable_db)

    def candidates() -> list[Design]:
        designs = sketch().candidates() if is_large else design_space(scenario, knobs)
        return distinct(designs, assembly, evaluator.users)

    def estimate(designs: Sequence[Design]) -> list[float]:
        return sketch().losses_db(designs)

    return _problem(evaluator, candidates, estimate, "sketch", "near the front" if is_large else "whole")


def _guessed(evaluator: Evaluator, *, anticipate: bool) -> Problem:
    """The estimate is that of the paper's receiver."""
    scenario = evaluator.scenario
    users = evaluator.users
    assembly = evaluator.assembly
    knobs = assembly.receiver.knobs
    designs = design_space(scenario, knobs, users)
    with_fractions = design_with_fractions(designs[-1], design_axes(scenario, knobs))
    assembly.chain(with_fractions, users)  # a rounded width is refused before any trial
    guess = partial(_summed_guesses, evaluator) if scenario.ofdm else evaluator.guess
    is_plain = not knobs and not assembly.environment
    has_model = is_plain and all(assembly.chain(design, users).has_model for design in designs)
    if has_model and anticipate:
        _announce_likely_trials(evaluator, designs)
    extent: Extent = "coarse" if grid_fault(scenario, knobs) else "whole"
    estimate = partial(between_whole_bits, guess)
    return _problem(evaluator, lambda: designs, estimate, "analytic" if has_model else "similar", extent)


def _watts(evaluator: Evaluator, design: Design) -> float:
    return evaluator.assembly.power(design, evaluator.users).total_w


def _identity(assembly: Assembly, users: int, design: Design) -> Hashable:
    return assembly.chain(design, users), assembly.power(design, users).total_w


def distinct(designs: Iterable[Design], assembly: Assembly, users: int) -> list[Design]:
    """Of the designs that differ only in a knob without effect, keep the first."""
    first: dict[Hashable, Design] = {}
    for design in designs:
        first.setdefault(_identity(assembly, users, design), design)
    return list(first.values())


def _summed_guesses(evaluator: Evaluator, designs: Sequence[Design]) -> list[float]:
    """With OFDM a guess takes a few bit-true blocks, which for all designs would be a good part of a grid."""
    scenario = evaluator.scenario
    similar = [paper_like(design, scenario) for design in designs]
    return summed_losses(evaluator.guess, similar, scenario.unreachable_db)


def _announce_likely_trials(evaluator: Evaluator, designs: Sequence[Design]) -> None:
    """Let designs share their channel estimates, if each B′ will be tried several times."""
    scenario = evaluator.scenario
    trials = min(scenario.trials, len(designs))
    repeats_antennas = trials >= 4 * len(scenario.active_antennas)
    if repeats_antennas and scenario.sampler == "guided" and scenario.evaluator != "analytic":
        power_w = [_watts(evaluator, design) for design in designs]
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
