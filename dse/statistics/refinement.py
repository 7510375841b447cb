"""Takes chains from a first guess to a loss whose interval is narrow enough.

What a chain measures next depends on its own sums alone, so its result is the same in any company.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dse.receivers.chain import Chain
from dse.receivers.results import Status, straddles
from dse.scenario import Scenario
from dse.simulation.accelerators import offer_for
from dse.statistics.control import ControlVariates
from dse.statistics.counter import ErrorCounter
from dse.statistics.ideal import IdealReceiver
from dse.statistics.jackknife import Interval, half_width
from dse.statistics.meter import Meter
from dse.statistics.reference import DesignReference, Reference
from dse.statistics.sampling import Look, PerCount, SampleSize, SamplingRules, relative_costs
from dse.statistics.steps import StepSearch
from dse.statistics.thresholds import Crossing, Floor, SnrGrid, Threshold

# Sample limits, in first stages, for deciding on a budget and on an error floor near the target.
_BUDGET_LIMIT = 20
_FLOOR_LIMIT = 3
# Half-widths from a budget that settle its side. Decisions rest on dozens of intervals, of which one in twenty errs.
SURE_WIDTHS = 1.5
_MOST_NARROWING = 1.5  # of an interval that straddles a budget, from one look to the next
UNBOUNDED = Interval(math.inf, math.inf)


class Loss(NamedTuple):
    """A chain's result. Its two losses are equal unless a design is the reference."""

    from_reference: Interval
    from_ideal: Interval
    blocks: int
    status: Status

    @classmethod
    def unreachable(cls, blocks: int) -> Self:
        return cls(UNBOUNDED, UNBOUNDED, blocks, "unreachable")


class Guesses(NamedTuple):
    losses_db: dict[Chain, float]  # from the ideal receiver, of the chains that are worth measuring
    hopeless: dict[Chain, Loss]


@dataclass
class _Open:
    """A chain that needs another look."""

    loss_db: float  # from the ideal receiver, at the last look
    sample: SampleSize
    start_db: float | None = None  # midway between the last look's SNR points, since others lack all blocks
    effort: float = 1.0  # the factor by which the variance should have fallen since the first look
    history: list[Look] = field(default_factory=list)


class _Reading(NamedTuple):
    """What one look shows of a chain that meets the target."""

    crossing: Crossing
    from_reference: Interval
    from_ideal: Interval


