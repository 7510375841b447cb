"""The CPU's accelerator. Kernels do every built-in stage, and call a user's estimator or equalizer between them.

Designs share all they have in common: an estimate and its L-MMSE matrix depend on B′ and the SNR, the integer
matrix also on k, and the ADC codes on the SNR and q, but on B′ only when the strongest antenna changes. No kernel
mixes the values of two designs, so a count is the same in any company.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from dse.environment.batch import Batch, Pilots
from dse.nn import PooledEqualizer
from dse.nn.pool import WIDTHS
from dse.receivers.assembly import PERFECT
from dse.simulation.kernel_plan import EstimatePlan, Round, plan_rounds
from dse.simulation.kernels.compiling import Array
from dse.simulation.kernels.datapath import Samples, run_jobs
from dse.simulation.kernels.descent import descend
from dse.simulation.kernels.equalizer import Bank, finish_matrices, row_steps
from dse.simulation.kernels.estimator import add_noise, convert_pilots
from dse.simulation.kernels.products import respond
from dse.simulation.kernels.rows import adjoint_rows, empty_rows, from_rows, put_rows
from dse.simulation.kernels.simd import NARROW
from dse.simulation.kernels.solver import solve_lmmse
from dse.simulation.link import Case, Link


class KernelBackend:
    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        self._cases = cases
        self._link = link

    @cached_property
    def _rounds(self) -> list[Round]:
        return plan_rounds(self._cases, self._link, integers=True)

    @cached_property
    def _rounds_in_floats(self) -> list[Round]:
        return plan_rounds(self._cases, self._link, integers=False)

    def sums(self, batch: Batch) -> Tensor:
        front = FrontEnd(batch, self._link)
        metric = self._link.metric
        sent = np.empty((0, 0, 0), np.complex64) if batch.distorted is None else batch.distorted.numpy()
        arrays = (batch.peaks.numpy(), front.watched, batch.levels.numpy(), sent, batch.noise.numpy())
        added = self._link.impairments.noise_variance(0.0, 1.0)
        samples = Samples(front.adjoint, *arrays, metric.qam.levels, metric.qam.spacing, added)
        counts = np.empty((len(self._cases), *batch.watched.shape), np.int64)
        for work in self._rounds:
            sums = np.zeros((len(work.jobs), *batch.watched.shape, metric.statistics), np.float32)
            run_jobs(samples, work.jobs, front.fill_bank(work), sums.reshape(-1, metric.statistics))
            counts[work.job_cases] = metric.count_from_sums(sums, lambda: batch.watched_levels)
        return batch.weighted_sums(torch.from_numpy(counts))

    def matrices(self, pilots: Pilots) -> Tensor:
        realizations, watched = pilots.watched.shape
        antennas = self._link.antennas
        matrices = np.empty((len(self._cases), realizations, watched, antennas), np.complex64)
        for case, rows in self._float_rows(FrontEnd(pilots, self._link)):
            matrices[case] = from_rows(rows, realizations, watched, 0, antennas)
        return torch.from_numpy(matrices)

    def linear_responses(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        front = FrontEnd(pilots, self._link)
        shape = (len(self._cases), *pilots.watched.shape)
        gains = np.empty(shape, np.complex64)
        variances = np.empty(shape, np.float32)
        for case, rows in self._float_rows(front):
            noise = self._cases[case].noise_variance
            gains[case], variances[case] = respond(rows, front.adjoint, front.watched, self._link.heard, noise)
        return torch.from_numpy(gains), torch.from_numpy(variances)

    def _float_rows(self, front: "FrontEnd") -> Iterator[tuple[int, Array]]:
        """Yield each case's index and its matrix."""
        for work in self._rounds_in_floats:
            bank = front.fill_bank(work)
            yield from ((case, bank.rows[slot]) for case, slot in work.slots.items())


