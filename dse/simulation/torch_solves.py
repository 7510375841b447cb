"""What the Torch backend's matrices start from: one estimate and one solve for each (B′, SNR), in few operations."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dse.environment.batch import Pilots
from dse.nn import PooledEqualizer
from dse.nn.equalizers import lmmse_matrix
from dse.nn.pool import WIDTHS
from dse.receivers.chain import PERFECT
from dse.receivers.user_modules import UserModule
from dse.simulation.link import EstimateKey, Link, works_across_subcarriers
from dse.simulation.rounding import Rounding


class MatrixKey(NamedTuple):
    """All that an equalizer's matrix depends on."""

    noise_variance: float
    estimate: EstimateKey
    equalizer: str


class Solved(NamedTuple):
    """The matrices before they are rounded. Zeros stand for inactive antennas, so that all B′ stack."""

    rows: Tensor  # [R, slot, S, B] of the L-MMSE matrix, or of a user's
    own_channels: Tensor  # [R, slot, S, B], the watched UEs' estimates
    estimates: Tensor | None  # [R, slot, B, U], for the coordinate descent
    ranks: Tensor | None  # [R, slot, S, 5] of the rows' bits, in the slots of pools


class Solves:
    """A plan that fills `Solved`. Keys that differ only in how a matrix is quantized share a slot.

    Attributes:
        slots: Each key's slot.
        count: The number of slots.
        most_together: The most slots that are made from one estimator and B′.
        has_descent: Whether any matrix goes on to a coordinate descent.
        has_pool: Whether any matrix gets its bits from a pool.
    """

    def __init__(self, keys: Sequence[MatrixKey], link: Link) -> None:
        by_estimate = defaultdict(list)
        for key in dict.fromkeys(keys):
            by_estimate[key.estimate, link.needs_double(key.noise_variance)].append(key)

        self.slots: dict[MatrixKey, int] = {}
        self.count = 0
        self._groups = []
        for group_keys in by_estimate.values():
            group = _SharedWindow(group_keys, link, first_slot=self.count)
            self._groups.append(group)
            self.slots.update(group.slots)
            self.count += group.count
        self.most_together = max(group.count for group in self._groups)

        equalizers = {key.equalizer for key in self.slots}
        rules = [rule for rule in map(link.rounding, equalizers) if rule is not None]
        self.has_descent = any(rule.sweeps for rule in rules)
        self.has_pool = any(rule.ranking for rule in rules)

    def __call__(self, pilots: Pilots) -> Solved:
        solved = self._zeros(pilots)
        for group in self._groups:
            group.fill(solved, pilots)
        return solved

    def _zeros(self, pilots: Pilots) -> Solved:
        realizations, antennas, users = pilots.channel.shape
        watched = pilots.watched.shape[1]
        slots = (realizations, self.count)
        return Solved(
            rows=pilots.channel.new_zeros(*slots, watched, antennas),
            own_channels=pilots.channel.new_zeros(*slots, watched, antennas),
            estimates=pilots.channel.new_zeros(*slots, antennas, users) if self.has_descent else None,
            ranks=pilots.watched.new_zeros(*slots, watched, len(WIDTHS) - 1) if self.has_pool else None,
        )


class _Solve(NamedTuple):
    """One L-MMSE matrix. Pools that rank their bits differently each have their own."""

    snr: int  # the index of its estimate
    regularization: float
    ranking: Rounding | None


class _Pool(NamedTuple):
    module: PooledEqualizer
    solves: Tensor  # the indices of those whose bits it ranks


