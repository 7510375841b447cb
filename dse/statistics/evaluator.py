"""Design -> result row, for one load."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

from dse.receivers.assembly import Assembly
from dse.receivers.builtin import PAPER
from dse.receivers.chain import Chain
from dse.receivers.design import Design, paper_like
from dse.receivers.results import CurvePoint, Result, bit_rate_bps
from dse.scenario.ofdm import FFT_WORD, has_fixed_fft
from dse.statistics.control import CONTROL_BITS, ControlVariates
from dse.statistics.counter import ErrorCounter
from dse.statistics.glance import Glance, Glances
from dse.statistics.ideal import IdealReceiver
from dse.statistics.jackknife import Interval
from dse.statistics.meter import Meter, Progress
from dse.statistics.preview import AnalyticLosses
from dse.statistics.reference import IdealReference, UnreachableReferenceError
from dse.statistics.refinement import UNBOUNDED, Guesses, Loss, Refinement
from dse.statistics.sampling import SamplingRules
from dse.statistics.thresholds import SnrGrid

_TRUSTED_GUESS_DB = 3.0  # up to here, and from q = 2, the analytic loss needs no preliminary run
_CURVE_OFFSETS_DB = range(-6, 7, 2)  # from the ideal receiver's SNR


def _estimate(loss_db: float, reference_db: float = 0.0) -> Loss:
    """Return the result for an analytic loss. Both losses count from the ideal receiver."""
    from_reference = Interval(loss_db - reference_db, math.inf)
    return Loss(from_reference, Interval(loss_db, math.inf), blocks=0, status="estimate")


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

        ideal_chain = self._papers_chain(math.inf, math.inf)
        self._analytic = AnalyticLosses(ideal_chain, counter, self.snr_grid)
        self.ideal = IdealReceiver(ideal_chain, counter, self.snr_grid, self.rules, self._analytic)

        widest_chain = self._papers_chain(*CONTROL_BITS)
        controls = ControlVariates(widest_chain, self.ideal, counter, self.snr_grid, self.rules)
        reference = IdealReference(self.ideal, self.rules)
        self._refinement = Refinement(counter, self.snr_grid, self.rules, self.ideal, controls, reference)
        self._glances = Glances(counter, self.snr_grid, self.ideal)
        self._likely: Sequence[Design] = ()

    def _papers_chain(self, q: float, k: float) -> Chain:
        """Return the paper's receiver on all antennas. With OFDM, it has q bits behind an exact FFT."""
        ofdm = self.scenario.ofdm
        knobs = {"fft_bits": q, "group": ofdm.group} if ofdm else {}
        if has_fixed_fft(self.scenario):
            knobs[FFT_WORD] = math.inf
        return self.assembly.chain_of(PAPER, Design(q, k, self.scenario.antennas, **knobs), self.users)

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
        chains = self._chains(designs)
        design_of = dict(zip(chains, designs, strict=True))  # designs with equal chains are measured once
        if self._likely and not self.counter.has_seen(chains):
            design_of.update(zip(self._chains(self._likely), self._likely, strict=True))
            self._likely = ()
        meter = Meter(design_of, self.counter, progress)
        with meter.step(design_of, 0.08):
            self.measure_ideal()
        guesses_db = dict(zip(design_of, self.guess(list(design_of.values())), strict=True))
        if self.scenario.evaluator == "analytic":
            losses = {chain: _estimate(guess_db) for chain, guess_db in guesses_db.items()}
            meter.finish(losses)
        else:
            losses = self._measure(guesses_db, budget_db, meter, self._refinement)
        return [self._row(design, losses[chain]) for design, chain in zip(designs, chains, strict=True)]

    def compare(
        self, designs: Sequence[Design], reference: Design, assembly: Assembly, progress: Progress | None = None
    ) -> list[Result]:
        """Return rows whose losses count from the `reference`, paired. Its `assembly` shares this one's modules."""
        chains = self._chains(designs)
        reference_chain = assembly.chain(reference, self.users)
        label = f"{reference} of receiver '{assembly.receiver.name}' at U = {self.users}"
        distinct = set(chains)
        meter = Meter(distinct, self.counter, progress)
        with meter.step(distinct, 0.1):
            self.measure_ideal()
            (reference_db,) = self.guess([reference], assembly)
            guesses_db = dict(zip(chains, self.guess(designs), strict=True))
        if self.scenario.evaluator == "analytic":
            if reference_db > self.scenario.unreachable_db:
                raise UnreachableReferenceError(label)
            losses = {chain: _estimate(guess_db, reference_db) for chain, guess_db in guesses_db.items()}
            meter.finish(losses)
        else:
            refinement = self._refinement_against(reference_chain, reference_db, label)
            losses = self._measure(guesses_db, None, meter, refinement)
        return [self._row(design, losses[chain]) for design, chain in zip(designs, chains, strict=True)]

    @property
    def glance_sizes(self) -> list[int]:
        """The rising numbers of blocks that `glance` takes. The analytic evaluator has none."""
        return [] if self.scenario.evaluator == "analytic" else self._glances.sizes

    def glance(self, designs: Sequence[Design], blocks: int, progress: Progress | None = None) -> dict[Design, Glance]:
        """Return rough losses. Left out are designs so far from the target that `evaluate` would stop there too."""
        chains = self._chains(designs)
        with Meter([blocks], self.counter, progress).step([blocks], 1.0):
            guesses = self._improved(dict(zip(chains, self.guess(designs), strict=True)))
            glances = self._glances.at(guesses.losses_db, blocks)
        return {design: glances[chain] for design, chain in zip(designs, chains, strict=True) if chain in glances}

    def rough_losses(self, designs: Sequence[Design]) -> list[float]:
        """Return the losses on the fewest blocks that `glance` takes, or inf."""
        if not self.glance_sizes:
            return self.guess(designs)
        glances = self.glance(designs, self.glance_sizes[0])
        return [glances[design].loss_db if design in glances else math.inf for design in designs]

    def pruned_row(self, design: Design, loss: Interval, blocks: int) -> Result:
        """Return the row of a design that was given up after so many blocks."""
        return self._row_as_it_is(design, Loss(loss, loss, blocks, "pruned"))

    def anticipate(self, likely: Sequence[Design]) -> None:
        """Expect these designs in small batches, each of which would make the same channel estimates again.

        The first batch that simulates takes them all along. This changes no result.
        """
        self._likely = likely

    def measure_ideal(self) -> Interval:
        """Return the ideal receiver's SNR and its half-width, or raise if there is nothing to compare with."""
        return self.ideal.reported_snr

    def guess(self, designs: Sequence[Design], assembly: Assembly | None = None) -> list[float]:
        """Return the analytic losses of designs of `assembly`, by default this evaluator's."""
        assembly = assembly or self.assembly
        return self._analytic([self._modelled_chain(design, assembly) for design in designs])

    def curve(self, design: Design | None) -> list[CurvePoint]:
        """Return the metric at some SNRs around the threshold, from a small sample. None is the ideal receiver."""
        step_db = self.scenario.snr_step_db
        metric = self.counter.simulator.metric
        name = str(design or "ideal")
        chain = self.assembly.chain(design, self.users) if design else self.ideal.chain
        snr_points = sorted({round((self.ideal.snr_db + offset_db) / step_db) for offset_db in _CURVE_OFFSETS_DB})
        points = [(chain, snr_point) for snr_point in snr_points]
        shares = self.counter.shares(points, 2 * self.counter.layout.preliminary).mean(1)
        return [
            CurvePoint(self.users, name, snr_point * step_db, self.scenario.metric, metric.shown(share))
            for snr_point, share in zip(snr_points, shares.tolist(), strict=True)
        ]

    def _chains(self, designs: Sequence[Design]) -> list[Chain]:
        return [self.assembly.chain(design, self.users) for design in designs]

    def _modelled_chain(self, design: Design, assembly: Assembly) -> Chain:
        """Return the chain to guess a design's loss by. Outside a preview, the paper's stands in for a user's."""
        if not self.scenario.ofdm:
            chain = assembly.chain(design, self.users)
            if chain.has_model or self.scenario.evaluator == "analytic":
                return chain
        return self.assembly.chain_of(PAPER, paper_like(design, self.scenario), self.users)

    def _refinement_against(self, chain: Chain, guess_db: float, label: str) -> Refinement:
        guesses = self._improved({chain: guess_db})
        if guesses.hopeless:
            raise UnreachableReferenceError(label)
        return self._refinement.against(chain, guesses.losses_db[chain], label)

    def _measure(
        self, guesses_db: Mapping[Chain, float], budget_db: float | None, meter: Meter, refinement: Refinement
    ) -> dict[Chain, Loss]:
        with meter.step(guesses_db, 0.05):
            guesses = self._improved(guesses_db)
        meter.finish(guesses.hopeless)
        return guesses.hopeless | refinement.measure(guesses.losses_db, budget_db, meter)

    def _improved(self, guesses_db: Mapping[Chain, float]) -> Guesses:
        doubtful = [chain for chain, guess_db in guesses_db.items() if not self._trusts(chain, guess_db)]
        return self._refinement.preliminary_run(guesses_db, doubtful)

    def _trusts(self, chain: Chain, guess_db: float) -> bool:
        return bool(chain.has_model and self.assembly.modules[chain.adc].bits != 1 and guess_db < _TRUSTED_GUESS_DB)

    def _row(self, design: Design, loss: Loss) -> Result:
        if loss.from_ideal.value_db > self.scenario.unreachable_db:
            loss = loss._replace(from_reference=UNBOUNDED, from_ideal=UNBOUNDED)
            if loss.status != "estimate":
                loss = loss._replace(status="unreachable")
        return self._row_as_it_is(design, loss)

    def _row_as_it_is(self, design: Design, loss: Loss) -> Result:
        ideal = self.measure_ideal()
        power = self.assembly.power(design, self.users)
        return Result(
            users=self.users,
            q=design.q,
            k=design.k,
            antennas=design.antennas,
            power_w=power.total_w,
            adc_power_w=power.adc_w,
            eq_power_w=power.equalizer_w,
            snr_db=ideal.value_db + loss.from_ideal.value_db,
            loss_db=loss.from_reference.value_db,
            loss_ci_db=loss.from_reference.width_db,
            snr_ci_db=ideal.width_db + loss.from_ideal.width_db,  # the errors are correlated, so their half-widths add
            ideal_snr_db=ideal.value_db,
            symbols=loss.blocks * self.counter.layout.symbols,
            status=loss.status,
            metric=self.scenario.metric,
            knobs=design.knobs,
            power_parts_w=power.parts_w,
            bit_rate_bps=bit_rate_bps(self.scenario, self.users),
        )
