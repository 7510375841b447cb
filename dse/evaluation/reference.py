"""What every design of a load is measured against: the ideal receiver, and the cost of fewer antennas.

A design on B′ < B antennas has another channel estimate than the ideal receiver, so pairing the two cancels
little of the estimator's noise, which is most of the variance at low loads. That part is the same for all
q and k. So it is measured once for each B′, on as many blocks as it needs, with a near-ideal design, and
serves all designs as a control variate:

    loss = (design − ideal) on n blocks + penalty(B′) on m blocks − penalty(B′) on n blocks,  m ≥ n.
"""

import math
from collections.abc import Iterable
from functools import cached_property

from dse.errors import InputError
from dse.evaluation.counter import Counter
from dse.evaluation.crossing import half_width
from dse.evaluation.design import Design
from dse.evaluation.preview import MAX_SNR_DB, AnalyticLosses
from dse.evaluation.sampling import SamplingRules
from dse.evaluation.thresholds import Jackknife, Progress, Threshold, find_thresholds

_CONTROL_BITS = (8, 7)  # the widest that the integer kernels take
_PENALTY_SHARE = 0.85  # of a design's allowed half-width
_IDEAL_LIMIT = 8  # first stages


class Reference:
    """Shared by all evaluators of one load. It holds no design's result."""

    def __init__(self, counter: Counter, guess: AnalyticLosses) -> None:
        self.counter, self.guess = counter, guess
        self.blocks = counter.simulator.blocks
        self.scenario = self.blocks.scenario
        self.rules = SamplingRules(self.blocks)
        self.ideal = Design(math.inf, math.inf, self.scenario.antennas)
        self._ideal: dict[int, Threshold] = {}
        self._penalties: dict[int, dict[int, Jackknife]] = {
            self.scenario.antennas: {}
        }  # by B′, then by stage

    @cached_property
    def snr_db(self) -> tuple[float, float]:
        """The ideal receiver's SNR and its half-width. Being unpaired, it is far noisier than a loss."""
        if self.scenario.evaluator == "analytic" and self.guess.ideal_snr_db < math.inf:
            return self.guess.ideal_snr_db, math.inf
        widths = {}
        for blocks in self.blocks.stages():
            snr_db = self.ideal_on(blocks)
            widths[blocks] = half_width(snr_db)
            precise = widths[blocks] <= 3 * self.scenario.precision_db
            if precise or self.rules.past(blocks, _IDEAL_LIMIT) or self.rules.exhausted(widths):
                break
        return float(snr_db[0]), widths[blocks]

    def ideal_threshold(self, blocks: int) -> Threshold:
        if blocks not in self._ideal:
            first = self.rules.first_stage
            start = self.ideal_threshold(first).best_snr_db if blocks > first else self.guess.ideal_snr_db
            self._ideal[blocks] = find_thresholds(self.counter, {self.ideal: start}, MAX_SNR_DB, blocks)[
                self.ideal
            ]
        return self._ideal[blocks]

    def ideal_on(self, blocks: int) -> Jackknife:
        threshold = self.ideal_threshold(blocks)
        if threshold.snr_db is None:
            raise InputError(
                f"with {self.blocks.users} users on {self.scenario.antennas} antennas, even the ideal receiver does "
                f"not reach the target BER of {self.scenario.target_ber:g}: its error floor up to {MAX_SNR_DB:g} dB "
                f"SNR is {threshold.floor:.2g}. Lower the load or the modulation, or raise target_ber."
            )
        return threshold.snr_db

    def correction(self, antennas: int, blocks: int) -> Jackknife | float:
        """Return what to add to a loss that was measured on `blocks`, after `measure_penalties`."""
        stages = self._penalties[antennas]
        return stages[max(stages)] - stages[blocks] if blocks in stages else 0.0

    def measure_penalties(self, antennas: Iterable[int], progress: Progress | None = None) -> None:
        """Measure each B′ until its own interval is narrow enough. `progress` gets shares of what is left."""
        active = [Design(*_CONTROL_BITS, count) for count in sorted(set(antennas) - self._penalties.keys())]
        if not active:
            return
        full, ideal = Design(*_CONTROL_BITS, self.scenario.antennas), self.snr_db[0]
        starts = {
            design: ideal + loss
            for design, loss in zip([full, *active], self.guess([full, *active]), strict=True)
        }
        penalties: dict[int, dict[int, Jackknife]] = {design.antennas: {} for design in active}
        done = 0
        for blocks in self.blocks.stages():
            wanted = {design: starts[design] for design in (full, *active)}
            found = find_thresholds(self.counter, wanted, ideal + self.scenario.unreachable_db, blocks)
            starts |= {design: threshold.best_snr_db for design, threshold in found.items()}
            needed = {}
            for design in active:
                snr_db, base = found[design].snr_db, found[full].snr_db
                if snr_db is not None and base is not None:
                    penalties[design.antennas][blocks] = snr_db - base
                    needed[design] = self._blocks_needed(penalties[design.antennas])
            active = [design for design, count in needed.items() if count > blocks]
            if not active:
                break
            if progress:
                progress((blocks - done) / (sum(needed[design] for design in active) / len(active) - done))
            done = blocks
        self._penalties |= penalties

    def _blocks_needed(self, stages: dict[int, Jackknife]) -> float:
        widths, blocks = {stage: half_width(penalty) for stage, penalty in stages.items()}, max(stages)
        if self.rules.exhausted(widths):
            return blocks
        return blocks * (widths[blocks] / (_PENALTY_SHARE * self.rules.tolerance_db(stages[blocks][0]))) ** 2
