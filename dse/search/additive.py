"""The losses of a whole space, from the few designs that differ from the finest in one resolution."""

import math
from collections.abc import Callable, Sequence
from itertools import count

from dse.receivers.design import Design
from dse.receivers.resolutions import resolutions_among


def summed_losses(
    losses_of: Callable[[Sequence[Design]], list[float]], designs: Sequence[Design], limit_db: float
) -> list[float]:
    """Lower each resolution alone until it loses more than the limit, and add up what a design's own values cost.

    A design loses at least about that sum, since what one resolution costs in SNR makes the others' distortion count
    for more. Each value of any other knob has its own finest design.
    """
    records = [design._asdict() for design in designs]
    names = resolutions_among(records[0])
    values = {name: sorted({record[name] for record in records}, reverse=True) for name in names}
    starts = [design._replace(**{name: values[name][0] for name in names}) for design in designs]
    finest = list(dict.fromkeys(starts))
    finest_db = dict(zip(finest, losses_of(finest), strict=True))
    alone = {(start, name, values[name][0]): finest_db[start] for start in finest for name in names}
    for step in count(1):
        due = [
            (start, name, values[name][step])
            for start in finest
            for name in names
            if step < len(values[name]) and alone.get((start, name, values[name][step - 1]), math.inf) <= limit_db
        ]
        if not due:
            break
        alone |= zip(due, losses_of([start._replace(**{name: value}) for start, name, value in due]), strict=True)
    return [
        finest_db[start] + sum(alone.get((start, name, record[name]), math.inf) - finest_db[start] for name in names)
        if finest_db[start] < math.inf
        else math.inf
        for start, record in zip(starts, records, strict=True)
    ]
