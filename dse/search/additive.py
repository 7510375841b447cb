"""The losses of a whole space, from the few designs that differ from the finest in one resolution."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from dse.receivers.design import Design
from dse.receivers.resolutions import resolutions_among

LossesOf = Callable[[Sequence[Design]], list[float]]


class _Lowered(NamedTuple):
    """A finest design with one resolution at another value."""

    finest: Design
    name: str
    value: float

    @property
    def design(self) -> Design:
        return self.finest._replace(**{self.name: self.value})


def summed_losses(losses_of: LossesOf, designs: Sequence[Design], limit_db: float) -> list[float]:
    """Lower each resolution alone until it loses more than the limit, and add up what a design's own values cost.

    A design loses at least about that sum, since what one resolution costs in SNR makes the others' distortion count
    for more. Each value of any other knob has its own finest design.
    """
    names = resolutions_among(designs[0]._asdict())
    falling_values = {name: sorted({design.value_of(name) for design in designs}, reverse=True) for name in names}
    highest = {name: values[0] for name, values in falling_values.items()}
    finest_of = {design: design._replace(**highest) for design in designs}
    all_finest = list(dict.fromkeys(finest_of.values()))
    finest_db = dict(zip(all_finest, losses_of(all_finest), strict=True))
    lowered_db = _lower_each_alone(losses_of, finest_db, falling_values, limit_db)

    def summed(design: Design) -> float:
        finest = finest_of[design]
        if finest_db[finest] == math.inf:
            return math.inf
        alone_db = [lowered_db.get(_Lowered(finest, name, design.value_of(name)), math.inf) for name in names]
        return finest_db[finest] + sum(loss_db - finest_db[finest] for loss_db in alone_db)

    return [summed(design) for design in designs]


def _lower_each_alone(
    losses_of: LossesOf,
    finest_db: Mapping[Design, float],
    falling_values: Mapping[str, Sequence[float]],
    limit_db: float,
) -> dict[_Lowered, float]:
    """All resolutions take each step down together, so that the designs of a step share their work."""
    losses_db = {}
    for finest, loss_db in finest_db.items():
        for name, values in falling_values.items():
            losses_db[_Lowered(finest, name, values[0])] = loss_db
    latest = list(losses_db)
    step = 1
    while True:
        latest = [
            lowered._replace(value=falling_values[lowered.name][step])
            for lowered in latest
            if losses_db[lowered] <= limit_db and step < len(falling_values[lowered.name])
        ]
        if not latest:
            return losses_db
        losses_db |= zip(latest, losses_of([lowered.design for lowered in latest]), strict=True)
        step += 1
