"""The SNRs at which chains meet the target, from the shares of bits that they lose in each group."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dse.measurement.crossing import bracket, interpolate, search_lattice
from dse.measurement.jackknife import Jackknife, half_width, leave_one_out
from dse.measurement.tallies import Shares
from dse.receivers.assembly import Chain
from dse.simulation.metrics import Metric
from dse.simulation.simulator import Probe

ShareSource = Callable[[Sequence[Probe]], Shares]


class Crossing(NamedTuple):
    """The target is met between `node` and the next."""

    node: int
    snr_db: float
    jackknife: Jackknife


class Floor(NamedTuple):
    """The target is not met. The lost share comes closest at `node`."""

    node: int
    snr_db: float
    share: float
    share_ci: float


class Lattice:
    """The SNRs that are simulated, and what lies between them."""

    def __init__(self, metric: Metric, step_db: float) -> None:
        self._metric, self.step_db = metric, step_db
        self.awgn_snr_db = float(metric.awgn_snr_db(np.array(metric.target)))

    def margins(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._metric.awgn_snr_db(shares) - self.awgn_snr_db

    def node_below(self, snr_db: float) -> int:
        return math.floor(snr_db / self.step_db)

    def find(
        self, source: ShareSource, starts_db: Mapping[Chain, float], top_db: float
    ) -> dict[Chain, Crossing | Floor]:
        """Search from each chain's start, up to `top_db`."""
        seen: dict[Probe, NDArray[np.float64]] = {}

        def measure(probes: Sequence[Probe]) -> NDArray[np.float64]:
            shares = source(probes)
            seen.update(zip(probes, shares, strict=True))
            return self.margins(shares.mean(1))

        starts = {chain: start / self.step_db for chain, start in starts_db.items()}
        margins = search_lattice(starts, math.ceil(top_db / self.step_db), self.step_db, measure)
        found: dict[Chain, Crossing | Floor] = {}
        if below := {chain: node for chain, known in margins.items() if (node := bracket(known)) is not None}:
            lower, upper = (np.array([seen[chain, node + side] for chain, node in below.items()]) for side in (0, 1))
            snrs = self.between(list(below.values()), lower, upper)
            found |= zip(below, map(Crossing, below.values(), snrs[:, 0].tolist(), snrs), strict=True)
        for chain in margins.keys() - below.keys():
            node = max(margins[chain], key=margins[chain].__getitem__)
            shares = leave_one_out(seen[chain, node])
            found[chain] = Floor(node, node * self.step_db, float(shares[0]), float(half_width(shares)))
        return found

    def between(self, nodes: Sequence[int], lower: Shares, upper: Shares) -> Jackknife:
        """Interpolate the SNRs [..., chain, 1 + group] from the shares at the nodes and at the next ones."""
        with np.errstate(divide="ignore", invalid="ignore"):  # a flat curve has an unbounded interval
            margins = (self.margins(leave_one_out(shares)) for shares in (lower, upper))
            return self.step_db * interpolate(np.array(nodes)[:, None], *margins)
