"""Takes chains from a first guess to a loss whose interval is narrow enough.

What a chain measures next depends on its own sums alone, so its result is the same in any company.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dse.receivers.assembly import Chain
from dse.receivers.results import Status, straddles
from dse.simulation.accelerators import offer_for
from dse.statistics.control import ControlVariates
from dse.statistics.counter import ErrorCounter
from dse.statistics.ideal import IdealReceiver
from dse.statistics.jackknife import Jackknife, half_width
from dse.statistics.meter import Meter
from dse.statistics.reference import Reference, UnreachableReferenceError
from dse.statistics.sampling import SampleSize, SamplingRules, relative_costs
from dse.statistics.steps import StepSearch
from dse.statistics.thresholds import Crossing, Floor, SnrGrid

# Sample limits, in first stages, for deciding on a budget and on an error floor near the target.
_BUDGET_LIMIT = 20
_FLOOR_LIMIT = 3
# Half-widths from a budget that settle its side. Decisions rest on dozens of intervals, of which one in twenty errs.
SURE_WIDTHS = 1.5


class Loss(NamedTuple):
    loss_db: float
    loss_ci_db: float
    blocks: int
    status: Status
    from_ideal: tuple[float, float] | None = None  # the loss and its half-width, if the above count from a `Reference`


@dataclass
class _Open:
    """A chain that needs another look."""

    loss_db: float  # from the ideal receiver
    sample: SampleSize
    wanted_db: float = math.nan  # the same, or from the `Reference` if there is one
    start_db: float | None = None  # midway between the last look's SNR points, since others lack all blocks
    effort: float = 1.0  # the factor by which the variance should have fallen since the first look
    history: list[tuple[float, float]] = field(default_factory=list)  # effort and half-width at each look


@dataclass(frozen=True)
class Refinement:
    counter: ErrorCounter
    snr_grid: SnrGrid
    rules: SamplingRules
    ideal: IdealReceiver
    controls: ControlVariates
    reference: Reference | None = None

    def against(self, chain: Chain, guess: float | Loss, label: str) -> "Refinement":
        """Return it with losses that count from that chain, and with the precision applied to those."""
        if isinstance(guess, Loss):
            raise UnreachableReferenceError(label)
        ideal_db = self.ideal.snr_db
        limit_db = self.counter.simulator.scenario.unreachable_db
        reference = Reference(chain, label, ideal_db + guess, ideal_db + limit_db, self.controls, self.snr_grid)
        return replace(self, reference=reference)

    def preliminary_run(self, guesses_db: Mapping[Chain, float]) -> dict[Chain, float | Loss]:
        """Improve doubtful guesses on a few blocks. Chains that stay far from the target get their result."""
        blocks = self.counter.layout.preliminary
        target = self.counter.simulator.metric.target
        ideal = self.ideal.threshold(blocks) if guesses_db else None
        if not isinstance(ideal, Crossing):
            return dict(guesses_db)
        starts = {chain: ideal.snr_db + loss for chain, loss in guesses_db.items()}
        found = self.snr_grid.find(partial(self.counter.shares, blocks=blocks), starts, self._top_db(ideal))
        return {
            chain: Loss(math.inf, math.inf, blocks, "unreachable")
            if isinstance(threshold, Floor) and threshold.share - threshold.share_ci > min(1.3 * target, target + 0.02)
            else threshold.snr_db - ideal.snr_db
            for chain, threshold in found.items()
        }

    def measure(self, guesses_db: Mapping[Chain, float], budget_db: float | None, meter: Meter) -> dict[Chain, Loss]:
        """Look at the chains with the fewest blocks, until all have stopped."""
        with meter.step(guesses_db, 0.02):
            self.controls.place(guesses_db)
        pending = {chain: _Open(loss, self.controls.first_sample(chain)) for chain, loss in guesses_db.items()}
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
        return max(self.ideal.snr_db, ideal.snr_db) + self.counter.simulator.scenario.unreachable_db

    def _look(self, due: Mapping[Chain, _Open], blocks: int, budget_db: float | None) -> dict[Chain, Loss]:
        """Return the results of the chains that may stop, and give the others a larger sample."""
        samples = {chain: state.sample for chain, state in due.items()}
        ideals = {chain: self.ideal.on(sample.ideal) for chain, sample in samples.items()}
        starts = {
            chain: ideals[chain].snr_db + state.loss_db if state.start_db is None else state.start_db
            for chain, state in due.items()
        }
        source = partial(self.controls.shares, samples=samples)
        found = self.snr_grid.find(source, starts, self._top_db(self.ideal.on(blocks)))
        crossings = {chain: crossing for chain in due if isinstance(crossing := found[chain], Crossing)}
        bases = self._bases(crossings, samples) if self.reference else ideals
        widths = _paired_widths(crossings, bases)
        verdicts = {}
        for chain, threshold in found.items():
            due[chain].loss_db = threshold.snr_db - ideals[chain].snr_db
            if isinstance(threshold, Floor):
                verdicts[chain] = self._judge_floor(due[chain], threshold)
            else:
                due[chain].wanted_db = threshold.snr_db - bases[chain].snr_db
                verdicts[chain] = self._judge(due[chain], widths[chain], budget_db)
        self._enlarge({chain: c for chain, c in crossings.items() if verdicts[chain] is None}, due, budget_db)
        results = {chain: verdict for chain, verdict in verdicts.items() if verdict}
        ended = {chain: crossing for chain, crossing in crossings.items() if chain in results}
        steps = self._steps(ended, blocks)
        for chain, width in _paired_widths(ended, ideals).items() if self.reference else ():
            results[chain] = results[chain]._replace(from_ideal=(due[chain].loss_db, width + steps.get(chain, 0)))
        for chain, reach_db in self._with_references_step(steps, ended, blocks).items():
            width = results[chain].loss_ci_db + reach_db
            results[chain] = results[chain]._replace(loss_ci_db=width, status="imprecise")
        return results

    def _bases(self, crossings: Mapping[Chain, Crossing], samples: Mapping[Chain, SampleSize]) -> dict[Chain, Crossing]:
        reference = self.reference
        assert reference
        return {
            chain: c if chain == reference.chain else reference.on(samples[chain]) for chain, c in crossings.items()
        }

    def _steps(self, crossings: Mapping[Chain, Crossing], blocks: int) -> dict[Chain, float]:
        return StepSearch(self.counter, self.snr_grid, self.rules).find(crossings, blocks, self.ideal.snr_db)

    def _with_references_step(
        self, steps: dict[Chain, float], chains: Iterable[Chain], blocks: int
    ) -> dict[Chain, float]:
        if (reference := self.reference) is None:
            return steps
        theirs = self._steps({reference.chain: reference.first}, blocks).get(reference.chain, 0)
        return {c: reach for c in chains if c != reference.chain and (reach := max(steps.get(c, 0), theirs))}

    def _judge_floor(self, state: _Open, floor: Floor) -> Loss | None:
        blocks = state.sample.design
        rules = self.rules
        if floor.share - floor.share_ci > self.counter.simulator.metric.target or rules.past(blocks, _FLOOR_LIMIT):
            return Loss(math.inf, math.inf, blocks, "unreachable")
        more = rules.after(blocks)
        shared = rules.stage_from(4 * blocks) if rules.has_controls else more
        state.sample = SampleSize(more, *(max(count, shared) for count in state.sample[1:]))
        state.start_db = None
        return None

    def _judge(self, state: _Open, width: float, budget_db: float | None) -> Loss | None:
        loss = state.wanted_db
        sample = state.sample
        rules = self.rules
        state.history.append((state.effort, width))
        exhausted = rules.exhausted(sample.ideal, state.history)
        may_reach = state.loss_db - width <= self.counter.simulator.scenario.unreachable_db
        if width > rules.tolerance_db(loss) and may_reach:
            return Loss(loss, width, sample.design, "imprecise") if exhausted else None
        undecided = budget_db is not None and straddles(loss, SURE_WIDTHS * width, budget_db)
        limit = _BUDGET_LIMIT * rules.first.control
        tried = sample.control >= limit or (sample.ideal >= limit and 2 * width <= rules.tolerance_db(loss))
        if undecided and not exhausted and not tried:
            return None
        return Loss(loss, width, sample.design, "ok")

    def _enlarge(self, crossings: dict[Chain, Crossing], due: Mapping[Chain, _Open], budget_db: float | None) -> None:
        for (chain, crossing), variances in zip(crossings.items(), self._variances(crossings, due), strict=True):
            state = due[chain]
            width = state.history[-1][1]
            goal = self.rules.tolerance_db(state.wanted_db)
            if width <= goal and budget_db is not None:
                goal = max(abs(state.wanted_db - budget_db) / SURE_WIDTHS, width / 1.5)
            costs = relative_costs(offer_for(chain, self.counter.modules))
            state.sample, gain = self.rules.enlarged(state.sample, variances, costs, (width / goal) ** 2)
            state.effort *= gain
            state.start_db = self.snr_grid.step_db * (crossing.snr_point + 0.5)

    def _variances(self, crossings: Mapping[Chain, Crossing], due: Mapping[Chain, _Open]) -> Sequence[Sequence[float]]:
        """Return [chain, 3]: how much of its loss's variance each count of its sample is to blame for."""
        if not crossings or not self.rules.has_controls:
            return [()] * len(crossings)
        samples = {chain: due[chain].sample for chain in crossings}
        snrs = self._split(crossings, samples)
        if reference := self.reference:
            theirs = [self._split({reference.chain: reference.on(s)}, {reference.chain: s}) for s in samples.values()]
            snrs -= np.concatenate(theirs, 1)
        else:
            snrs[2] -= [self.ideal.on(sample.ideal).jackknife for sample in samples.values()]
        return (half_width(snrs).T ** 2).tolist()

    def _split(self, crossings: Mapping[Chain, Crossing], samples: Mapping[Chain, SampleSize]) -> Jackknife:
        """Return the SNRs [3, chain, 1 + replication], each with only the spread from one count of its sample."""
        lower, upper = (
            self.controls.split_shares([(chain, c.snr_point + side) for chain, c in crossings.items()], samples)
            for side in (0, 1)
        )
        return self.snr_grid.between([crossing.snr_point for crossing in crossings.values()], lower, upper)


def _paired_widths(crossings: Mapping[Chain, Crossing], bases: Mapping[Chain, Crossing]) -> dict[Chain, float]:
    """Return the half-widths of the differences, which are taken replication by replication."""
    paired = np.array([c.jackknife - bases[chain].jackknife for chain, c in crossings.items()], ndmin=2)
    return dict(zip(crossings, half_width(paired).tolist(), strict=False))
