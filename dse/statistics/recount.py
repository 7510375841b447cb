"""Tells whether stored counts still hold, by simulating some of them again.

A fingerprint misses a data file, a name that is looked up as the code runs, and a change in this package. A count
that comes out otherwise shows all of these.
"""

import numpy as np
from numpy.typing import NDArray

from dse.environment.importance import WEIGHT_UNIT
from dse.receivers.chain import PERFECT, Chain
from dse.simulation.simulator import OperatingPoint
from dse.statistics.counter import ErrorCounter
from dse.statistics.store import ErrorCount

_MOST_POINTS = 64


def counts_hold(counter: ErrorCounter) -> bool:
    """Simulate the first blocks of one operating point for each module, each B′ and each SNR."""
    stored = _representatives(counter)
    again = counter.recount({count.point: count.blocks for count in stored})
    # Another CPU or backend rounds otherwise, and then no count repeats exactly.
    same_rounding = any(count.sums.any() and np.array_equal(again[count.point], count.sums) for count in stored)
    one_error = WEIGHT_UNIT * counter.simulator.metric.resolution
    for count in stored:
        chain, _ = count.point
        old = count.sums[: count.blocks] / one_error
        new = again[count.point][: count.blocks] / one_error
        if not _agree(old, new, repeatable=_is_repeatable(chain, counter), same_rounding=same_rounding):
            return False
    return True


def _representatives(counter: ErrorCounter) -> list[ErrorCount]:
    """Return stored counts that have each value of a chain's fields and each SNR, thinned out if these are many."""
    known_keys = {*counter.modules, "", PERFECT}
    stored = counter.first_sums()
    chosen: dict[tuple[str, object], OperatingPoint] = {}
    for point in sorted(stored, key=lambda point: (stored[point].blocks, point)):  # the one with the most blocks wins
        chain, snr_point = point
        if known_keys.issuperset(chain.keys):
            for trait in (*chain._asdict().items(), ("snr_point", snr_point)):
                chosen[trait] = point
    points = sorted(set(chosen.values()))
    stride = len(points) // _MOST_POINTS + 1
    return [stored[point] for point in points[::stride]]


def _is_repeatable(chain: Chain, counter: ErrorCounter) -> bool:
    modules = [counter.simulator.environment, *map(counter.modules.get, chain.keys)]
    return all(getattr(module, "repeatable", True) for module in modules)


def _agree(old: NDArray[np.float64], new: NDArray[np.float64], *, repeatable: bool, same_rounding: bool) -> bool:
    """Tell whether two counts of errors [replication] differ only by chance or rounding, in all but a few."""
    slack: float | NDArray[np.float64]
    if not repeatable:
        slack = 4 * np.sqrt(abs(old + new))
    elif same_rounding:
        slack = 0.05 + 3e-4 * abs(old)  # a small sample can repeat on another CPU by chance
    else:
        slack = 2 + 0.01 * abs(old)
    differing = np.count_nonzero(abs(old - new) > slack)
    return bool(differing < min(len(old), 3 + len(old) // 8))
