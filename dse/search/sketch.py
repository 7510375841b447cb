"""A model of a space's losses from a few hundred rough ones, and the designs near the front that it predicts.

A *family* is all designs that differ only in their widths. Its finest design has the most bits of each. Distortions
add up, so the model works with a design's *share*, 10^(−loss/10): each width takes its own part off the finest's share.
What each value takes off is a *profile*. A few families are profiled, and the others use the nearest one's.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dse.receivers.design import Design
from dse.receivers.lattice import Lattice, Point, moved
from dse.receivers.resolutions import is_width
from dse.search.additive import LossesOf

_Profile = dict[tuple[int, int], float]  # by a width's axis and place. Those past the limit are left out.
_FIRST_FAMILIES = 100
_PROFILED_ROUNDS = 2
_PROFILES_IN_A_ROUND = 4
_HEADROOM_DB = 1.0  # above the limit. There, a few blocks can overstate a combiner's loss by a third.
# These two gaps put a design equally far from the front.
_POWER_GAP = 0.1  # in log power
_LOSS_GAP_DB = 0.2
_EXPANDED = 500  # the designs nearest the front, whose neighbours are priced too
_CANDIDATES = 2000


class Sketch:
    """It measures as it is made.

    Args:
        rough_losses: Measures designs on a few blocks.
        identity: Is equal for designs that differ only in a knob without effect.
        limit_db: Larger losses are of no interest.
    """

    def __init__(
        self,
        lattice: Lattice,
        rough_losses: LossesOf,
        watts: Callable[[Design], float],
        identity: Callable[[Design], Hashable],
        limit_db: float,
    ) -> None:
        self._lattice = lattice
        self._rough_losses = rough_losses
        self._watts = cache(lambda point: watts(lattice.design(point)))
        self._identity = cache(lambda point: identity(lattice.design(point)))
        self._least_share = _share_of(limit_db + _HEADROOM_DB)
        self._widths = [axis for axis, name in enumerate(lattice.names) if is_width(name)]
        others = [axis for axis in range(len(lattice.names)) if axis not in self._widths]
        self._families: dict[Hashable, Point] = {}  # the finest designs that were measured, by their identity
        self._shares: dict[Point, float] = {}  # of those
        self._profiles: dict[Point, _Profile] = {}
        self._nearest_profile = cache(self._find_profile)

        self._add_families(lattice.coarse(_FIRST_FAMILIES, others))
        self._add_profiles([max(self._shares, key=self._shares.__getitem__)])
        followed: set[Point] = set()
        for round_number in range(max(_PROFILED_ROUNDS, len(others))):  # each may settle one more knob
            leaders = [finest for finest in self._leading_families() if finest not in followed]
            followed.update(leaders)
            self._add_families(point for finest in leaders for point in lattice.lines(finest, others))
            if round_number < _PROFILED_ROUNDS:
                self._add_profiles(self._least_known(self._leading_families()))

    def losses_db(self, designs: Sequence[Design]) -> list[float]:
        """Return the predicted losses of any designs of the space."""
        return [_loss_db(self._share(self._lattice.point(design))) for design in designs]

    def candidates(self) -> list[Design]:
        """Return the designs nearest the predicted front. Only they and their neighbours are priced."""
        points = self._descents()
        expanded: set[Point] = set()
        while True:
            points = self._by_nearness(points)
            fresh = [point for point in points[:_EXPANDED] if point not in expanded]
            if not fresh:
                return [self._lattice.design(point) for point in points[:_CANDIDATES] or self._shares]
            expanded.update(fresh)
            points += [step for point in fresh for step in self._lattice.steps(point, self._widths)]

    # Measuring

    def _measure(self, points: Sequence[Point]) -> list[float]:
        losses_db = self._rough_losses([self._lattice.design(point) for point in points])
        return [_share_of(loss_db) for loss_db in losses_db]

    def _add_families(self, finest_points: Iterable[Point]) -> None:
        for finest in finest_points:
            self._families.setdefault(self._identity(finest), finest)
        new = [finest for finest in self._families.values() if finest not in self._shares]
        self._shares |= zip(new, self._measure(new), strict=True)

    def _add_profiles(self, families: Sequence[Point]) -> None:
        """Lower each width alone, until it passes the limit. All take each step together, and so share their work."""
        falling = []
        for finest in families:
            self._profiles[finest] = {(axis, finest[axis]): 0.0 for axis in self._widths}
            falling += [(finest, axis) for axis in self._widths]
        steps = 1
        while falling := [(finest, axis) for finest, axis in falling if finest[axis] >= steps]:
            shares = self._measure([moved(finest, axis, finest[axis] - steps) for finest, axis in falling])
            within = []
            for (finest, axis), share in zip(falling, shares, strict=True):
                if share >= self._least_share:
                    self._profiles[finest][axis, finest[axis] - steps] = self._shares[finest] - share
                    within.append((finest, axis))
            falling = within
            steps += 1
        self._nearest_profile.cache_clear()

    def _least_known(self, families: Sequence[Point]) -> list[Point]:
        """Return a few of them, each the farthest from all that have a profile by then."""
        chosen: list[Point] = []

        def remoteness(finest: Point) -> float:
            return min(self._lattice.distance(finest, other) for other in [*self._profiles, *chosen])

        while len(chosen) < _PROFILES_IN_A_ROUND and any(map(remoteness, families)):
            chosen.append(max(families, key=remoteness))
        return chosen

    # Predicting

    def _finest(self, point: Point) -> Point:
        last = self._lattice.last
        return tuple(last[axis] if axis in self._widths else place for axis, place in enumerate(point))

    def _nearest(self, finest: Point, among: Iterable[Point]) -> Point:
        return min(among, key=lambda other: self._lattice.distance(finest, other))

    def _find_profile(self, family: Point) -> _Profile:
        return self._profiles[self._nearest(family, self._profiles)]

    def _share(self, point: Point) -> float:
        finest = self._finest(point)
        family = self._families.get(self._identity(finest)) or self._nearest(finest, self._shares)
        profile = self._nearest_profile(family)
        return self._shares[family] - sum(profile.get((axis, point[axis]), math.inf) for axis in self._widths)

    def _descents(self) -> list[Point]:
        """From each family's finest design, drop the bit that saves most for its loss, again and again."""
        points = []
        for finest in self._shares:
            point: Point | None = finest
            while point:
                points.append(point)
                point = self._best_step_down(point)
        return points

    def _best_step_down(self, point: Point) -> Point | None:
        lower = [moved(point, axis, point[axis] - 1) for axis in self._widths if point[axis]]
        shares = {step: self._share(step) for step in lower}
        share = self._share(point)

        def saving_for_its_loss(step: Point) -> float:
            return (self._watts(point) - self._watts(step)) / max(share - shares[step], 1e-4)

        return max((step for step in lower if shares[step] >= self._least_share), key=saving_for_its_loss, default=None)

    def _gaps(self, points: Iterable[Point]) -> dict[Point, float]:
        """Return how far each reachable one is from the nearest design of their front."""
        shares = {point: self._share(point) for point in dict.fromkeys(points)}
        reachable = [point for point, share in shares.items() if share >= self._least_share]
        log_power = np.log([self._watts(point) for point in reachable])
        losses_db = np.array([_loss_db(shares[point]) for point in reachable])
        front = _front(log_power, losses_db)
        more_power = np.maximum(log_power[:, None] - log_power[front], 0) / _POWER_GAP
        more_loss = np.maximum(losses_db[:, None] - losses_db[front], 0) / _LOSS_GAP_DB
        gaps = (more_power + more_loss).min(1, initial=math.inf)
        return dict(zip(reachable, gaps.tolist(), strict=True))

    def _by_nearness(self, points: Iterable[Point]) -> list[Point]:
        gaps = self._gaps(points)
        return sorted(gaps, key=gaps.__getitem__)

    def _leading_families(self) -> list[Point]:
        gaps = self._gaps(self._descents())
        return list(dict.fromkeys(self._finest(point) for point, gap in gaps.items() if not gap))


def _front(log_power: NDArray[np.float64], losses_db: NDArray[np.float64]) -> NDArray[np.intp]:
    by_power = np.lexsort((losses_db, log_power))
    least_before_db = np.minimum.accumulate([math.inf, *losses_db[by_power]])[:-1]
    return by_power[losses_db[by_power] < least_before_db]


def _share_of(loss_db: float) -> float:
    return float(10 ** (-loss_db / 10))


def _loss_db(share: float) -> float:
    return -10 * math.log10(share) if share > 0 else math.inf
