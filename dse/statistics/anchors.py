"""A few numbers of antennas, between which the mean errors of a control variate are interpolated.

Its sampling error differs from one B′ to the next, since BEACHES' beams fall elsewhere. Its mean over all channels
does not, as long as the UEs' directions are spread over many beams. So a few B′ can take the many blocks for all.
"""

import math
from collections.abc import Sequence

import numpy as np

from dse.receivers.chain import Chain
from dse.scenario import Scenario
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


def _outermost_direction(scenario: Scenario, ground_distance_m: float) -> float:
    """Return the direction cosine, along the array, of a UE at the sector's edge."""
    site = scenario.channel
    height_m = site.array_height_m - site.user_height_m
    sine = math.sin(math.radians(site.sector_deg / 2))
    return sine * ground_distance_m / math.hypot(ground_distance_m, height_m)


def _is_smooth_in_antennas(simulator: Simulator, users: int) -> bool:
    """Tell whether the mean errors are known to vary smoothly with B′."""
    site = simulator.scenario.channel
    if site.file:  # it has few drops
        return False
    if site.array_rows > 1:  # a panel's last column may be partly off
        return False
    if simulator.environment:  # it may treat each antenna in its own way
        return False
    crowded = (users - 1) * site.min_separation_deg > _DENSEST_PACKING * site.sector_deg
    if crowded or site.sector_deg > _WIDEST_SECTOR_DEG:
        return False
    near = _outermost_direction(simulator.scenario, site.min_distance_m)
    far = _outermost_direction(simulator.scenario, site.max_distance_m)
    return near <= _SHARPEST_EDGE * far


def _ladder(scenario: Scenario, users: int) -> list[int]:
    """Return the anchors' numbers of antennas, from B downwards."""
    site = scenario.channel
    far = _outermost_direction(scenario, site.max_distance_m)
    beams_for_an_antenna = min(1.0, 2 * site.spacing_wavelengths * far)
    fewest = max(_FEWEST_BEAMS / beams_for_an_antenna, 1.5 * users + 1)
    ladder: list[int] = []
    while True:
        antennas = round(users + (scenario.antennas - users) * _RATIO ** len(ladder))
        if antennas < fewest:
            return ladder
        ladder.append(antennas)


class Anchors:
    """`ladder` has their numbers of antennas. It is empty at a fine precision, and where the mean may not be smooth."""

    def __init__(self, simulator: Simulator, rules: SamplingRules) -> None:
        self._users = simulator.scenario.heard(simulator.users)
        self._metric = simulator.metric
        self.ladder: list[int] = []
        if not rules.is_fine and _is_smooth_in_antennas(simulator, self._users):
            self.ladder = _ladder(simulator.scenario, self._users)

    def around(self, control: Chain) -> dict[Chain, float]:
        """Return its anchors with their weights in a parabola over log(B′ − U), or else the control itself."""
        above = [anchor for anchor in self.ladder if anchor > control.antennas]
        below = [anchor for anchor in self.ladder if anchor < control.antennas]
        three = above[-1:] + below[:2]
        if control.antennas in self.ladder or len(three) < 3 or not control.has_model:
            return {control: 1.0}
        position = {anchor: math.log((anchor - self._users) / (control.antennas - self._users)) for anchor in three}
        weights = {}
        for anchor in three:  # Lagrange's polynomials, at the control's position 0
            others = [position[other] for other in three if other != anchor]
            weights[control._replace(antennas=anchor)] = math.prod(x / (x - position[anchor]) for x in others)
        return weights

    def blend(self, shares: Shares, weights: Sequence[Sequence[float]]) -> Shares:
        """Return the shares between the anchors' [point, anchor, replication], on the scale where they are straight.

        Each replication gets its jackknife pseudo-value, so that their spread is still that of their mean.
        """
        anchors_db = self._metric.awgn_snr_db(leave_one_out(shares))
        blended_db = (np.array(weights)[..., None] * anchors_db).sum(1)
        blended = self._metric.awgn_share(blended_db)
        replications = shares.shape[-1]
        return replications * blended[:, :1] - (replications - 1) * blended[:, 1:]