@dataclass(frozen=True)
class Refinement:
    """Measures losses from `reference`. The precision applies to those."""

    counter: ErrorCounter
    snr_grid: SnrGrid
    rules: SamplingRules
    ideal: IdealReceiver
    controls: ControlVariates
    reference: Reference

    @property
    def _scenario(self) -> Scenario:
        return self.counter.simulator.scenario

    def against(self, chain: Chain, guess_db: float, label: str) -> Self:
        """Return it with that chain as the reference. `guess_db` is about its loss from the ideal receiver."""
        start_db = self.ideal.snr_db + guess_db
        top_db = self.ideal.snr_db + self._scenario.unreachable_db
        return replace(self, reference=DesignReference(chain, label, start_db, top_db, self.controls, self.snr_grid))

    def preliminary_run(self, guesses_db: Mapping[Chain, float], doubtful: Sequence[Chain]) -> Guesses:
        """Improve the doubtful guesses on a few blocks. Chains that stay far from the target get their result."""
        guesses = Guesses(dict(guesses_db), hopeless={})
        if not doubtful:
            return guesses
        blocks = self.counter.layout.preliminary
        ideal = self.ideal.threshold(blocks)
        if isinstance(ideal, Floor):
            return guesses
        starts_db = {chain: ideal.snr_db + guesses_db[chain] for chain in doubtful}
        source = partial(self.counter.shares, blocks=blocks)
        target = self.counter.simulator.metric.target
        far_from_target = min(1.3 * target, target + 0.02)
        for chain, threshold in self.snr_grid.find(source, starts_db, self._top_db(ideal)).items():
            if isinstance(threshold, Floor) and threshold.least_share > far_from_target:
                del guesses.losses_db[chain]
                guesses.hopeless[chain] = Loss.unreachable(blocks)
            else:
                guesses.losses_db[chain] = threshold.snr_db - ideal.snr_db
        return guesses

    def measure(self, guesses_db: Mapping[Chain, float], budget_db: float | None, meter: Meter) -> dict[Chain, Loss]:
        """Look at the chains with the fewest blocks, until all have stopped."""
        with meter.step(guesses_db, 0.02):
            self.controls.place(guesses_db)
        pending = {chain: _Open(loss_db, self.controls.first_sample(chain)) for chain, loss_db in guesses_db.items()}
        results: dict[Chain, Loss] = {}
        while pending:
            blocks = min(state.sample.design for state in pending.values())
            due = {chain: state for chain, state in pending.items() if state.sample.design == blocks}
            with meter.step(pending, 0.25):
                finished = self._look(due, blocks, budget_db)
            meter.finish(finished)
            results |= finished
            pending = {chain: state for chain, state in pending.items() if chain not in finished}
        return results

    def _top_db(self, ideal: Crossing) -> float:
        """A few blocks may be easier or harder than the rest, so the more lenient limit counts."""
        return max(self.ideal.snr_db, ideal.snr_db) + self._scenario.unreachable_db

    def _look(self, due: Mapping[Chain, _Open], blocks: int, budget_db: float | None) -> dict[Chain, Loss]:
        """Return the results of the chains that may stop, and give the others a larger sample."""
        results = {}
        crossings = {}
        for chain, threshold in self._search(due, blocks).items():
            state = due[chain]
            state.loss_db = threshold.snr_db - self.ideal.on(state.sample.ideal).snr_db
            if isinstance(threshold, Crossing):
                crossings[chain] = threshold
            elif self._is_certain(threshold, blocks):
                results[chain] = Loss.unreachable(blocks)
            else:
                self._enlarge_for_floor(state)

        unfinished = {}
        for chain, reading in self._read(crossings, due).items():
            state = due[chain]
            state.history.append(Look(state.effort, reading.from_reference.width_db))
            status = self._final_status(state, reading.from_reference, budget_db)
            if status is None:
                unfinished[chain] = reading
            else:
                results[chain] = Loss(reading.from_reference, reading.from_ideal, blocks, status)
        self._enlarge(unfinished, due, budget_db)

        finished = {chain: crossing for chain, crossing in crossings.items() if chain not in unfinished}
        return results | self._widened_by_steps(results, finished, blocks)

    def _search(self, due: Mapping[Chain, _Open], blocks: int) -> dict[Chain, Threshold]:
        """Return each chain's threshold on its present sample."""
        starts_db = {}
        for chain, state in due.items():
            likely_db = self.ideal.on(state.sample.ideal).snr_db + state.loss_db
            starts_db[chain] = likely_db if state.start_db is None else state.start_db
        samples = {chain: state.sample for chain, state in due.items()}
        source = partial(self.controls.shares, samples=samples)
        return self.snr_grid.find(source, starts_db, self._top_db(self.ideal.on(blocks)))

    def _read(self, crossings: Mapping[Chain, Crossing], due: Mapping[Chain, _Open]) -> dict[Chain, _Reading]:
        if not crossings:
            return {}
        references = []
        ideals = []
        for chain, crossing in crossings.items():
            sample = due[chain].sample
            references.append(self.reference.paired_with(chain, crossing, sample))
            ideals.append(self.ideal.on(sample.ideal))
        own = list(crossings.values())
        readings = map(_Reading, own, _differences(own, references), _differences(own, ideals))
        return dict(zip(crossings, readings, strict=True))

    def _is_certain(self, floor: Floor, blocks: int) -> bool:
        """Tell whether a chain that misses the target has had its chance."""
        return floor.least_share > self.counter.simulator.metric.target or self.rules.past(blocks, _FLOOR_LIMIT)

    def _enlarge_for_floor(self, state: _Open) -> None:
        sample = state.sample
        design = self.rules.after(sample.design)
        shared = self.rules.stage_from(4 * sample.design) if self.rules.has_controls else design
        state.sample = SampleSize(design, max(sample.control, shared), max(sample.ideal, shared))
        state.start_db = None

    def _final_status(self, state: _Open, loss: Interval, budget_db: float | None) -> Status | None:
        """Return the status with which the chain stops, or None if it needs more blocks."""
        exhausted = self.rules.exhausted(state.sample.ideal, state.history)
        too_wide = loss.width_db > self.rules.tolerance_db(loss.value_db)
        may_be_reachable = state.loss_db - loss.width_db <= self._scenario.unreachable_db
        if too_wide and may_be_reachable:
            return "imprecise" if exhausted else None
        if budget_db is not None and not exhausted and self._may_settle(budget_db, loss, state.sample):
            return None
        return "ok"

    def _may_settle(self, budget_db: float, loss: Interval, sample: SampleSize) -> bool:
        """Tell whether it is open which side of the budget the loss is on, and worth more blocks."""
        if not straddles(loss.value_db, SURE_WIDTHS * loss.width_db, budget_db):
            return False
        limit = _BUDGET_LIMIT * self.rules.first.control
        is_narrow = 2 * loss.width_db <= self.rules.tolerance_db(loss.value_db)
        has_tried = sample.control >= limit or (sample.ideal >= limit and is_narrow)
        return not has_tried

    def _enlarge(self, readings: Mapping[Chain, _Reading], due: Mapping[Chain, _Open], budget_db: float | None) -> None:
        """Give each chain about the cheapest sample that narrows its interval enough."""
        crossings = {chain: reading.crossing for chain, reading in readings.items()}
        variances = self._variances(crossings, {chain: due[chain].sample for chain in crossings})
        for chain, reading in readings.items():
            state = due[chain]
            loss = reading.from_reference
            excess = (loss.width_db / self._wanted_width_db(loss, budget_db)) ** 2
            costs = relative_costs(offer_for(chain, self.counter.modules))
            enlargement = self.rules.enlarged(state.sample, variances.get(chain), costs, excess)
            state.sample = enlargement.sample
            state.effort *= enlargement.gain
            state.start_db = self.snr_grid.midway_db(reading.crossing)

    def _wanted_width_db(self, loss: Interval, budget_db: float | None) -> float:
        tolerance_db = self.rules.tolerance_db(loss.value_db)
        if budget_db is not None and loss.width_db <= tolerance_db:
            settling_db = abs(loss.value_db - budget_db) / SURE_WIDTHS
            return max(settling_db, loss.width_db / _MOST_NARROWING)
        return tolerance_db

    def _variances(
        self, crossings: Mapping[Chain, Crossing], samples: Mapping[Chain, SampleSize]
    ) -> dict[Chain, PerCount]:
        """Return how much of a loss's variance each count of its sample is to blame for, if there are controls."""
        if not crossings or not self.rules.has_controls:
            return {}
        own = self.controls.split_snrs(crossings, samples)
        losses = own - self.reference.split_snrs([samples[chain] for chain in crossings])
        variances = (half_width(losses).T ** 2).tolist()
        return {chain: PerCount(*three) for chain, three in zip(crossings, variances, strict=True)}

    def _widened_by_steps(
        self, results: Mapping[Chain, Loss], crossings: Mapping[Chain, Crossing], blocks: int
    ) -> dict[Chain, Loss]:
        """Return the results of those chains whose curve has a step, or whose reference's has, with wider intervals."""
        if not crossings:
            return {}
        reference = self.reference
        search = StepSearch(self.counter, self.snr_grid, self.rules)
        steps_db = search.find(crossings, blocks, self.ideal.snr_db)
        reference_steps_db = search.find({reference.chain: reference.first_crossing()}, blocks, self.ideal.snr_db)
        reference_db = reference_steps_db.get(reference.chain, 0.0)
        widened = {}
        for chain in crossings:
            own_db = steps_db.get(chain, 0.0)
            if not own_db and not reference_db:
                continue
            loss = results[chain]
            loss = loss._replace(from_ideal=loss.from_ideal.widened(own_db))
            if chain != reference.chain:  # a design against itself stays exactly 0
                from_reference = loss.from_reference.widened(max(own_db, reference_db))
                loss = loss._replace(from_reference=from_reference, status="imprecise")
            widened[chain] = loss
        return widened


def _differences(crossings: Sequence[Crossing], subtracted: Sequence[Crossing]) -> list[Interval]:
    """Return the differences of their SNRs. They are taken replication by replication, so shared errors cancel."""
    own = np.array([crossing.jackknife for crossing in crossings])
    other = np.array([crossing.jackknife for crossing in subtracted])
    paired = own - other
    return list(map(Interval, paired[:, 0].tolist(), half_width(paired).tolist()))
