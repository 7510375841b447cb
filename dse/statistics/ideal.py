"""The ideal receiver of one load, which every loss is measured against."""

import math
from functools import cached_property, partial
from itertools import takewhile

from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.receivers.assembly import Chain
from dse.simulation.expectation import MAX_SNR_DB
from dse.statistics.counter import ErrorCounter
from dse.statistics.jackknife import half_width
from dse.statistics.preview import AnalyticLosses
from dse.statistics.sampling import SamplingRules
from dse.statistics.thresholds import Crossing, Floor, SnrGrid

_ROUGH_LIMIT, _REPORTED_LIMIT = 8, 40  # first stages


class HopelessLoadError(InputError):
    """Even the ideal receiver does not reach the target."""


class IdealReceiver:
    def __init__(
        self, chain: Chain, counter: ErrorCounter, snr_grid: SnrGrid, rules: SamplingRules, guess: AnalyticLosses
    ) -> None:
        self.chain = chain
        self._counter = counter
        self._snr_grid = snr_grid
        self._rules = rules
        self._guess = guess
        self._scenario = counter.simulator.scenario
        self._found: dict[int, Crossing | Floor] = {}

    @cached_property
    def snr_db(self) -> float:
        """Its SNR, well enough to place SNR points by."""
        return self._refined(_ROUGH_LIMIT)[0]

    @cached_property
    def reported_snr_db(self) -> tuple[float, float]:
        """Its SNR and half-width for result rows. Being unpaired, it is far noisier than a loss."""
        # Other streams only confirm losses, and their SNRs stand in no figure. OFDM's blocks cost ten times as much.
        rough = self._counter.simulator.stream != Stream.MAIN or self._scenario.ofdm
        return self._refined(_ROUGH_LIMIT if rough else _REPORTED_LIMIT)

    def check(self) -> None:
        """Raise `HopelessLoadError` if it fails. It simulates only where the analytic estimate leaves a doubt."""
        clear_db = self._snr_grid.awgn_snr_db + 10 * math.log10(self._counter.layout.users / self.chain.antennas) + 12
        if not self._guess.ideal_snr_db < clear_db:
            self._refined(_ROUGH_LIMIT)

    def _refined(self, limit: int) -> tuple[float, float]:
        if self._scenario.evaluator == "analytic" and self._guess.ideal_snr_db < math.inf:
            return self._guess.ideal_snr_db, math.inf
        rules = self._rules
        history = []
        wanted = 3 * self._scenario.precision_db
        blocks = rules.first.ideal
        while True:
            crossing = self.on(blocks)
            history.append((blocks, width := float(half_width(crossing.jackknife))))
            if width <= wanted or rules.past(blocks, limit) or rules.exhausted(blocks, history):
                return crossing.snr_db, width
            blocks = rules.after(blocks)

    def threshold(self, blocks: int) -> Crossing | Floor:
        if blocks not in self._found:
            before = list(takewhile(lambda stage: stage < blocks, self._counter.layout.stages()))
            start = self.threshold(before[-1]).snr_db if before else self._guess.ideal_snr_db
            source = partial(self._counter.shares, blocks=blocks)
            self._found[blocks] = self._snr_grid.find(source, {self.chain: start}, MAX_SNR_DB)[self.chain]
        return self._found[blocks]

    def on(self, blocks: int) -> Crossing:
        """Return its threshold on the first `blocks`, or raise `HopelessLoadError`."""
        found = self.threshold(blocks)
        scenario = self._scenario
        metric = self._counter.simulator.metric
        if isinstance(found, Crossing):
            return found
        name, best, remedy = {
            "ber": ("BER", "error floor", "raise target_ber"),
            "rate": ("rate", "best rate", "lower target_rate"),
            "coverage": ("coverage", "best coverage", "lower coverage"),
        }[scenario.metric]
        raise HopelessLoadError(
            f"with {self._counter.layout.users} users on {scenario.antennas} antennas, even the ideal receiver does "
            f"not reach the target {name} of {metric.shown(metric.target):g}: its {best} up to {MAX_SNR_DB:g} dB SNR "
            f"is {metric.shown(found.share):.2g}. Lower the load or the modulation, or {remedy}."
        )
