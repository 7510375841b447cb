"""The SNRs at which chains meet the target, from the shares of bits that they lose in each replication."""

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
    """The target is met between `snr_point` and the next, or just beside them."""

    snr_point: int
    snr_db: float
    jackknife: Jackknife


class Floor(NamedTuple):
    """The target is not met. The lost share comes closest at `snr_db`."""

    snr_db: float
    share: float
    share_ci: float


class SnrGrid:
    """The SNRs that are simulated, and what lies between them. Point n is at n·`step_db`.

    A `fine` grid extends no curve beyond its two points.
    """

    def __init__(self, metric: Metric, step_db: float, *, fine: bool = False) -> None:
        self._metric = metric
        self.step_db = step_db
        self._reach = 0.0 if fine else REACH
        self.awgn_snr_db = float(metric.awgn_snr_db(np.array(metric.target)))

    def margins(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._metric.awgn_snr_db(shares) - self.awgn_snr_db

    def point_below(self, snr_db: float) -> int:
        return math.floor(snr_db / self.step_db)

    def find(
        self, source: ShareSource, starts_db: Mapping[Chain, float], top_db: float
    ) -> dict[Chain, Crossing | Floor]:
        """Search from each chain's start, up to `top_db`."""
        seen: dict[OperatingPoint, NDArray[np.float64]] = {}

        def measure(points: Sequence[OperatingPoint]) -> NDArray[np.float64]:
            shares = source(points)
            seen.update(zip(points, shares, strict=True))
            return self.margins(shares.mean(1))

        starts = {chain: start / self.step_db for chain, start in starts_db.items()}
        margins = search_snr_grid(starts, math.ceil(top_db / self.step_db), self.step_db, measure, self._reach)
        below = {}
        closest = {}
        for chain, known in margins.items():
            if (point := bracket(known, self.step_db, self._reach)) is None:
                closest[chain] = max(known, key=known.__getitem__)
            else:
                below[chain] = point
        found: dict[Chain, Crossing | Floor] = {}
        if below:
            lower, upper = (np.array([seen[chain, point + side] for chain, point in below.items()]) for side in (0, 1))
            snrs = self.between(list(below.values()), lower, upper)
            found |= zip(below, map(Crossing, below.values(), snrs[:, 0].tolist(), snrs), strict=True)
        if closest:
            shares = leave_one_out(np.array([seen[item] for item in closest.items()]))
            for (chain, point), share, width in zip(closest.items(), shares[:, 0], half_width(shares), strict=True):
                found[chain] = Floor(point * self.step_db, float(share), float(width))
        return found

    def between(self, snr_points: Sequence[int], lower: Shares, upper: Shares) -> Jackknife:
        """Interpolate the SNRs [..., chain, 1 + replication] from the shares at each chain's point and the next."""
        low_db = self.step_db * np.array(snr_points)[:, None]
        below, above = (self.margins(leave_one_out(shares)) for shares in (lower, upper))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # a flat curve has an unbounded interval
            straight = low_db + self.step_db * interpolate(0, below, above)
            # Towards a floor the curve bends. There 1/SINR is straight against the noise power.
            fraction = interpolate(0, 10 ** (-below / 10) - 1, 10 ** (-above / 10) - 1)
            bent = low_db - 10 * np.log10(1 + fraction * (10 ** (-self.step_db / 10) - 1))
        return np.where((above - below)[..., :1] < self.step_db, bent, straight)