class FrontEnd:
    """Takes one batch from its pilots to the equalizers' matrices."""

    def __init__(self, pilots: Pilots, link: Link) -> None:
        self._pilots = pilots
        self._link = link
        self.watched = pilots.watched.contiguous().numpy()
        self._realizations = len(self.watched)
        self._owners = pilots.watched_places.numpy()
        self._matched = empty_rows(self._realizations * link.heard, link.antennas)  # Ĥᴴ
        self._solved = self._empty_matrices(1, self.watched)
        plain = pilots.pilot_channel is pilots.channel and not link.impairments.adds_noise
        self._converts_pilots = plain and link.pilot_symbols == link.heard  # else Torch does

    @cached_property
    def adjoint(self) -> Array:
        return adjoint_rows(self._pilots.channel.numpy())

    @cached_property
    def _pilot_adjoint(self) -> Array:
        pilots = self._pilots
        return self.adjoint if pilots.pilot_channel is pilots.channel else adjoint_rows(pilots.pilot_channel.numpy())

    @cached_property
    def _noise(self) -> Array:
        return adjoint_rows(self._pilots.pilot_noise.numpy())

    @cached_property
    def _spread_channel_and_noise(self) -> tuple[Array, Array]:
        """As the DFT pilots reach the antennas."""
        channel, noise = (torch.fft.fft(part).numpy() for part in (self._pilots.channel, self._pilots.pilot_noise))
        return adjoint_rows(channel), adjoint_rows(noise)

    @cached_property
    def _despread(self) -> Array:
        return (np.fft.fft(np.eye(self._link.heard)) / self._link.heard).astype(np.complex64)

    @cached_property
    def _everyone(self) -> Array:
        """In place of `watched`."""
        return np.tile(np.arange(self._link.heard), (self._realizations, 1))

    def _empty_matrices(self, count: int, users: Array) -> Array:
        rows = empty_rows(count * users.size, self._link.antennas)
        return rows[: count * users.size].reshape(count, users.size, *rows.shape[1:])

    def _empty_bank(self, integer_slots: int, float_slots: int, users: Array) -> Bank:
        slots = (max(1, integer_slots), users.size)
        return Bank(
            np.empty((*slots, 2, -(-self._link.antennas // NARROW) * NARROW // 2), np.int32),
            np.empty((*slots, 2), np.int32),
            np.empty(slots, np.complex64),
            self._empty_matrices(max(1, float_slots), users),
        )

    def fill_bank(self, work: Round) -> Bank:
        bank = self._empty_bank(work.integer_slots, work.float_slots, self.watched)
        for plan in work.estimates:
            window = self._link.window(plan.key.antennas)
            self._estimate(plan, window)
            if plan.recipes:
                self._builtin_matrices(plan, window.start, window.stop, bank)
            if plan.in_torch:
                self._torch_matrices(plan, window, bank)
        return bank

    def _estimate(self, plan: EstimatePlan, window: slice) -> None:
        key = plan.key
        variance = plan.noise_variance
        link = self._link
        matched = self._matched
        first = window.start
        end = window.stop
        error_variance = 0.0 if key.estimator == PERFECT else variance / link.pilot_symbols
        if isinstance(plan.estimator, nn.Module):
            self._put_estimate(plan.estimator(link.least_squares(self._pilots, key, variance), error_variance), first)
            return
        if not key.pilot_adc:
            add_noise(self._pilot_adjoint, self._noise, math.sqrt(error_variance), first, end, matched)
        elif self._converts_pilots and (adc := link.builtin_adc(key.pilot_adc)):
            add_noise(*self._spread_channel_and_noise, math.sqrt(error_variance), first, end, matched)
            steps = adc.step(link.impairments.setting(self._pilots.peaks[:, key.antennas] + variance)).numpy()
            convert_pilots(matched, steps, int(adc.bits), self._despread, first, end)
        else:
            self._put_estimate(link.least_squares(self._pilots, key, variance), first)
        plan.estimator(matched, window, error_variance)

    def _put_estimate(self, estimate: Tensor, first: int) -> None:
        put_rows(estimate.mT.contiguous().numpy(), first, True, self._matched)

    def _builtin_matrices(self, plan: EstimatePlan, first: int, end: int, bank: Bank) -> None:
        users = self._link.heard
        solved, ranks = self._solve(plan, first, end)
        for sweeps, recipes in plan.recipes.items():
            matrices = solved
            steps, bits = row_steps(solved, ranks, first, end, recipes)
            if sweeps:
                matrices = solved[recipes["solve"]]
                rhos = plan.regularizations[recipes["solve"]]
                descend(matrices, self._matched, users, self.watched.shape[1], first, end, rhos, steps, bits, sweeps)
                recipes = recipes.copy()
                recipes["solve"] = np.arange(len(recipes))
            finish_matrices(matrices, steps, bits, self._matched, self._owners, first, end, recipes, bank)

    def _solve(self, plan: EstimatePlan, first: int, end: int) -> tuple[Array, Array]:
        """Return the watched rows of the L-MMSE matrices, and where a pool uses one, the ranks of their bits."""
        users = self._link.heard
        rhos = plan.regularizations
        if len(rhos) > len(self._solved):
            self._solved = self._empty_matrices(len(rhos), self.watched)
        solved = self._solved[: len(rhos)]
        ranks = np.empty((len(rhos), self.watched.size, len(WIDTHS) - 1), np.int64)
        if not plan.pools:
            solve_lmmse(self._matched, users, self.watched, first, end, rhos, solved)
            return solved, ranks
        whole = self._empty_matrices(len(rhos), self._everyone)
        solve_lmmse(self._matched, users, self._everyone, first, end, rhos, whole)
        for index, (pool, trials) in plan.pools.items():
            variances = self._predicted_variances(pool, trials, whole[index : index + 1], rhos[index], first, end)
            ranks[index] = pool.ranks(torch.from_numpy(variances)).flatten(0, 1).numpy()[self._owners]
        return np.take(whole, self._owners, 1, solved, "clip"), ranks

    def _predicted_variances(
        self, pool: PooledEqualizer, trials: Array, target: Array, rho: float, first: int, end: int
    ) -> Array:
        """Stand in for the pool's method of that name."""
        everyone = self._everyone
        share = pool.leakage_share
        bank = self._empty_bank(0, 1, self._everyone)
        steps, bits = row_steps(target, np.empty((0, everyone.size, 0), np.int64), first, end, trials)
        owners = np.arange(everyone.size)
        variances = []
        for one in (slice(index, index + 1) for index in range(len(trials))):
            finish_matrices(target, steps[one], bits[one], self._matched, owners, first, end, trials[one], bank)
            variances.append(respond(bank.rows[0], self._matched, everyone, self._link.heard, float(rho) / share)[1])
        return np.stack(variances, -1) * np.float32(share)

    def _torch_matrices(self, plan: EstimatePlan, window: slice, bank: Bank) -> None:
        matched = from_rows(self._matched, self._realizations, self._link.heard, window.start, window.stop)
        estimate = torch.from_numpy(matched).mH.resolve_conj()
        for slot, equalizer in plan.in_torch.items():
            rows = self._link.watched_matrix(self._pilots, equalizer, estimate, plan.noise_variance)
            put_rows(rows.contiguous().numpy(), window.start, False, bank.rows[slot])
