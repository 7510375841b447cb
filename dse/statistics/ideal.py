"""The ideal receiver of one load, which every loss is measured against."""

import math
from functools import cached_property, partial
from itertools import takewhile
from typing import NamedTuple

from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.receivers.chain import Chain
from dse.simulation.expectation import MAX_SNR_DB
from dse.statistics.counter import ErrorCounter
from dse.statistics.jackknife import Interval, half_width
from dse.statistics.preview import AnalyticLosses
from dse.statistics.sampling import Look, SamplingRules
from dse.statistics.thresholds import Crossing, Floor, SnrGrid, Threshold

# Sample limits, in first stages.
_ROUGH_LIMIT = 8
_REPORTED_LIMIT = 40
_WIDTH_IN_PRECISIONS = 3  # the half-width that its SNR aims at
_TURNED_DB = 10  # a best point this far below the highest SNR is worth naming
_CLEARLY_SERVED_DB = 12  # an estimate within this of plain AWGN is far from any error floor


class _Wording(NamedTuple):
    metric: str
    best_value: str
    remedy: str


_WORDINGS = {
    "ber": _Wording("BER", "error floor", "raise target_ber"),
    "rate": _Wording("rate", "best rate", "lower target_rate"),
    "coverage": _Wording("coverage", "best coverage", "lower coverage"),
}
_ADVICE = ". Lower the load or the modulation"


class HopelessLoadError(InputError):
    """Even the ideal receiver does not reach the target."""

    @property
    def finding(self) -> str:
        """The message without its advice."""
        finding, _, _ = str(self).partition(_ADVICE)
        return finding


class IdealReceiver:
    """Finds the SNR that the ideal receiver's `chain` needs, on any number of blocks."""

    def __init__(
        self, chain: Chain, counter: ErrorCounter, snr_grid: SnrGrid, rules: SamplingRules, analytic: AnalyticLosses
    ) -> None:
        self.chain = chain
        self._counter = counter
        self._snr_grid = snr_grid
        self._rules = rules
        self._analytic = analytic
        self._scenario = counter.simulator.scenario
        self._thresholds: dict[int, Threshold] = {}  # by the number of blocks

    @cached_property
    def snr_db(self) -> float:
        """Its SNR, well enough to place SNR points by."""
        return self._refined(_ROUGH_LIMIT).value_db

    @cached_property
    def reported_snr(self) -> Interval:
        """Its SNR for result rows. Being unpaired, it is far noisier than a loss."""
        # Other streams only confirm losses, and their SNRs stand in no figure. OFDM's blocks cost ten times as much.
        rough = self._counter.simulator.stream != Stream.MAIN or self._scenario.ofdm
        return self._refined(_ROUGH_LIMIT if rough else _REPORTED_LIMIT)

    def check(self) -> None:
        """Raise `HopelessLoadError` if it fails. It simulates only where the analytic estimate leaves a doubt."""
        clearly_served = self._analytic.ideal_snr_db < self._analytic.array_snr_db + _CLEARLY_SERVED_DB
        if not clearly_served:
            self._refined(_ROUGH_LIMIT)

    def threshold(self, blocks: int) -> Threshold:
        """Return where it meets the target on the first `blocks`, or comes closest."""
        if blocks not in self._thresholds:
            # The search starts from the stage before, so its points do not depend on who asked for what.
            earlier = list(takewhile(lambda stage: stage < blocks, self._counter.layout.stages()))
            start_db = self.threshold(earlier[-1]).snr_db if earlier else self._analytic.ideal_snr_db
            source = partial(self._counter.shares, blocks=blocks)
            self._thresholds[blocks] = self._snr_grid.find(source, {self.chain: start_db}, MAX_SNR_DB)[self.chain]
        return self._thresholds[blocks]

    def on(self, blocks: int) -> Crossing:
        """Return its crossing on the first `blocks`, or raise `HopelessLoadError`."""
        threshold = self.threshold(blocks)
        if isinstance(threshold, Floor):
            raise self._hopeless(threshold)
        return threshold

    def _refined(self, limit: int) -> Interval:
        """Return its SNR from ever more blocks, up to `limit` first stages."""
        if self._scenario.evaluator == "analytic" and self._analytic.ideal_snr_db < math.inf:
            return Interval(self._analytic.ideal_snr_db, math.inf)
        rules = self._rules
        wanted_db = _WIDTH_IN_PRECISIONS * self._scenario.precision_db
        history = []
        blocks = rules.first.ideal
        while True:
            crossing = self.on(blocks)
            width_db = float(half_width(crossing.jackknife))
            history.append(Look(blocks, width_db))
            if width_db <= wanted_db or rules.past(blocks, limit) or rules.exhausted(blocks, history):
                return Interval(crossing.snr_db, width_db)
            blocks = rules.after(blocks)

    def _hopeless(self, floor: Floor) -> HopelessLoadError:
        metric = self._counter.simulator.metric
        wording = _WORDINGS[self._scenario.metric]
        target = metric.shown(metric.target)
        best = _told_apart(metric.shown(floor.share), target)
        has_turned = floor.snr_db < MAX_SNR_DB - _TURNED_DB
        peak = f", at {floor.snr_db:g} dB" if has_turned and self._lacks_tracking else ""
        setting = f" and tracking = '{self._scenario.tracking}'" if self._lacks_tracking else ""
        motion = " A lower channel.speed_kmh or pilot_interval_s helps too." if self._scenario.channel.speed_kmh else ""
        return HopelessLoadError(
            f"with {self._counter.layout.users} users on {self._scenario.antennas} antennas{setting}, even the ideal "
            f"receiver does not reach the target {wording.metric} of {target:g}: its {wording.best_value} "
            f"up to {MAX_SNR_DB:g} dB SNR is {best}{peak}{_ADVICE}, or {wording.remedy}.{motion}"
        )

    @property
    def _lacks_tracking(self) -> bool:
        return self._scenario.metric != "ber" and self._scenario.tracking != "ideal"


def _told_apart(value: float, target: float) -> str:
    """Return the value with two digits, or with as many as show on which side of the target it is."""
    for digits in range(2, 6):
        text = f"{value:.{digits}g}"
        if (float(text) - target) * (value - target) > 0 and not math.isclose(float(text), target):
            break
    return text
