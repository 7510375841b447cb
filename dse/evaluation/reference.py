"""What every design of a load is measured against: the ideal receiver, and the controls."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from dse.errors import InputError
from dse.evaluation.counter import Counter
from dse.evaluation.crossing import half_width
from dse.evaluation.design import Design, Probe
from dse.evaluation.preview import MAX_SNR_DB, AnalyticLosses
from dse.evaluation.sampling import SamplingRules
from dse.evaluation.thresholds import Jackknife, Threshold, ThresholdFinder

CONTROL_BITS = (8, 7)  # the widest that the integer kernels take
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
            earlier = self._stages_to(blocks - 1)
            start = self.ideal_threshold(earlier[-1]).best_snr_db if earlier else self.guess.ideal_snr_db
            errors = partial(self.counter.errors, blocks=blocks)
            found = ThresholdFinder(self.blocks, blocks).find(errors, {self.ideal: start}, MAX_SNR_DB)
            self._ideal[blocks] = found[self.ideal]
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

    def control_for(self, probe: Probe) -> Probe:
        """Return the near-ideal design on the same antennas, at the nearer of two nodes around its threshold."""
        (_, _, antennas), node = probe
        threshold_db = self.snr_db[0] + 12 * math.log10(self.scenario.antennas / antennas)  # array gain and a little
        lower = math.floor(threshold_db / self.scenario.snr_step_db)
        return Design(*CONTROL_BITS, antennas), min(max(node, lower), lower + 1)

    def control_errors(self, controls: Sequence[Probe], blocks: Sequence[int]) -> NDArray[np.int64]:
        """Return errors [control, group], each over its own number of blocks."""
        rows = defaultdict(list)
        for row, count in enumerate(blocks):
            rows[count].append(row)
        errors = np.empty((len(controls), self.blocks.groups), np.int64)
        # Stage by stage, so that all controls share each pass, and no later request repeats one.
        for stage in self._stages_to(max(rows)):
            self.counter.errors(list({control for control, count in zip(controls, blocks, strict=True) if count >= stage}), stage)
            self.ideal_threshold(stage)  # needed next, and the stage's channels are still in the cache
            if stage in rows:
                errors[rows[stage]] = self.counter.errors([controls[row] for row in rows[stage]], stage)
        return errors

    def _stages_to(self, blocks: int) -> list[int]:
        return list(takewhile(lambda stage: stage <= blocks, self.blocks.stages()))
