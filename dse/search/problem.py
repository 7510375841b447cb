"""What a search is told about one load. It learns the rest from its own trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dse.measurement.evaluator import Evaluator
from dse.receivers.design import Design, design_axes, design_space
from dse.receivers.results import Result
from dse.scenario import Scenario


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
        evaluator.anticipate(designs, min(scenario.trials, len(designs)))
        return cls(
            scenario,
            users,
            design_axes(scenario, knobs),
            designs,
            [assembly.price(design, users).total_w for design in designs],
            evaluator.evaluate,
            evaluator.guess,
            not knobs and all(assembly.chain(design, users).is_stock for design in designs),
        )
