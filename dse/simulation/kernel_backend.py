"""The CPU's accelerator. Kernels do every built-in stage, and call a user's estimator or equalizer between them.

Designs share all they have in common: an estimate and its L-MMSE matrix depend on B′ and the SNR, the integer
matrix also on k, and the ADC codes on the SNR and q, but on B′ only when the strongest antenna changes. No kernel
mixes the values of two designs, so a count is the same in any company.

Shapes have R realizations, U UEs that are heard, S of them watched, and B antennas. "Rows" are the layout of
`kernels/rows.py`.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dse.environment.batch import Batch, Pilots
from dse.nn import ADC
from dse.nn.pool import WIDTHS
from dse.receivers.chain import PERFECT
from dse.simulation.kernel_plan import EstimatePlan, Pool, Round, plan_rounds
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
from dse.simulation.metrics import Response


class KernelBackend:
    """An `Accelerator`: a plan for some cases, which runs on any batch."""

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
        """Return the metric's weighted counts [case, block]."""
        metric = self._link.metric
        front = FrontEnd(batch, self._link)
        samples = self._samples(batch, front)
        counts = np.empty((len(self._cases), *batch.watched.shape), np.int64)
        for work in self._rounds:
            bank = front.fill_bank(work)
            sums = np.zeros((len(work.jobs), *batch.watched.shape, metric.statistics), np.float32)
            run_jobs(samples, work.jobs, bank, sums.reshape(-1, metric.statistics))
            counts[work.job_cases] = metric.count_from_sums(sums, lambda: batch.watched_levels)
        return batch.weighted_sums(torch.from_numpy(counts))

    def matrices(self, pilots: Pilots) -> Tensor:
        """Return the equalizers' rows [case, R, S, B], with zeros on inactive antennas."""
        realizations, watched = pilots.watched.shape
        antennas = self._link.antennas
        front = FrontEnd(pilots, self._link)
        matrices = np.empty((len(self._cases), realizations, watched, antennas), np.complex64)
        for index, rows in self._float_matrices(front):
            matrices[index] = from_rows(rows, realizations, watched, 0, antennas)
        return torch.from_numpy(matrices)

    def linear_responses(self, pilots: Pilots) -> Response:
        """Return each row's gain and the variance of all else [case, R, S], were the data not quantized."""
        front = FrontEnd(pilots, self._link)
        shape = (len(self._cases), *pilots.watched.shape)
        gains = np.empty(shape, np.complex64)
        variances = np.empty(shape, np.float32)
        for index, rows in self._float_matrices(front):
            noise_variance = self._cases[index].noise_variance
            gain, variance = respond(rows, front.adjoint, front.watched, self._link.heard, noise_variance)
            gains[index] = gain
            variances[index] = variance
        return Response(torch.from_numpy(gains), torch.from_numpy(variances))

    def _samples(self, batch: Batch, front: "FrontEnd") -> Samples:
        """Return the batch as the datapath reads it."""
        qam = self._link.metric.qam
        undistorted = np.empty((0, 0, 0), np.complex64)
        return Samples(
            adjoint=front.adjoint,
            peaks=batch.peaks.numpy(),
            watched=front.watched,
            levels=batch.levels.numpy(),
            distorted=undistorted if batch.distorted is None else batch.distorted.numpy(),
            noise=batch.noise.numpy(),
            level_count=qam.levels,
            spacing=qam.spacing,
            added_noise=self._link.impairments.noise_variance(0.0, 1.0),
        )

    def _float_matrices(self, front: "FrontEnd") -> Iterator[tuple[int, Array]]:
        """Yield each case's index and the rows of its matrix."""
        for work in self._rounds_in_floats:
            bank = front.fill_bank(work)
            for index, slot in work.slots.items():
                yield index, bank.rows[slot]


class _PilotRows(NamedTuple):
    """The two parts of what the pilots bring, as conjugate rows. Each SNR is a weighted sum of them."""

    signal: Array
    noise: Array


class _Solved(NamedTuple):
    """The watched rows of one estimate's L-MMSE matrices."""

    matrices: Array  # [solve, rows]
    ranks: Array  # [solve, row, bit], written only where a pool gives out the bits


