"""Design -> SNR loss with an error bar, for one load.

Each design takes blocks in stages until its own interval is narrow enough. What it measures next depends
on its own counts alone, so its result is the same whichever designs are evaluated beside it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from dse.evaluation.counter import Counter
from dse.evaluation.crossing import half_width
from dse.evaluation.design import Design
from dse.evaluation.preview import AnalyticLosses
from dse.evaluation.reference import Reference
from dse.evaluation.results import Result, Status, power_model, price
from dse.evaluation.thresholds import Progress, find_thresholds

# Sample limits, in first stages, for deciding on a budget and on an error floor near the target.
_BUDGET_LIMIT, _FLOOR_LIMIT = 128, 4
_TRUSTED_GUESS_DB = 3.0  # up to here, and from q = 2, the analytic loss is good enough to skip the scout


class Evaluator:
    """Measures one receiver's designs against the paper's ideal receiver, on the same blocks."""

    def __init__(
        self, reference: Reference, counter: Counter, guess: AnalyticLosses, *, trust_guess: bool
    ) -> None:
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
        meter = _Meter(distinct, progress)
        if self.scenario.evaluator == "analytic":
            results = {
                design: self._row(design, loss, math.inf, 0, "estimate") for design, loss in guesses.items()
            }
        else:
            results = self._scout(guesses, meter)
            results |= self._measure(
                {d: loss for d, loss in guesses.items() if d not in results}, budget_db, meter
            )
        meter.advance(distinct, 1.0)(1.0)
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

    def _scout(self, losses: dict[Design, float], meter: "_Meter") -> dict[Design, Result]:
        """Improve doubtful guesses in `losses` on a few blocks, and return the designs far from the target."""
        blocks = self.blocks.scout
        doubtful = [
            d
            for d, loss in losses.items()
            if not (self._trust_guess and d.q > 1 and loss < _TRUSTED_GUESS_DB)
        ]
        ideal = self.reference.ideal_threshold(blocks).snr_db if doubtful else None
        if ideal is None:
            return {}
        # A few blocks may be easier or harder than the rest, so the more lenient limit counts.
        top_db = max(self.reference.snr_db[0], ideal[0]) + self.scenario.unreachable_db
        starts, hopeless = {design: ideal[0] + losses[design] for design in doubtful}, {}
        for design, found in find_thresholds(
            self.counter, starts, top_db, blocks, meter.advance(doubtful, 0.1)
        ).items():
            losses[design] = found.best_snr_db - ideal[0]
            if found.snr_db is None and found.floor - found.floor_ci > 1.3 * self.scenario.target_ber:
                hopeless[design] = self._row(design, math.inf, math.inf, blocks, "unreachable")
        meter.advance(hopeless, 1.0)(1.0)
        return hopeless

    def _measure(
        self, losses: dict[Design, float], budget_db: float | None, meter: "_Meter"
    ) -> dict[Design, Result]:
        results: dict[Design, Result] = {}
        widths: dict[Design, dict[int, float]] = defaultdict(dict)
        active = list(losses)
        self.reference.measure_penalties(
            (design.antennas for design in active), meter.by_shares_left(active, 0.4)
        )
        for blocks in self.blocks.stages():
            if not active:
                break
            ideal = self.reference.ideal_on(blocks)
            starts, top_db = (
                {design: ideal[0] + losses[design] for design in active},
                ideal[0] + self.scenario.unreachable_db,
            )
            for design, found in find_thresholds(
                self.counter, starts, top_db, blocks, meter.advance(active, 0.5)
            ).items():
                losses[design] = found.best_snr_db - ideal[0]
                if found.snr_db is None:
                    if found.floor - found.floor_ci > self.scenario.target_ber or self._rules.past(
                        blocks, _FLOOR_LIMIT
                    ):
                        results[design] = self._row(design, math.inf, math.inf, blocks, "unreachable")
                    continue
                loss = found.snr_db - ideal + self.reference.correction(design.antennas, blocks)
                widths[design][blocks] = half_width(loss)
                if status := self._verdict(float(loss[0]), widths[design], budget_db):
                    results[design] = self._row(
                        design, float(loss[0]), widths[design][blocks], blocks, status
                    )
            meter.advance([design for design in active if design in results], 1.0)(1.0)
            active = [design for design in active if design not in results]
        return results

    def _verdict(self, loss: float, widths: dict[int, float], budget_db: float | None) -> Status | None:
        """Return the design's status if it may stop here."""
        blocks, exhausted = max(widths), self._rules.exhausted(widths)
        if (
            widths[blocks] > self._rules.tolerance_db(loss)
            and loss - widths[blocks] <= self.scenario.unreachable_db
        ):
            return "imprecise" if exhausted else None
        straddles = budget_db is not None and abs(loss - budget_db) < widths[blocks]
        return (
            None if straddles and not exhausted and blocks < _BUDGET_LIMIT * self._rules.first_stage else "ok"
        )

    def _row(self, design: Design, loss: float, width: float, blocks: int, status: Status) -> Result:
        if loss > self.scenario.unreachable_db:
            loss, width, status = math.inf, math.inf, "estimate" if status == "estimate" else "unreachable"
        ideal, ideal_width = self.reference.snr_db
        watts, symbols = price(self.power, design, self.users), blocks * self.blocks.symbols
        # The two errors are correlated, so their half-widths add.
        return Result(
            self.users,
            *design,
            *watts,
            ideal + loss,
            loss,
            width,
            ideal_width + width,
            ideal,
            symbols,
            status,
        )


class _Meter:
    """Turns stages, whose number is not known ahead, into steady progress."""

    def __init__(self, designs: Sequence[Design], progress: Progress | None) -> None:
        self._left = dict.fromkeys(designs, 1.0)
        self._progress = progress or (lambda _: None)

    def advance(self, designs: Iterable[Design], share: float) -> Progress:
        """Set aside `share` of what these designs have left, and return a function that reports parts of it."""
        amount = 0.0
        for design in designs:
            amount += share * self._left[design]
            self._left[design] *= 1 - share
        return lambda part: self._progress(amount * part)

    def by_shares_left(self, designs: Sequence[Design], most: float) -> Progress:
        """Return a function for work that only knows which share of its remainder each step was."""

        def report(share: float) -> None:
            nonlocal most
            self.advance(designs, most * share)(1.0)
            most = most * (1 - share) / (1 - most * share)

        return report
