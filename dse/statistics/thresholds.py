"""The SNRs at which chains meet the target, from the shares of bits that they lose in each replication."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dse.receivers.chain import Chain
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

    @property
    def least_share(self) -> float:
        """The lower limit of the share's interval."""
        return self.share - self.share_ci


Threshold = Crossing | Floor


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
        """Return by how many dB the lost shares beat the target, were the channel plain AWGN."""
        return self._metric.awgn_snr_db(shares) - self.awgn_snr_db

    def point_below(self, snr_db: float) -> int:
        return math.floor(snr_db / self.step_db)

    def midway_db(self, crossing: Crossing) -> float:
        """Return the SNR from which a search starts with just the crossing's two points."""
        return self.step_db * (crossing.snr_point + 0.5)

    def find(self, source: ShareSource, starts_db: Mapping[Chain, float], top_db: float) -> dict[Chain, Threshold]:
        """Search from each chain's start, up to `top_db`."""
        seen: dict[OperatingPoint, Shares] = {}

        def measure(points: Sequence[OperatingPoint]) -> NDArray[np.float64]:
            shares = source(points)
            seen.update(zip(points, shares, strict=True))
            return self.margins(shares.mean(1))

        starts = {chain: start_db / self.step_db for chain, start_db in starts_db.items()}
        top = math.ceil(top_db / self.step_db)
        lower_points = {}
        closest_points = {}
        for chain, margins in search_snr_grid(starts, top, self.step_db, measure, self._reach).items():
            snr_point = bracket(margins, self.step_db, self._reach)
            if snr_point is None:
                closest_points[chain] = max(margins, key=margins.__getitem__)
            else:
                lower_points[chain] = snr_point
        return {**self._crossings(lower_points, seen), **self._floors(closest_points, seen)}

    def _crossings(
        self, snr_points: Mapping[Chain, int], seen: Mapping[OperatingPoint, Shares]
    ) -> dict[Chain, Crossing]:
        if not snr_points:
            return {}
        lower = np.array([seen[chain, snr_point] for chain, snr_point in snr_points.items()])
        upper = np.array([seen[chain, snr_point + 1] for chain, snr_point in snr_points.items()])
        snrs_db = self.between(list(snr_points.values()), lower, upper)
        crossings = {}
        for (chain, snr_point), jackknife in zip(snr_points.items(), snrs_db, strict=True):
            crossings[chain] = Crossing(snr_point, float(jackknife[0]), jackknife)
        return crossings

    def _floors(self, snr_points: Mapping[Chain, int], seen: Mapping[OperatingPoint, Shares]) -> dict[Chain, Floor]:
        if not snr_points:
            return {}
        shares = leave_one_out(np.array([seen[point] for point in snr_points.items()]))
        floors = {}
        for (chain, snr_point), share, width in zip(snr_points.items(), shares[:, 0], half_width(shares), strict=True):
            floors[chain] = Floor(snr_point * self.step_db, float(share), float(width))
        return floors

    def between(self, snr_points: Sequence[int], lower: Shares, upper: Shares) -> Jackknife:
        """Interpolate the SNRs [..., chain, 1 + replication] from the shares at each chain's point and the next."""
        low_db = self.step_db * np.array(snr_points)[:, None]
        below = self.margins(leave_one_out(lower))
        above = self.margins(leave_one_out(upper))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # a flat curve has an unbounded interval
            straight = low_db + self.step_db * interpolate(0, below, above)
            # Towards a floor the curve bends. There 1/SINR is straight against the noise power.
            fraction = interpolate(0, 10 ** (-below / 10) - 1, 10 ** (-above / 10) - 1)
            bent = low_db - 10 * np.log10(1 + fraction * (10 ** (-self.step_db / 10) - 1))
        is_flattening = (above - below)[..., :1] < self.step_db
        return np.where(is_flattening, bent, straight)
