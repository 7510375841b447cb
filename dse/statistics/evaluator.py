"""Design -> result row, for one load."""

import math
from collections.abc import Sequence
from typing import Self

from dse.receivers.assembly import Assembly, Chain
from dse.receivers.builtin import PAPER
from dse.receivers.design import Design, paper_like
from dse.receivers.results import CurvePoint, Result, bit_rate_bps
from dse.statistics.control import CONTROL_BITS, ControlVariates
from dse.statistics.counter import ErrorCounter
from dse.statistics.ideal import IdealReceiver
from dse.statistics.meter import Meter, Progress
from dse.statistics.preview import AnalyticLosses
from dse.statistics.reference import UnreachableReferenceError
from dse.statistics.refinement import Loss, Refinement
from dse.statistics.sampling import SamplingRules
from dse.statistics.thresholds import SnrGrid

_TRUSTED_GUESS_DB = 3.0  # up to here, and from q = 2, the analytic loss needs no preliminary run


class Evaluator:
    """Measures a receiver's designs against the paper's ideal receiver, on the same blocks.

    Use it in a `with` block, at whose end its sums are saved.
    """

    def __init__(self, assembly: Assembly, counter: ErrorCounter) -> None:
        self.assembly = assembly
        self.counter = counter
        self.scenario = counter.simulator.scenario
        self.users = counter.simulator.users
        self.rules = SamplingRules(counter.layout, self.scenario.precision_db)
        self.snr_grid = SnrGrid(counter.simulator.metric, self.scenario.snr_step_db, fine=self.rules.is_fine)
        ofdm = self.scenario.ofdm
        ideal, widest = (
            assembly.chain_of(
                PAPER,
                Design(q, k, self.scenario.antennas, **{"fft_bits": q, "group": ofdm.group} if ofdm else {}),
                self.users,
            )
            for q, k in ((math.inf, math.inf), CONTROL_BITS)
        )
        self._analytic = AnalyticLosses(ideal, counter, self.snr_grid)
        self.ideal = IdealReceiver(ideal, counter, self.snr_grid, self.rules, self._analytic)
        controls = ControlVariates(widest, self.ideal, counter, self.snr_grid, self.rules)
        self._refinement = Refinement(counter, self.snr_grid, self.rules, self.ideal, controls)
        self._likely: Sequence[Design] = ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.counter.save()

    def evaluate(
        self, designs: Sequence[Design], *, budget_db: float | None = None, progress: Progress | None = None
    ) -> list[Result]:
        """Return one row for each design, in order.

        Args:
            budget_db: A design whose interval straddles this loss gets more samples, up to a limit.
            progress: Called with each further share of the work that is done.
        """
        chains = [self.assembly.chain(design, self.users) for design in designs]
        examples = dict(zip(chains, designs, strict=True))
        if self._likely and not self.counter.has_seen(chains):
            examples |= {self.assembly.chain(design, self.users): design for design in self._likely}
            self._likely = ()
        meter = Meter(examples, self.counter, progress)
        with meter.step(examples, 0.08):
            self.measure_ideal()
        guesses = dict(zip(examples, self.guess(list(examples.values())), strict=True))
        if self.scenario.evaluator == "analytic":
            losses = {chain: Loss(guess, math.inf, 0, "estimate") for chain, guess in guesses.items()}
            meter.finish(examples)
        else:
            losses = self._measure(guesses, budget_db, meter, self._refinement)
        return [self._row(design, losses[chain]) for design, chain in zip(designs, chains, strict=True)]

    def compare(
        self, designs: Sequence[Design], reference: Design, assembly: Assembly, progress: Progress | None = None
    ) -> list[Result]:
        """Return rows whose losses count from the `reference`, paired. Its `assembly` shares this one's modules."""
        chains = [self.assembly.chain(design, self.users) for design in designs]
        base = assembly.chain(reference, self.users)
        label = f"{reference} of receiver '{assembly.receiver.name}' at U = {self.users}"
        meter = Meter(set(chains), self.counter, progress)
        with meter.step(set(chains), 0.1):
            self.measure_ideal()
            (base_db,) = self.guess([reference], assembly)
            guesses = dict(zip(chains, self.guess(designs), strict=True))
        if self.scenario.evaluator == "analytic":
            if base_db > self.scenario.unreachable_db:
                raise UnreachableReferenceError(label)
            losses = {c: Loss(db - base_db, math.inf, 0, "estimate", (db, math.inf)) for c, db in guesses.items()}
            meter.finish(guesses)
        else:
            refinement = self._refinement.against(base, self._improved({base: base_db})[base], label)
            losses = self._measure(guesses, None, meter, refinement)
        return [self._row(design, losses[chain]) for design, chain in zip(designs, chains, strict=True)]

    def anticipate(self, likely: Sequence[Design]) -> None:
        """Expect these designs in small batches, each of which would make the same channel estimates again.

        The first batch that simulates takes them all along. This changes no result.
        """
        self._likely = likely

    def measure_ideal(self) -> tuple[float, float]:
        """Return the ideal receiver's SNR and its half-width, or raise if there is nothing to compare with."""
        return self.ideal.reported_snr_db

    def guess(self, designs: Sequence[Design], assembly: Assembly | None = None) -> list[float]:
        """Return the analytic losses. Outside a preview, the paper's receiver stands in for a user's modules."""

        def modelled(design: Design) -> Chain:
            own = None if self.scenario.ofdm else (assembly or self.assembly).chain(design, self.users)
            if own and (own.has_model or self.scenario.evaluator == "analytic"):
                return own
            return self.assembly.chain_of(PAPER, paper_like(design, self.scenario), self.users)

        return self._analytic(list(map(modelled, designs)))

    def curve(self, design: Design | None) -> list[CurvePoint]:
        """Return the metric at some SNRs around the threshold, from a small sample. None is the ideal receiver."""
        step = self.scenario.snr_step_db
        metric = self.counter.simulator.metric
        name = str(design or "ideal")
        chain = self.assembly.chain(design, self.users) if design else self.ideal.chain
        points = sorted({(chain, round((self.ideal.snr_db + offset) / step)) for offset in range(-6, 7, 2)})
        shares = self.counter.shares(points, 2 * self.counter.layout.preliminary).mean(1)
        return [
            CurvePoint(self.users, name, snr_point * step, self.scenario.metric, metric.shown(share))
            for (_, snr_point), share in zip(points, shares.tolist(), strict=True)
        ]

    def _improved(self, guesses: dict[Chain, float]) -> dict[Chain, float | Loss]:
        doubtful = {chain: guess for chain, guess in guesses.items() if not self._trusts(chain, guess)}
        return guesses | self._refinement.preliminary_run(doubtful)

    def _measure(
        self, guesses: dict[Chain, float], budget_db: float | None, meter: Meter, refinement: Refinement
    ) -> dict[Chain, Loss]:
        with meter.step(guesses, 0.05):
            improved = self._improved(guesses)
        hopeless = {chain: loss for chain, loss in improved.items() if isinstance(loss, Loss)}
        meter.finish(hopeless)
        others = {chain: guess for chain, guess in improved.items() if not isinstance(guess, Loss)}
        return hopeless | refinement.measure(others, budget_db, meter)

    def _trusts(self, chain: Chain, guess_db: float) -> bool:
        return bool(chain.has_model and self.assembly.modules[chain.adc].bits != 1 and guess_db < _TRUSTED_GUESS_DB)

    def _row(self, design: Design, measured: Loss) -> Result:
        loss, width, blocks, status, from_ideal = measured
        extra, extra_width = from_ideal or (loss, width)
        if extra > self.scenario.unreachable_db:
            loss = width = extra = extra_width = math.inf
            status = "estimate" if status == "estimate" else "unreachable"
        ideal, ideal_width = self.measure_ideal()
        power = self.assembly.power(design, self.users)
        return Result(
            self.users,
            *design,
            *power[:3],
            snr_db=ideal + extra,
            loss_db=loss,
            loss_ci_db=width,
            snr_ci_db=ideal_width + extra_width,  # the two errors are correlated, so their half-widths add
            ideal_snr_db=ideal,
            symbols=blocks * self.counter.layout.symbols,
            status=status,
            metric=self.scenario.metric,
            knobs=design.knobs,
            power_parts_w=power.parts_w,
            bit_rate_bps=bit_rate_bps(self.scenario, self.users),
        )