class FrontEnd:
    """Takes one batch from its pilots to the equalizers' matrices.

    It holds one channel estimate at a time, and makes all matrices from that before it goes on to the next.
    """

    def __init__(self, pilots: Pilots, link: Link) -> None:
        self._pilots = pilots
        self._link = link
        self.watched = pilots.watched.contiguous().numpy()  # [R, S]
        self._realizations = len(self.watched)
        self._owners = pilots.watched_places.numpy()  # for each row of a matrix, its UE's row of Ĥᴴ
        self._matched = empty_rows(self._realizations * link.heard, link.antennas)  # Ĥᴴ
        self._room_for_solves = self._empty_matrices(1, self.watched.size)
        self._pilots_share_the_channel = not pilots.has_own_pilot_channel

    @cached_property
    def adjoint(self) -> Array:
        """The rows of Hᴴ."""
        return adjoint_rows(self._pilots.channel.numpy())

    def fill_bank(self, work: Round) -> Bank:
        """Return the matrices of one round, each in its slot."""
        bank = self._empty_bank(work.integer_slots, work.float_slots, self.watched.size)
        for plan in work.estimates:
            window = self._link.window(plan.key.antennas)
            self._estimate(plan, window)
            if plan.recipes:
                self._builtin_matrices(plan, window, bank)
            if plan.in_torch:
                self._torch_matrices(plan, window, bank)
        return bank

    def _estimate(self, plan: EstimatePlan, window: slice) -> None:
        """Write the estimate Ĥᴴ."""
        link = self._link
        is_perfect = plan.key.estimator == PERFECT
        error_variance = 0.0 if is_perfect else plan.noise_variance / link.pilot_symbols
        if isinstance(plan.estimator, nn.Module):
            noisy = link.least_squares(self._pilots, plan.key, plan.noise_variance)
            self._put_estimate(link.refined(plan.estimator, noisy, error_variance), window)
        else:
            self._least_squares(plan, window, error_variance)
            plan.estimator(self._matched, window, error_variance)

    def _least_squares(self, plan: EstimatePlan, window: slice, error_variance: float) -> None:
        """Write the least-squares estimate Ĥᴴ."""
        key = plan.key
        if not key.pilot_adc:
            self._receive_pilots(self._despread_pilots, window, error_variance)
            return
        adc = self._link.builtin_adc(key.pilot_adc)
        if adc is not None and self._kernel_converts_pilots:
            self._receive_pilots(self._spread_pilots, window, error_variance)
            self._convert_pilots(adc, plan, window)
        else:
            noisy = self._link.least_squares(self._pilots, key, plan.noise_variance)
            self._put_estimate(noisy, window)

    def _receive_pilots(self, pilots: _PilotRows, window: slice, error_variance: float) -> None:
        deviation = math.sqrt(error_variance)
        add_noise(pilots.signal, pilots.noise, deviation, window.start, window.stop, self._matched)

    def _convert_pilots(self, adc: ADC, plan: EstimatePlan, window: slice) -> None:
        """Pass the received pilots through the ADCs, and despread them."""
        strongest = self._pilots.peaks[:, plan.key.antennas] + plan.noise_variance
        steps = adc.step(self._link.impairments.setting(strongest)).numpy()
        convert_pilots(self._matched, steps, int(adc.bits), self._despreading, window.start, window.stop)

    def _put_estimate(self, estimate: Tensor, window: slice) -> None:
        """Write Ĥᴴ for an estimate [R, B′, U] that Torch has made."""
        by_user = estimate.mT.contiguous().numpy()
        put_rows(by_user, first=window.start, conjugate=True, rows=self._matched)

    @cached_property
    def _kernel_converts_pilots(self) -> bool:
        """The kernel takes one DFT pilot for each UE, on the data's channel, through ADCs that add no noise."""
        link = self._link
        return self._pilots_share_the_channel and link.pilot_symbols == link.heard and not link.impairments.adds_noise

    @cached_property
    def _despread_pilots(self) -> _PilotRows:
        """Pilots that bypass the ADCs can be despread first, which leaves the channel and noise."""
        pilots = self._pilots
        signal = self.adjoint if self._pilots_share_the_channel else adjoint_rows(pilots.pilot_channel.numpy())
        return _PilotRows(signal, adjoint_rows(pilots.pilot_noise.numpy()))

    @cached_property
    def _spread_pilots(self) -> _PilotRows:
        """The DFT pilots as they reach the antennas."""
        signal = torch.fft.fft(self._pilots.channel)
        noise = torch.fft.fft(self._pilots.pilot_noise)
        return _PilotRows(adjoint_rows(signal.numpy()), adjoint_rows(noise.numpy()))

    @cached_property
    def _despreading(self) -> Array:
        """The matrix [UE, pilot] that undoes the DFT, on conjugate rows."""
        users = self._link.heard
        dft = np.fft.fft(np.eye(users))
        return (dft / users).astype(np.complex64)

    def _builtin_matrices(self, plan: EstimatePlan, window: slice, bank: Bank) -> None:
        """Solve, round and scale the built-in equalizers' matrices, and put them in the bank."""
        first = window.start
        end = window.stop
        solved = self._solve(plan, window)
        for sweeps, recipes in plan.recipes.items():
            matrices = solved.matrices
            steps, bits = row_steps(matrices, solved.ranks, first, end, recipes)
            if sweeps:
                # The descent works in place, so each recipe gets a copy of its L-MMSE matrix.
                matrices = matrices[recipes["solve"]]
                rhos = plan.regularizations[recipes["solve"]]
                watched = self.watched.shape[1]
                descend(matrices, self._matched, self._link.heard, watched, first, end, rhos, steps, bits, sweeps)
                recipes = recipes.copy()
                recipes["solve"] = np.arange(len(recipes))
            finish_matrices(matrices, steps, bits, self._matched, self._owners, first, end, recipes, bank)

    def _solve(self, plan: EstimatePlan, window: slice) -> _Solved:
        rhos = plan.regularizations
        if len(rhos) > len(self._room_for_solves):
            self._room_for_solves = self._empty_matrices(len(rhos), self.watched.size)
        solved = _Solved(
            matrices=self._room_for_solves[: len(rhos)],
            ranks=np.empty((len(rhos), self.watched.size, len(WIDTHS) - 1), np.int64),
        )
        if plan.pools:
            self._solve_and_rank(plan, window, solved)
        else:
            solve_lmmse(self._matched, self._link.heard, self.watched, window.start, window.stop, rhos, solved.matrices)
        return solved

    def _solve_and_rank(self, plan: EstimatePlan, window: slice, solved: _Solved) -> None:
        """Fill `solved`. All UEs compete for a pool's bits, so this solves for every row, and keeps the watched."""
        rhos = plan.regularizations
        whole = self._empty_matrices(len(rhos), self._everyone.size)
        solve_lmmse(self._matched, self._link.heard, self._everyone, window.start, window.stop, rhos, whole)
        for solve, pool in plan.pools.items():
            variances = self._predicted_variances(pool, whole[solve : solve + 1], float(rhos[solve]), window)
            ranks = pool.module.ranks(torch.from_numpy(variances))
            solved.ranks[solve] = ranks.flatten(0, 1).numpy()[self._owners]
        np.take(whole, self._owners, axis=1, out=solved.matrices, mode="clip")  # this mode needs no buffer

    def _predicted_variances(self, pool: Pool, target: Array, rho: float, window: slice) -> Array:
        """Return 1/SINR [R, U, width] for the L-MMSE matrix [1, rows], as the pool's method of that name does."""
        first = window.start
        end = window.stop
        rows = self._everyone.size
        owners = np.arange(rows)
        leakage_share = pool.module.leakage_share
        bank = self._empty_bank(integer_slots=0, float_slots=1, rows=rows)
        no_ranks = np.empty((0, rows, 0), np.int64)
        steps, bits = row_steps(target, no_ranks, first, end, pool.trials)
        variances = []
        for index in range(len(pool.trials)):
            trial = slice(index, index + 1)
            recipe = pool.trials[trial]
            finish_matrices(target, steps[trial], bits[trial], self._matched, owners, first, end, recipe, bank)
            _, variance = respond(bank.rows[0], self._matched, self._everyone, self._link.heard, rho / leakage_share)
            variances.append(variance)
        return np.stack(variances, -1) * np.float32(leakage_share)

    @cached_property
    def _everyone(self) -> Array:
        """All UEs [R, U], in place of `watched`."""
        return np.tile(np.arange(self._link.heard), (self._realizations, 1))

    def _torch_matrices(self, plan: EstimatePlan, window: slice, bank: Bank) -> None:
        """Call the equalizers that have no kernel, and put their matrices in the bank."""
        matched = from_rows(self._matched, self._realizations, self._link.heard, window.start, window.stop)
        estimate = torch.from_numpy(matched).mH.resolve_conj()
        for slot, equalizer in plan.in_torch.items():
            matrix = self._link.watched_matrix(self._pilots, equalizer, estimate, plan.noise_variance)
            put_rows(matrix.contiguous().numpy(), first=window.start, conjugate=False, rows=bank.rows[slot])

    def _empty_matrices(self, count: int, rows: int) -> Array:
        """Return zeros [matrix, rows]."""
        padded = empty_rows(count * rows, self._link.antennas)
        return padded[: count * rows].reshape(count, rows, *padded.shape[1:])

    def _empty_bank(self, integer_slots: int, float_slots: int, rows: int) -> Bank:
        """Return a bank with at least one slot of each kind, since the kernels read its shapes."""
        integer_slots = max(1, integer_slots)
        float_slots = max(1, float_slots)
        padded_antennas = math.ceil(self._link.antennas / NARROW) * NARROW
        return Bank(
            words=np.empty((integer_slots, rows, 2, padded_antennas // 2), np.int32),
            sums=np.empty((integer_slots, rows, 2), np.int32),
            scales=np.empty((integer_slots, rows), np.complex64),
            rows=self._empty_matrices(float_slots, rows),
        )
