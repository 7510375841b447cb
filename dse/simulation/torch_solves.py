"""What the Torch backend's matrices start from: one estimate and one solve for each (B′, SNR), in few operations."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from dse.environment.batch import Pilots
from dse.nn import PooledEqualizer
from dse.nn.equalizers import lmmse_matrix
from dse.nn.pool import WIDTHS
from dse.receivers.assembly import PERFECT
from dse.receivers.user_modules import UserModule
from dse.simulation.link import EstimateKey, Link


class MatrixKey(NamedTuple):
    noise_variance: float
    estimate: EstimateKey
    equalizer: str


class Solved(NamedTuple):
    """Zeros stand for inactive antennas, so that all B′ stack."""

    rows: Tensor  # [R, slot, S, B] of the L-MMSE matrix, or of a user's
    own_channels: Tensor  # [R, slot, S, B], the watched UEs' estimates
    estimates: Tensor | None  # [R, slot, B, U], for the coordinate descent
    ranks: Tensor | None  # [R, slot, S, 5] of the rows' bits, in the slots of pools


class Solves:
    """A plan. Keys that differ only in how a matrix is quantized share a slot."""

    def __init__(self, keys: Sequence[MatrixKey], link: Link) -> None:
        by_estimate = defaultdict(list)
        for key in dict.fromkeys(keys):
            by_estimate[key.estimate, link.needs_double(key.noise_variance)].append(key)
        self.slots: dict[MatrixKey, int] = {}
        self.count = 0
        self._groups = []
        for (_, double), some in by_estimate.items():
            group = _SharedWindow(some, link, self.count, double)
            self._groups.append(group)
            self.slots |= group.slots
            self.count = max(group.slots.values()) + 1
        self.most_together = max(len(set(group.slots.values())) for group in self._groups)
        rules = [rule for key in {key.equalizer for key in self.slots} if (rule := link.rounding(key))]
        self.descends = any(rule.sweeps for rule in rules)
        self.pools = any(rule.ranking for rule in rules)

    def __call__(self, pilots: Pilots) -> Solved:
        realizations, antennas, users = pilots.channel.shape
        watched = pilots.watched.shape[1]
        rows, own = (pilots.channel.new_zeros(realizations, self.count, watched, antennas) for _ in range(2))
        estimates = rows.new_zeros(realizations, self.count, antennas, users) if self.descends else None
        ranks = pilots.watched.new_zeros(*rows.shape[:3], len(WIDTHS) - 1) if self.pools else None
        solved = Solved(rows, own, estimates, ranks)
        for group in self._groups:
            group.fill(solved, pilots)
        return solved


class _SharedWindow:
    """The keys with one B′ and one estimator, at all their SNRs."""

    def __init__(self, keys: list[MatrixKey], link: Link, first_slot: int, double: bool) -> None:
        self._link = link
        self._key = keys[0].estimate
        self._window = link.window(keys[0].estimate.antennas)
        self._variances = variances = list(dict.fromkeys(key.noise_variance for key in keys))
        self._errors = [variance / link.pilot_symbols for variance in variances]
        self._all_noise, self._all_errors = link.numbers([variances, self._errors])[..., None]
        self._user_keys = [key for key in keys if not link.rounding(key.equalizer)]
        wanted = {
            key: (
                variances.index(key.noise_variance),
                link.regularization(key.equalizer, key.noise_variance),
                rule.ranking,
            )
            for key in keys
            if (rule := link.rounding(key.equalizer))
        }
        solves = {solve: slot for slot, solve in enumerate(dict.fromkeys(wanted.values()), first_slot)}
        self._builtin = slice(first_slot, first_slot + len(solves))
        self.slots = {key: solves[solve] for key, solve in wanted.items()}
        self.slots |= {key: slot for slot, key in enumerate(self._user_keys, self._builtin.stop)}
        snrs = [snr for snr, _, _ in solves]
        self._snrs = None if snrs == list(range(len(variances))) else link.numbers(snrs, torch.int64)
        self._rhos = link.numbers([rho for _, rho, _ in solves], torch.float64 if double else torch.float32)[:, None]
        pools = {ranking: link.modules[key.equalizer] for key, (_, _, ranking) in wanted.items() if ranking}
        self._pools = [
            (
                cast(PooledEqualizer, pool),
                link.numbers([i for i, solve in enumerate(solves) if solve[2] == ranking], torch.int64),
            )
            for ranking, pool in pools.items()
        ]

    def fill(self, solved: Solved, pilots: Pilots) -> None:
        link = self._link
        window = self._window
        estimates = self._estimates(pilots)
        for key in self._user_keys:
            estimate = estimates[self._variances.index(key.noise_variance)]
            module = link.modules[key.equalizer]
            rows = link.watched_matrix(pilots, module, estimate, key.noise_variance)
            solved.rows[:, self.slots[key], :, window] = rows
        if not len(self._rhos):
            return
        each = estimates if self._snrs is None else estimates[self._snrs]
        precise = each.to(self._rhos.dtype.to_complex())
        rows = lmmse_matrix(precise, self._rhos, None if self._pools else pilots.watched_rows)
        for pool, some in self._pools:
            assert solved.ranks is not None
            ranks = pool.ranks(pool.predicted_variances(rows[some], precise[some], self._rhos[some, ..., None, None]))
            solved.ranks[:, some + self._builtin.start] = pilots.watched_rows(ranks).transpose(0, 1)
        rows = pilots.watched_rows(rows) if self._pools else rows
        solved.rows[:, self._builtin, :, window] = rows.transpose(0, 1)
        solved.own_channels[:, self._builtin, :, window] = pilots.watched_rows(each.mT).transpose(0, 1)
        if solved.estimates is not None:
            solved.estimates[:, self._builtin, window] = each.transpose(0, 1)

    def _estimates(self, pilots: Pilots) -> Tensor:
        """Return [SNR, R, B′, U]."""
        link = self._link
        key = self._key
        if key.estimator == PERFECT:
            return pilots.pilot_channel[:, self._window].expand(len(self._variances), -1, -1, -1)
        module = link.modules[key.estimator]
        parts = module, link.modules.get(key.pilot_adc)
        if any(isinstance(part, UserModule) for part in parts):  # it is promised a number
            noisy = [link.least_squares(pilots, key, variance) for variance in self._variances]
            return torch.stack([module(*arguments).mT for arguments in zip(noisy, self._errors, strict=True)]).mT
        return module(link.least_squares(pilots, key, self._all_noise), self._all_errors)
