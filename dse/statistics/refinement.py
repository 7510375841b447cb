"""Takes chains from a first guess to a loss whose interval is narrow enough.

What a chain measures next depends on its own sums alone, so its result is the same in any company.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dse.receivers.assembly import Chain
from dse.receivers.results import Status, straddles
from dse.simulation.accelerators import offer_for
from dse.statistics.control import ControlVariates
from dse.statistics.counter import ErrorCounter
from dse.statistics.ideal import IdealReceiver
from dse.statistics.jackknife import half_width
from dse.statistics.meter import Meter
from dse.statistics.sampling import SampleSize, SamplingRules, relative_costs
from dse.statistics.steps import steps_below
from dse.statistics.thresholds import Crossing, Floor, SnrGrid

# Sample limits, in first stages, for deciding on a budget and on an error floor near the target.
_BUDGET_LIMIT, _FLOOR_LIMIT = 20, 3
# Half-widths from a budget that settle its side. Decisions rest on dozens of intervals, of which one in twenty errs.
SURE_WIDTHS = 1.5


class Loss(NamedTuple):
    loss_db: float
    loss_ci_db: float
    blocks: int
    status: Status


@dataclass
class _Open:
    """A chain that needs another look."""

    loss_db: float
    sample: SampleSize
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

    def preliminary_run(self, guesses_db: Mapping[Chain, float]) -> dict[Chain, float | Loss]:
        """Improve doubtful guesses on a few blocks. Chains that stay far from the target get their result."""
        blocks, target = self.counter.layout.preliminary, self.counter.simulator.metric.target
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
        paired = np.array([c.jackknife - ideals[chain].jackknife for chain, c in crossings.items()], ndmin=2)
        widths, verdicts = dict(zip(crossings, half_width(paired).tolist(), strict=False)), {}
        for chain, threshold in found.items():
            due[chain].loss_db = threshold.snr_db - ideals[chain].snr_db
            if isinstance(threshold, Floor):
                verdicts[chain] = self._judge_floor(due[chain], threshold)
            else:
                verdicts[chain] = self._judge(due[chain], widths[chain], budget_db)
        self._enlarge({chain: c for chain, c in crossings.items() if verdicts[chain] is None}, due, budget_db)
        results = {chain: verdict for chain, verdict in verdicts.items() if verdict}
        unknown = {chain: c for chain, c in crossings.items() if chain in results and not self._is_smooth(chain)}
        for chain, reach_db in steps_below(unknown, self.counter, self.snr_grid, self.ideal.snr_db).items():
            width = results[chain].loss_ci_db + reach_db
            results[chain] = results[chain]._replace(loss_ci_db=width, status="imprecise")
        return results

    def _is_smooth(self, chain: Chain) -> bool:
        return all(getattr(self.counter.modules.get(key), "is_smooth", True) for key in chain.keys)

    def _judge_floor(self, state: _Open, floor: Floor) -> Loss | None:
        blocks, rules = state.sample.design, self.rules
        if floor.share - floor.share_ci > self.counter.simulator.metric.target or rules.past(blocks, _FLOOR_LIMIT):
            return Loss(math.inf, math.inf, blocks, "unreachable")
        more = rules.after(blocks)
        shared = rules.stage_from(4 * blocks) if rules.has_controls else more
        state.sample = SampleSize(more, *(max(count, shared) for count in state.sample[1:]))
        state.start_db = None
        return None

    def _judge(self, state: _Open, width: float, budget_db: float | None) -> Loss | None:
        loss, sample, rules = state.loss_db, state.sample, self.rules
        state.history.append((state.effort, width))
        exhausted = rules.exhausted(sample.ideal, state.history)
        if width > rules.tolerance_db(loss) and loss - width <= self.counter.simulator.scenario.unreachable_db:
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
            width, goal = state.history[-1][1], self.rules.tolerance_db(state.loss_db)
            if width <= goal and budget_db is not None:
                goal = max(abs(state.loss_db - budget_db) / SURE_WIDTHS, width / 1.5)
            costs = relative_costs(offer_for(chain, self.counter.modules))
            state.sample, gain = self.rules.enlarged(state.sample, variances, costs, (width / goal) ** 2)
            state.effort *= gain
            state.start_db = self.snr_grid.step_db * (crossing.snr_point + 0.5)

    def _variances(self, crossings: Mapping[Chain, Crossing], due: Mapping[Chain, _Open]) -> Sequence[Sequence[float]]:
        """Return [chain, 3]: how much of its loss's variance each count of its sample is to blame for."""
        if not crossings or not self.rules.has_controls:
            return [()] * len(crossings)
        samples, sides = {chain: due[chain].sample for chain in crossings}, []
        for side in (0, 1):
            points = [(chain, crossing.snr_point + side) for chain, crossing in crossings.items()]
            sides.append(self.controls.split_shares(points, samples))
        snrs = self.snr_grid.between([crossing.snr_point for crossing in crossings.values()], *sides)
        snrs[2] -= [self.ideal.on(sample.ideal).jackknife for sample in samples.values()]
        return (half_width(snrs).T ** 2).tolist()