class _SharedWindow:
    """The keys with one B′, one estimator and one precision, at all their SNRs.

    The first of its slots hold the L-MMSE matrices, and the others those of users' equalizers.
    """

    def __init__(self, keys: list[MatrixKey], link: Link, first_slot: int) -> None:
        self._link = link
        self._key = keys[0].estimate
        self._window = link.window(self._key.antennas)
        self._noise_variances = list(dict.fromkeys(key.noise_variance for key in keys))
        self._error_variances = [variance / link.pilot_symbols for variance in self._noise_variances]
        on_device = link.numbers([self._noise_variances, self._error_variances])  # in one transfer
        self._noise_on_device, self._errors_on_device = on_device[..., None].unbind()

        solve_of = self._builtin_solves(keys)
        solves = list(dict.fromkeys(solve_of.values()))
        self._user_keys = [key for key in keys if key not in solve_of]
        self._builtin_slots = slice(first_slot, first_slot + len(solves))
        self.count = len(solves) + len(self._user_keys)
        self.slots = self._assign_slots(solve_of, solves)

        precision = torch.float64 if link.needs_double(keys[0].noise_variance) else torch.float32
        self._rhos = link.numbers([solve.regularization for solve in solves], precision)[:, None]
        self._snr_of_solve = self._estimate_indices(solves)
        self._pools = self._plan_pools(solve_of, solves)

    def _builtin_solves(self, keys: list[MatrixKey]) -> dict[MatrixKey, _Solve]:
        """Return the solve of each key that has a built-in equalizer."""
        solve_of = {}
        for key in keys:
            rule = self._link.rounding(key.equalizer)
            if rule is not None:
                snr = self._noise_variances.index(key.noise_variance)
                regularization = self._link.regularization(key.equalizer, key.noise_variance)
                solve_of[key] = _Solve(snr, regularization, rule.ranking)
        return solve_of

    def _assign_slots(self, solve_of: dict[MatrixKey, _Solve], solves: list[_Solve]) -> dict[MatrixKey, int]:
        slot_of_solve = {solve: slot for slot, solve in enumerate(solves, self._builtin_slots.start)}
        slots = {key: slot_of_solve[solve] for key, solve in solve_of.items()}
        for slot, key in enumerate(self._user_keys, self._builtin_slots.stop):
            slots[key] = slot
        return slots

    def _estimate_indices(self, solves: list[_Solve]) -> Tensor | None:
        """Return each solve's SNR. None stands for one solve at each SNR in turn, which needs no copy."""
        snrs = [solve.snr for solve in solves]
        if snrs == list(range(len(self._noise_variances))):
            return None
        return self._link.numbers(snrs, torch.int64)

    def _plan_pools(self, solve_of: dict[MatrixKey, _Solve], solves: list[_Solve]) -> list[_Pool]:
        """Pools with the same ranking are alike, so any one of them can rank for all."""
        equalizers = {solve.ranking: key.equalizer for key, solve in solve_of.items() if solve.ranking}
        pools = []
        for ranking, equalizer in equalizers.items():
            module = self._link.modules[equalizer]
            assert isinstance(module, PooledEqualizer)
            indices = [index for index, solve in enumerate(solves) if solve.ranking == ranking]
            pools.append(_Pool(module, self._link.numbers(indices, torch.int64)))
        return pools

    def fill(self, solved: Solved, pilots: Pilots) -> None:
        """Write this window's slots."""
        estimates = self._estimates(pilots)
        for key in self._user_keys:
            estimate = estimates[self._noise_variances.index(key.noise_variance)]
            equalizer = self._link.modules[key.equalizer]
            rows = self._link.watched_matrix(pilots, equalizer, estimate, key.noise_variance)
            solved.rows[:, self.slots[key], :, self._window] = rows
        if len(self._rhos) == 0:
            return
        if self._snr_of_solve is not None:
            estimates = estimates[self._snr_of_solve]
        self._fill_builtin(solved, pilots, estimates)

    def _fill_builtin(self, solved: Solved, pilots: Pilots, estimates: Tensor) -> None:
        """Write the L-MMSE matrices of the estimates [solve, R, B′, U]."""
        slots = self._builtin_slots
        window = self._window
        precise = estimates.to(self._rhos.dtype.to_complex())
        if self._pools:  # all UEs compete for the bits, so all rows are needed
            rows = lmmse_matrix(precise, self._rhos, None)
            self._fill_ranks(solved, pilots, rows, precise)
            rows = pilots.watched_rows(rows)
        else:
            rows = lmmse_matrix(precise, self._rhos, pilots.watched_rows)
        solved.rows[:, slots, :, window] = rows.transpose(0, 1)
        solved.own_channels[:, slots, :, window] = pilots.watched_rows(estimates.mT).transpose(0, 1)
        if solved.estimates is not None:
            solved.estimates[:, slots, window] = estimates.transpose(0, 1)

    def _fill_ranks(self, solved: Solved, pilots: Pilots, matrices: Tensor, estimates: Tensor) -> None:
        """Write the ranks of the pools' bits, for the whole L-MMSE matrices [solve, R, U, B′]."""
        assert solved.ranks is not None
        for pool in self._pools:
            rhos = self._rhos[pool.solves, ..., None, None]
            variances = pool.module.predicted_variances(matrices[pool.solves], estimates[pool.solves], rhos)
            ranks = pool.module.ranks(variances)
            slots = pool.solves + self._builtin_slots.start
            solved.ranks[:, slots] = pilots.watched_rows(ranks).transpose(0, 1)

    def _estimates(self, pilots: Pilots) -> Tensor:
        """Return the channel estimates [SNR, R, B′, U]."""
        link = self._link
        key = self._key
        if key.estimator == PERFECT:
            return pilots.pilot_channel[:, self._window].expand(len(self._noise_variances), -1, -1, -1)
        estimator = link.modules[key.estimator]
        pilot_adc = link.modules.get(key.pilot_adc)
        if (
            isinstance(estimator, UserModule)
            or isinstance(pilot_adc, UserModule)
            or works_across_subcarriers(estimator)
        ):
            return self._estimates_one_by_one(pilots)
        noisy = link.least_squares(pilots, key, self._noise_on_device)
        return estimator(noisy, self._errors_on_device)

    def _estimates_one_by_one(self, pilots: Pilots) -> Tensor:
        """A user's module is promised one SNR at a time, with its variance as a number."""
        estimator = self._link.modules[self._key.estimator]
        all_noisy = [self._link.least_squares(pilots, self._key, variance) for variance in self._noise_variances]
        by_user = []
        for noisy, error_variance in zip(all_noisy, self._error_variances, strict=True):
            by_user.append(self._link.refined(estimator, noisy, error_variance).mT)
        return torch.stack(by_user).mT  # each UE's antennas stay together in memory
