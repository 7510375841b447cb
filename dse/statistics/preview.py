"""Losses by the analytic estimate: the threshold search's first guess, and the quick preview."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dse.receivers.assembly import Chain
from dse.simulation.expectation import MAX_SNR_DB
from dse.simulation.simulator import OperatingPoint
from dse.statistics.counter import ErrorCounter
from dse.statistics.crossing import bracket, interpolate, search_snr_grid
from dse.statistics.thresholds import SnrGrid

_BLOCKS = 4
_ANCHOR_RATIO = 0.9
_HEADROOM_DB = 3.0  # lets B′ be interpolated next to the unreachable designs


class AnalyticLosses:
    """For built-in modules it solves at B′ = B, 0.9·B, 0.81·B, … and interpolates in log B′."""

    def __init__(self, ideal: Chain, counter: ErrorCounter, snr_grid: SnrGrid) -> None:
        self._ideal = ideal
        self._counter = counter
        self._snr_grid = snr_grid
        self._modules = counter.modules
        self._scenario = counter.simulator.scenario
        steps = math.ceil(-math.log(ideal.antennas) / math.log(_ANCHOR_RATIO)) + 1
        self._anchors = sorted({max(1, round(ideal.antennas * _ANCHOR_RATIO**i)) for i in range(steps)})
        self._snr_db: dict[Chain, float] = {}

    @cached_property
    def ideal_snr_db(self) -> float:
        start = self._snr_grid.awgn_snr_db + 10 * math.log10(self._counter.layout.users / self._ideal.antennas) + 3
        return self._solve({self._ideal: start}, MAX_SNR_DB)[self._ideal]

    def __call__(self, chains: Sequence[Chain]) -> list[float]:
        """Return each chain's estimated loss in dB, or inf. Their ADCs must be built-in."""
        ideal = self.ideal_snr_db
        if ideal == math.inf:
            return [math.inf] * len(chains)
        blends = [self._blend(chain) for chain in chains]
        missing = {anchor for blend in blends for anchor, _ in blend} - self._snr_db.keys()
        starts = {anchor: ideal + self._rough_loss(anchor) for anchor in sorted(missing)}
        self._snr_db |= self._solve(starts, ideal + self._scenario.unreachable_db + _HEADROOM_DB)
        return [sum(weight * self._snr_db[anchor] for anchor, weight in blend) - ideal for blend in blends]

    def _rough_loss(self, chain: Chain) -> float:
        quantization = sum(3.0 ** -getattr(self._modules[key], "bits", 3) for key in (chain.adc, chain.equalizer))
        return 8 * quantization + 10 * math.log10(self._ideal.antennas / chain.antennas)

    def _blend(self, chain: Chain) -> list[tuple[Chain, float]]:
        upper = next(i for i, anchor in enumerate(self._anchors) if anchor >= chain.antennas)
        high = self._anchors[upper]
        if high == chain.antennas or not chain.has_model:  # a user's module may be made for its B′ alone
            return [(chain, 1.0)]
        low = self._anchors[upper - 1]
        weight = math.log(chain.antennas / low) / math.log(high / low)
        return [(chain._replace(antennas=high), weight), (chain._replace(antennas=low), 1 - weight)]

    def _shares(self, points: Sequence[OperatingPoint]) -> NDArray[np.float64]:
        if self._scenario.ofdm:  # it has no analytic estimate, and a few blocks of it hold many symbols
            return self._counter.shares(points, self._counter.layout.preliminary).mean(1)
        return self._counter.expected(points, _BLOCKS)

    def _solve(self, starts_db: dict[Chain, float], top_db: float) -> dict[Chain, float]:
        step = self._snr_grid.step_db
        found = search_snr_grid(
            {chain: start / step for chain, start in starts_db.items()},
            math.ceil(top_db / step),
            step,
            lambda points: self._snr_grid.margins(self._shares(points)),
        )
        return {
            chain: math.inf
            if (snr_point := bracket(margins, step)) is None
            else step * interpolate(snr_point, margins[snr_point], margins[snr_point + 1])
            for chain, margins in found.items()
        }
