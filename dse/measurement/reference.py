"""What every design of a load is measured against: the ideal receiver, and the controls."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from functools import cached_property, partial
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from dse.errors import InputError
from dse.measurement.counter import Counter
from dse.measurement.crossing import half_width
from dse.measurement.preview import MAX_SNR_DB, AnalyticLosses
from dse.measurement.sampling import SamplingRules
from dse.measurement.thresholds import Jackknife, Threshold, ThresholdFinder
from dse.receivers.design import Design, Probe

CONTROL_BITS = (8, 7)  # the widest that the integer kernels take
_ROUGH_LIMIT, _REPORTED_LIMIT = 8, 40  # first stages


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
        """The ideal receiver's SNR and its half-width, well enough to place SNR nodes by."""
        return self._ideal_snr_db(_ROUGH_LIMIT)

    @cached_property
    def reported_snr_db(self) -> tuple[float, float]:
        """The same for result rows. Being unpaired, it is far noisier than a loss, most of all at high loads."""
        return self._ideal_snr_db(_REPORTED_LIMIT)

    def _ideal_snr_db(self, limit: int) -> tuple[float, float]:
        if self.scenario.evaluator == "analytic" and self.guess.ideal_snr_db < math.inf:
            return self.guess.ideal_snr_db, math.inf
        widths = {}
        for blocks in self.blocks.stages():
            snr_db = self.ideal_on(blocks)
            widths[blocks] = half_width(snr_db)
            precise = widths[blocks] <= 3 * self.scenario.precision_db
            if precise or self.rules.past(blocks, limit) or self.rules.exhausted(widths):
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
        lower = self._lower_node(antennas)
        return Design(*CONTROL_BITS, antennas), min(max(node, lower), lower + 1)

    def control_errors(self, controls: Sequence[Probe], blocks: Sequence[int], likely: Set[int]) -> NDArray[np.int64]:
        """Return errors [control, group], each over its own number of blocks.

        Args:
            likely: The values of B′ that are still being worked on. A pass over the blocks has a fixed cost,
                so when a good part of them needs a stage, all of them get it.
        """
        rows = defaultdict(list)
        for row, count in enumerate(blocks):
            rows[count].append(row)
        errors = np.empty((len(controls), self.blocks.groups), np.int64)
        for stage in self._stages_to(max(rows)):
            wanted = {controls[row] for count, some in rows.items() if count >= stage for row in some}
            if missing := {control for control in wanted if not self.counter.has(control, stage)}:
                sides = {node - self._lower_node(design.antennas) for design, node in missing}
                others = likely if 4 * len({design.antennas for design, _ in missing}) >= len(likely) else ()
                self._simulate(missing | self._controls(others, sides), stage)
            if stage in rows:
                errors[rows[stage]] = self.counter.errors([controls[row] for row in rows[stage]], stage)
        return errors

    def level_controls(self, antennas: Iterable[int]) -> None:
        """Give these values of B′ as many blocks as any has had so far, in shared passes."""
        controls = self._controls(antennas, (0, 1))
        for stage in self._stages_to(max(self._ideal, default=0)) if controls else ():
            self._simulate(controls, stage)

    def _simulate(self, controls: set[Probe], stage: int) -> None:
        node = math.floor(self.snr_db[0] / self.scenario.snr_step_db)
        self.counter.errors([*controls, (self.ideal, node), (self.ideal, node + 1)], stage)  # the ideal is needed next

    def _controls(self, antennas: Iterable[int], sides: Iterable[int]) -> set[Probe]:
        return {(Design(*CONTROL_BITS, count), self._lower_node(count) + side) for count in antennas for side in sides}

    def _lower_node(self, antennas: int) -> int:
        threshold_db = self.snr_db[0] + 12 * math.log10(self.scenario.antennas / antennas)  # array gain and a little
        return math.floor(threshold_db / self.scenario.snr_step_db)

    def _stages_to(self, blocks: int) -> list[int]:
        return list(takewhile(lambda stage: stage <= blocks, self.blocks.stages()))
