"""Finds a step in a design's curve below its crossing, as a module with two modes makes.

A crossing is interpolated between two SNR points, and only one is searched for. A step spoils the first, and may
hide a lower crossing. Either way, lower points leave the straight line through the two.
"""

from collections.abc import Mapping

import numpy as np

from dse.receivers.assembly import Chain
from dse.statistics.counter import ErrorCounter
from dse.statistics.jackknife import half_width, leave_one_out
from dse.statistics.thresholds import Crossing, SnrGrid

_SURE_WIDTHS = 1.5
_BEND = 0.1  # in dB for each dB², more than that of any curve on its way to an error floor


def steps_below(
    crossings: Mapping[Chain, Crossing], counter: ErrorCounter, grid: SnrGrid, ideal_db: float
) -> dict[Chain, float]:
    """Return for each chain with a step how many dB lower it may meet the target."""
    layout = counter.layout
    lowest = grid.point_below(ideal_db)
    lows = {chain: crossing.snr_point for chain, crossing in crossings.items()}
    near = [(chain, low - 1) for chain, low in lows.items()]
    far = [(chain, snr_point) for chain, low in lows.items() for snr_point in range(low - 2, lowest - 1, -1)]
    found = {}
    # Further down, only a large step matters, and a few blocks show it.
    for points, blocks, reach, share in ((near, layout.first_stage, 1, 0.1), (far, 2 * layout.preliminary, 2, 0.5)):
        if not points:
            continue
        triples = [(chain, each) for chain, snr_point in points for each in (snr_point, lows[chain], lows[chain] + 1)]
        shares = leave_one_out(counter.shares(triples, blocks)).reshape(len(points), 3, -1)
        below, lower, upper = grid.margins(shares).swapaxes(0, 1)
        excess = below - (lower - reach * (upper - lower))
        bend = reach * _BEND * grid.step_db**2
        allowed = share * abs(upper - lower)[:, 0] + bend + _SURE_WIDTHS * half_width(excess)
        saturated = (shares[:, 2, 0] < 1e-9) | (shares[:, 0, 0] > 0.99)
        for index in np.flatnonzero(((abs(excess) if reach == 1 else excess)[:, 0] > allowed) & ~saturated):
            chain, snr_point = points[index]
            found[chain] = crossings[chain].snr_db - snr_point * grid.step_db
    return found
