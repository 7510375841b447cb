"""Losses by the analytic estimate: the threshold search's first guess, and the quick preview."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dse.receivers.chain import Chain
from dse.simulation.expectation import MAX_SNR_DB
from dse.simulation.simulator import OperatingPoint
from dse.statistics.counter import ErrorCounter
from dse.statistics.crossing import bracket, interpolate, search_snr_grid
from dse.statistics.thresholds import SnrGrid

_BLOCKS = 4
_ANCHOR_RATIO = 0.9
_HEADROOM_DB = 3.0  # lets B′ be interpolated next to the unreachable designs
_USUAL_EXCESS_DB = 3  # of the ideal receiver's SNR over `array_snr_db`
_USUAL_BITS = 3  # for a module that states none


def _anchors_up_to(antennas: int) -> list[int]:
    """Return rising numbers of antennas from 1 to `antennas`, about `_ANCHOR_RATIO` apart."""
    count = math.ceil(-math.log(antennas) / math.log(_ANCHOR_RATIO)) + 1
    return sorted({max(1, round(antennas * _ANCHOR_RATIO**step)) for step in range(count)})


class AnalyticLosses:
    """For built-in modules it solves at the anchors B′ = B, 0.9·B, 0.81·B, … and interpolates in log B′."""

    def __init__(self, ideal: Chain, counter: ErrorCounter, snr_grid: SnrGrid) -> None:
        self._ideal = ideal
        self._counter = counter
        self._snr_grid = snr_grid
        self._scenario = counter.simulator.scenario
        self._anchors = _anchors_up_to(ideal.antennas)
        self._snr_db: dict[Chain, float] = {}

    @cached_property
    def array_snr_db(self) -> float:
        """The SNR that one UE would need in plain AWGN, with the gain of the whole array and no other UE in its way."""
        return self._snr_grid.awgn_snr_db + 10 * math.log10(self._counter.layout.users / self._ideal.antennas)

    @cached_property
    def ideal_snr_db(self) -> float:
        """The ideal receiver's estimated SNR, or inf."""
        start_db = self.array_snr_db + _USUAL_EXCESS_DB
        return self._solve({self._ideal: start_db}, MAX_SNR_DB)[self._ideal]

    def __call__(self, chains: Sequence[Chain]) -> list[float]:
        """Return each chain's estimated loss in dB, or inf. Their ADCs must be built-in."""
        ideal_db = self.ideal_snr_db
        if ideal_db == math.inf:
            return [math.inf] * len(chains)
        blends = [self._blend(chain) for chain in chains]
        missing = {anchor for blend in blends for anchor in blend} - self._snr_db.keys()
        starts_db = {anchor: ideal_db + self._rough_loss_db(anchor) for anchor in sorted(missing)}
        self._snr_db |= self._solve(starts_db, ideal_db + self._scenario.unreachable_db + _HEADROOM_DB)
        losses_db = []
        for blend in blends:
            snr_db = sum(weight * self._snr_db[anchor] for anchor, weight in blend.items())
            losses_db.append(snr_db - ideal_db)
        return losses_db

    def _rough_loss_db(self, chain: Chain) -> float:
        """A rule of thumb, only to start the search from: each bit leaves a third of its quantizer's loss."""
        adc_bits = getattr(self._counter.modules[chain.adc], "bits", _USUAL_BITS)
        equalizer_bits = getattr(self._counter.modules[chain.equalizer], "bits", _USUAL_BITS)
        quantization_db = 8 * (3.0**-adc_bits + 3.0**-equalizer_bits)
        return quantization_db + 10 * math.log10(self._ideal.antennas / chain.antennas)

    def _blend(self, chain: Chain) -> dict[Chain, float]:
        """Return the chain at the anchors on either side with their weights, or else the chain itself."""
        index = bisect_left(self._anchors, chain.antennas)
        high = self._anchors[index]
        if high == chain.antennas or not chain.has_model:  # a user's module may be made for its B′ alone
            return {chain: 1.0}
        low = self._anchors[index - 1]
        weight = math.log(chain.antennas / low) / math.log(high / low)
        return {chain._replace(antennas=high): weight, chain._replace(antennas=low): 1 - weight}

    def _margins(self, points: Sequence[OperatingPoint]) -> NDArray[np.float64]:
        if self._scenario.ofdm:  # it has no analytic estimate, and a few blocks of it hold many symbols
            shares = self._counter.shares(points, self._counter.layout.preliminary).mean(1)
        else:
            shares = self._counter.expected(points, _BLOCKS)
        return self._snr_grid.margins(shares)

    def _solve(self, starts_db: dict[Chain, float], top_db: float) -> dict[Chain, float]:
        """Return the SNR at which each chain meets the target, or inf."""
        step_db = self._snr_grid.step_db
        starts = {chain: start_db / step_db for chain, start_db in starts_db.items()}
        top = math.ceil(top_db / step_db)
        snrs_db = {}
        for chain, margins in search_snr_grid(starts, top, step_db, self._margins).items():
            snr_point = bracket(margins, step_db)
            if snr_point is None:
                snrs_db[chain] = math.inf
            else:
                snrs_db[chain] = step_db * interpolate(snr_point, margins[snr_point], margins[snr_point + 1])
        return snrs_db
