"""What a search is told about one load. It learns the rest from its own trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dse.receivers.design import Design, design_axes, design_space
from dse.receivers.results import Result
from dse.scenario import Scenario
from dse.statistics.evaluator import Evaluator


@dataclass(frozen=True)
class Problem:
    scenario: Scenario
    users: int
    axes: Mapping[str, Sequence[Any]]
    designs: Sequence[Design]
    power_w: Sequence[float]
    evaluate: Callable[[Sequence[Design]], list[Result]]
    estimate: Callable[[Sequence[Design]], list[float]]
    estimate_fits: bool  # it is of this very receiver, and not only of a similar one

    @classmethod
    def of(cls, evaluator: Evaluator) -> "Problem":
        scenario, users, assembly = evaluator.scenario, evaluator.users, evaluator.assembly
        knobs = assembly.receiver.knobs
        designs = design_space(scenario, knobs)
        power_w = [assembly.power(design, users).total_w for design in designs]
        fits = not (knobs or assembly.environment) and all(
            assembly.chain(design, users).has_model for design in designs
        )
        axes = design_axes(scenario, knobs)
        return cls(scenario, users, axes, designs, power_w, evaluator.evaluate, evaluator.guess, fits)
