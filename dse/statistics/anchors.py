"""A few numbers of antennas, between which the mean errors of a control variate are interpolated.

Its sampling error differs from one B′ to the next, since BEACHES' beams fall elsewhere. Its mean over all channels
does not, as long as the UEs' directions are spread over many beams. So a few B′ can take the many blocks for all.
"""

import math
from collections.abc import Sequence
from itertools import count, takewhile

import numpy as np

from dse.receivers.assembly import Chain
from dse.simulation.simulator import Simulator
from dse.statistics.counter import Shares
from dse.statistics.jackknife import leave_one_out
from dse.statistics.sampling import SamplingRules

_RATIO = 0.8  # between neighbouring anchors, in antennas beyond the number of UEs
# It matters where the sector's edges fall between the beams, unless these are many and the elevation blurs the edges.
_FEWEST_BEAMS = 64
_SHARPEST_EDGE = 0.8  # the nearest UEs' outermost beam, as a share of the farthest UEs'
_WIDEST_SECTOR_DEG = 120.0  # beyond it, directions pile up in the outermost beams
_DENSEST_PACKING = 0.6  # UEs that fill more of the sector stand in nearly fixed directions


class Anchors:
    """There are none for a file's few drops, a panel, whose last column may be partly off, or a fine precision."""

    def __init__(self, simulator: Simulator, rules: SamplingRules) -> None:
        scenario = simulator.scenario
        site = simulator.scenario.channel
        users = scenario.heard(simulator.users)
        self._users = users
        self._metric = simulator.metric
        self.ladder = list[int]()
        crowded = (users - 1) * site.min_separation_deg > _DENSEST_PACKING * site.sector_deg
        if site.file or site.array_rows > 1 or rules.is_fine or crowded or site.sector_deg > _WIDEST_SECTOR_DEG:
            return
        if simulator.environment:  # it may treat each antenna in its own way
            return
        height = site.array_height_m - site.user_height_m
        sine = math.sin(math.radians(site.sector_deg / 2))
        near, far = (
            sine * ground / math.hypot(ground, height) for ground in (site.min_distance_m, site.max_distance_m)
        )
        if near <= _SHARPEST_EDGE * far:
            beams_each = min(1.0, 2 * site.spacing_wavelengths * far)
            rungs = (round(users + (scenario.antennas - users) * _RATIO**step) for step in count())
            fewest = max(_FEWEST_BEAMS / beams_each, 1.5 * users + 1)
            self.ladder = list(takewhile(lambda antennas: antennas >= fewest, rungs))

    def around(self, control: Chain) -> dict[Chain, float]:
        """Return its anchors with their weights in a parabola over log(B′ − U), or else the control itself."""
        first = sum(anchor > control.antennas for anchor in self.ladder) - 1
        three = self.ladder[first : first + 3]
        if control.antennas in self.ladder or len(three) < 3 or not control.has_model:
            return {control: 1.0}
        x = {anchor: math.log((anchor - self._users) / (control.antennas - self._users)) for anchor in three}
        return {control._replace(antennas=a): math.prod(x[b] / (x[b] - x[a]) for b in three if b != a) for a in three}

    def blend(self, shares: Shares, weights: Sequence[Sequence[float]]) -> Shares:
        """Return the shares between the anchors' [point, anchor, replication], on the scale where they are straight.

        Each replication gets its jackknife pseudo-value, so that their spread is still that of their mean.
        """
        snr_db = (np.array(weights)[..., None] * self._metric.awgn_snr_db(leave_one_out(shares))).sum(1)
        blended = self._metric.awgn_share(snr_db)
        replications = shares.shape[-1]
        return replications * blended[:, :1] - (replications - 1) * blended[:, 1:]
