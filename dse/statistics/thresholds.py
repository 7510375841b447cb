"""The SNRs at which chains meet the target, from the shares of bits that they lose in each group."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dse.receivers.assembly import Chain
from dse.simulation.metrics import Metric
from dse.simulation.simulator import OperatingPoint
from dse.statistics.counter import Shares
from dse.statistics.crossing import REACH, bracket, interpolate, search_snr_grid
from dse.statistics.jackknife import Jackknife, half_width, leave_one_out

ShareSource = Callable[[Sequence[OperatingPoint]], Shares]


class Crossing(NamedTuple):
    """The target is met between two neighbouring nodes, or just beside them."""

    snr_points: tuple[int, int]
    snr_db: float
    jackknife: Jackknife


class Floor(NamedTuple):
    """The target is not met. The lost share comes closest at `snr_db`."""

    snr_db: float
    share: float
    share_ci: float


class SnrGrid:
    """The SNRs that are simulated, and what lies between them. Node n is at n·`step_db`.

    From `sparse_from_db` up, only every other node is used. A `fine` one extends no curve beyond its two nodes.
    """

    def __init__(self, metric: Metric, step_db: float, sparse_from_db: float = math.inf, *, fine: bool = False) -> None:
        self._metric, self.step_db, self._reach = metric, step_db, 0.0 if fine else REACH
        self._knee = math.ceil(min(sparse_from_db / step_db, 2**31))
        self.awgn_snr_db = float(metric.awgn_snr_db(np.array(metric.target)))

    def margins(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._metric.awgn_snr_db(shares) - self.awgn_snr_db

    def point_below(self, snr_db: float) -> int:
        return math.floor(snr_db / self.step_db)

    def _snr_point(self, place: int) -> int:
        return place + max(0, place - self._knee)

    def _place(self, snr_db: float) -> float:
        snr_point = snr_db / self.step_db
        return snr_point if snr_point <= self._knee else (snr_point + self._knee) / 2

    def find(
        self, source: ShareSource, starts_db: Mapping[Chain, float], top_db: float
    ) -> dict[Chain, Crossing | Floor]:
        """Search from each chain's start, up to `top_db`."""
        seen: dict[tuple[Chain, int], NDArray[np.float64]] = {}

        def measure(places: Sequence[tuple[Chain, int]]) -> NDArray[np.float64]:
            shares = source([(chain, self._snr_point(place)) for chain, place in places])
            seen.update(zip(places, shares, strict=True))
            return self.margins(shares.mean(1))

        starts = {chain: self._place(start) for chain, start in starts_db.items()}
        margins = search_snr_grid(starts, math.ceil(self._place(top_db)), self.step_db, measure, self._reach)
        found: dict[Chain, Crossing | Floor] = {}
        places = {chain: bracket(known, self.step_db, self._reach) for chain, known in margins.items()}
        if below := {chain: place for chain, place in places.items() if place is not None}:
            lower, upper = (np.array([seen[chain, place + side] for chain, place in below.items()]) for side in (0, 1))
            snr_points = [(self._snr_point(place), self._snr_point(place + 1)) for place in below.values()]
            snrs = self.between(snr_points, lower, upper)
            found |= zip(below, map(Crossing, snr_points, snrs[:, 0].tolist(), snrs), strict=True)
        if closest := {
            chain: max(known, key=known.__getitem__) for chain, known in margins.items() if chain not in below
        }:
            shares = leave_one_out(np.array([seen[item] for item in closest.items()]))
            for (chain, place), share, width in zip(closest.items(), shares[:, 0], half_width(shares), strict=True):
                found[chain] = Floor(self._snr_point(place) * self.step_db, float(share), float(width))
        return found

    def between(self, snr_points: Sequence[tuple[int, int]], lower: Shares, upper: Shares) -> Jackknife:
        """Interpolate the SNRs [..., chain, 1 + group] from the shares at each chain's two nodes."""
        low_db, high_db = self.step_db * np.array(snr_points).T[..., None]
        below, above = (self.margins(leave_one_out(shares)) for shares in (lower, upper))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # a flat curve has an unbounded interval
            straight = low_db + (high_db - low_db) * interpolate(0, below, above)
            # Towards a floor the curve bends. There 1/SINR is straight against the noise power.
            fraction = interpolate(0, 10 ** (-below / 10) - 1, 10 ** (-above / 10) - 1)
            bent = low_db - 10 * np.log10(1 + fraction * (10 ** ((low_db - high_db) / 10) - 1))
        return np.where((above - below)[..., :1] < high_db - low_db, bent, straight)
