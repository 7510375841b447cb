"""Design -> SNR loss with an error bar, for one load.

Each design takes blocks in stages until its own interval is narrow enough. What it measures next depends
on its own counts alone, so its result is the same whichever designs are evaluated beside it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dse.measurement.control import MIN_GROUPS, Counts, controlled
from dse.measurement.counter import Counter
from dse.measurement.crossing import half_width
from dse.measurement.meter import Meter, Progress
from dse.measurement.preview import AnalyticLosses
from dse.measurement.reference import CONTROL_BITS, Reference
from dse.measurement.results import Result, Status, power_model, price
from dse.measurement.thresholds import ThresholdFinder
from dse.receivers.design import Design, Probe

# Sample limits, in first stages, for deciding on a budget and on an error floor near the target.
_BUDGET_LIMIT, _FLOOR_LIMIT = 20, 3
_TRUSTED_GUESS_DB = 3.0  # up to here, and from q = 2, the analytic loss is good enough to skip the scout
_OWN_SHARE = 0.55  # of a half-width: below it, more blocks for the control are the cheaper way to narrow it


@dataclass
class _State:
    loss_db: float
    control_blocks: int = 0  # also the ideal receiver's
    widths: dict[int, float] = field(default_factory=dict)  # the latest at each `control_blocks`


class Evaluator:
    """Measures one receiver's designs against the paper's ideal receiver, on the same blocks."""

    def __init__(self, reference: Reference, counter: Counter, guess: AnalyticLosses, *, trust_guess: bool) -> None:
        self.reference, self.counter, self.guess = reference, counter, guess
        self.blocks, self.scenario, self.users = reference.blocks, reference.scenario, reference.blocks.users
        self.power = power_model(self.scenario.power)
        self._rules, self._trust_guess = reference.rules, trust_guess

    def evaluate(
        self, designs: Sequence[Design], *, budget_db: float | None = None, progress: Progress | None = None
    ) -> list[Result]:
        """Return one row for each design, in order.

        Args:
            budget_db: A design whose interval straddles this loss gets more samples, up to a limit.
            progress: Called with the work done since its last call, in designs.
        """
        self.reference.snr_db  # noqa: B018  # raises before any long work if there is nothing to compare with
        distinct = list(dict.fromkeys(designs))
        guesses = dict(zip(distinct, self.guess(distinct), strict=True))
        meter = Meter(distinct, progress)
        if self.scenario.evaluator == "analytic":
            results = {design: self._row(design, loss, math.inf, 0, "estimate") for design, loss in guesses.items()}
        else:
            results = self._scout(guesses, meter)
            results |= self._measure({d: loss for d, loss in guesses.items() if d not in results}, budget_db, meter)
        meter.finish(distinct)
        return [results[design] for design in designs]

    def ber_curve(self, design: Design | None, *, simulate: bool = True) -> tuple[list[float], list[float]]:
        """Return SNRs in dB and the BER at each, from a small sample. None stands for the ideal receiver."""
        step, blocks = self.scenario.snr_step_db, 2 * self.blocks.scout
        counter = self.counter if design else self.reference.counter
        nodes = [round((self.reference.snr_db[0] + offset) / step) for offset in range(-6, 7, 2)]
        probes = [(design or self.reference.ideal, node) for node in nodes]
        if not simulate and not all(counter.has(probe, blocks) for probe in probes):
            return [], []
        rates = counter.errors(probes, blocks).sum(1) / (blocks * self.blocks.bits)
        return [node * step for node in nodes], rates.tolist()

    def prepare(self, antennas: Sequence[int], progress: Progress | None = None) -> None:
        """Simulate the controls for many B′ in shared passes. This changes no result, only who waits."""
        if self.scenario.evaluator != "analytic":
            shared = Evaluator(self.reference, self.reference.counter, self.reference.guess, trust_guess=True)
            shared.evaluate([Design(*CONTROL_BITS, count) for count in antennas], progress=progress)
            if self.blocks.groups >= MIN_GROUPS:
                self.reference.level_controls(antennas)

    def _scout(self, losses: dict[Design, float], meter: Meter) -> dict[Design, Result]:
        """Improve doubtful guesses in `losses` on a few blocks, and return the designs far from the target."""
        blocks = self.blocks.scout
        doubtful = [d for d, loss in losses.items() if not (self._trust_guess and d.q > 1 and loss < _TRUSTED_GUESS_DB)]
        ideal = self.reference.ideal_threshold(blocks).snr_db if doubtful else None
        if ideal is None:
            return {}
        starts, hopeless = {design: ideal[0] + losses[design] for design in doubtful}, {}
        errors = partial(self.counter.errors, blocks=blocks)
        for design, found in ThresholdFinder(self.blocks, blocks).find(errors, starts, self._top_db(ideal[0])).items():
            losses[design] = found.best_snr_db - ideal[0]
            if found.snr_db is None and found.floor - found.floor_ci > 1.3 * self.scenario.target_ber:
                hopeless[design] = self._row(design, math.inf, math.inf, blocks, "unreachable")
        meter.finish(hopeless)
        return hopeless

    def _top_db(self, ideal_db: float) -> float:
        """A few blocks may be easier or harder than the rest, so the more lenient limit counts."""
        return max(self.reference.snr_db[0], ideal_db) + self.scenario.unreachable_db

    def _measure(self, losses: dict[Design, float], budget_db: float | None, meter: Meter) -> dict[Design, Result]:
        states = {design: _State(loss) for design, loss in losses.items()}
        results: dict[Design, Result] = {}
        for blocks in self.blocks.stages():
            active = {design: state for design, state in states.items() if design not in results}
            if not active:
                break
            for state in active.values():
                state.control_blocks = max(state.control_blocks, blocks)
            progress, likely = meter.advance(active, 0.2), {design.antennas for design in active}
            while active:  # these designs keep their blocks, while their controls take more
                finished, active = self._look(active, blocks, likely, budget_db, progress)
                results |= finished
                meter.finish(finished)
                progress = meter.advance(active, 0.1)
        return results

    def _look(
        self, states: dict[Design, _State], blocks: int, likely: set[int], budget_db: float | None, progress: Progress
    ) -> tuple[dict[Design, Result], dict[Design, _State]]:
        """Return the designs that may stop, and those whose control should take more blocks."""
        first_round = iter([progress])

        def errors(probes: Sequence[Probe], exact_control: bool = False) -> Counts:
            own = self.counter.errors(probes, blocks, next(first_round, None))
            if self.blocks.groups < MIN_GROUPS:
                return own
            controls = [self.reference.control_for(probe) for probe in probes]
            more = [states[design].control_blocks for design, _ in probes]
            expected = self.reference.control_errors(controls, more, likely) * (blocks / np.array(more)[:, None])
            expected = expected.mean(1, keepdims=True) if exact_control else expected
            return controlled(own, self.reference.control_errors(controls, [blocks] * len(probes), likely), expected)

        ideals = {design: self.reference.ideal_on(state.control_blocks) for design, state in states.items()}
        starts = {design: ideals[design][0] + state.loss_db for design, state in states.items()}
        finder = ThresholdFinder(self.blocks, blocks)
        found = finder.find(errors, starts, self._top_db(self.reference.ideal_on(blocks)[0]))
        nodes = {design: threshold.node for design, threshold in found.items() if threshold.snr_db is not None}
        own_part = finder.between_nodes(partial(errors, exact_control=True), nodes)

        finished, waiting = {}, {}
        for design, threshold in found.items():
            state = states[design]
            state.loss_db = float(threshold.best_snr_db - ideals[design][0])
            if threshold.snr_db is None:
                if threshold.floor - threshold.floor_ci > self.scenario.target_ber or self._rules.past(
                    blocks, _FLOOR_LIMIT
                ):
                    finished[design] = self._row(design, math.inf, math.inf, blocks, "unreachable")
                elif self.blocks.groups >= MIN_GROUPS:
                    state.control_blocks = max(state.control_blocks, self._rules.stage_above(4 * blocks))
                continue
            width = state.widths[state.control_blocks] = half_width(threshold.snr_db - ideals[design])
            if status := self._verdict(state, budget_db):
                finished[design] = self._row(design, state.loss_db, width, blocks, status)
            elif self.blocks.groups >= MIN_GROUPS and half_width(own_part[design]) < _OWN_SHARE * width:
                shortfall = min(4.0, 0.5 * (width / self._rules.tolerance_db(state.loss_db)) ** 2)
                state.control_blocks = self._rules.stage_above(max(1.0, shortfall) * state.control_blocks)
                waiting[design] = state
        return finished, waiting

    def _verdict(self, state: _State, budget_db: float | None) -> Status | None:
        """Return the design's status if it may stop here."""
        loss, width, exhausted = (
            state.loss_db,
            state.widths[state.control_blocks],
            self._rules.exhausted(state.widths),
        )
        if width > self._rules.tolerance_db(loss) and loss - width <= self.scenario.unreachable_db:
            return "imprecise" if exhausted else None
        straddles = budget_db is not None and abs(loss - budget_db) < width
        return (
            None
            if straddles and not exhausted and state.control_blocks < _BUDGET_LIMIT * self._rules.first_stage
            else "ok"
        )

    def _row(self, design: Design, loss: float, width: float, blocks: int, status: Status) -> Result:
        if loss > self.scenario.unreachable_db:
            loss, width, status = math.inf, math.inf, "estimate" if status == "estimate" else "unreachable"
        ideal, ideal_width = self.reference.reported_snr_db
        watts, symbols = price(self.power, design, self.users), blocks * self.blocks.symbols
        # The two errors are correlated, so their half-widths add.
        return Result(
            self.users, *design, *watts, ideal + loss, loss, width, ideal_width + width, ideal, symbols, status
        )
