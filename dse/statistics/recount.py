"""Tells whether stored counts still hold, by simulating some of them again.

A fingerprint misses a data file, a name that is looked up as the code runs, and a change in this package. A count
that comes out otherwise shows all of these.
"""

from typing import Any

import numpy as np

from dse.environment.importance import WEIGHT_UNIT
from dse.receivers.assembly import PERFECT
from dse.simulation.simulator import OperatingPoint
from dse.statistics.counter import ErrorCounter

_MOST_POINTS = 64


def counts_hold(counter: ErrorCounter) -> bool:
    """Simulate the first blocks of one operating point for each module, each B′ and each SNR."""
    known = {*counter.modules, "", PERFECT}
    stored = counter.first_sums()
    chosen: dict[tuple[int, Any], OperatingPoint] = {}
    for point in sorted(stored, key=lambda point: (stored[point][0], point)):  # those with the most blocks come last
        if known.issuperset(point[0].keys):
            chosen |= dict.fromkeys(enumerate((*point[0], point[1])), point)
    points = sorted(set(chosen.values()))
    points = points[:: len(points) // _MOST_POINTS + 1]
    unit = WEIGHT_UNIT * counter.simulator.metric.resolution
    again = counter.recount({point: stored[point][0] for point in points})
    # Another CPU or backend rounds otherwise, and then no count repeats exactly.
    same_rounding = any(np.array_equal(again[point], stored[point][1]) and again[point].any() for point in points)
    for point in points:
        blocks, sums = stored[point]
        old = sums[:blocks] / unit
        new = again[point][:blocks] / unit
        modules = (counter.simulator.environment, *map(counter.modules.get, point[0].keys))
        random = not all(getattr(module, "repeatable", True) for module in modules)
        slack = 4 * np.sqrt(abs(old + new)) if random else 0.05 if same_rounding else 2 + 0.01 * abs(old)
        if (abs(old - new) > slack).sum() >= min(len(old), 3 + len(old) // 8):
            return False
    return True
