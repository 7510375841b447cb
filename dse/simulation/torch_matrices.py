"""The equalizers' matrices of many cases in few Torch operations: one estimate and one solve for each (B′, SNR)."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dse.nn import FLMMSE, TunedEqualizer
from dse.nn.equalizers import lmmse_matrix, peak_step, unbiasing_factor
from dse.nn.quantizers import midrise_levels
from dse.nn.tuned import coordinate_descent, rms_step
from dse.receivers.assembly import PERFECT, is_own
from dse.simulation.backend import EstimateKey, Link
from dse.simulation.batch import Pilots


class MatrixKey(NamedTuple):
    noise_variance: float
    estimate: EstimateKey
    equalizer: str


class Solutions:
    """What the matrices start from. Rows are [R, S, B], padded with zeros, so that all B′ stack."""

    def __init__(self, keys: Sequence[MatrixKey], pilots: Pilots, link: Link) -> None:
        self._pilots, self._link = pilots, link
        self._targets: dict[MatrixKey, Tensor] = {}  # rows of the L-MMSE matrix, or of a user's
        self._own_channels: dict[MatrixKey, Tensor] = {}  # the watched UEs' estimates
        self._estimates: dict[MatrixKey, Tensor] = {}  # [R, B, U], for the coordinate descent
        by_estimate = defaultdict(list)
        for key in keys:
            by_estimate[key.estimate, link.needs_double(key.noise_variance)].append(key)
        for (estimate, double), some in by_estimate.items():
            variances = list(dict.fromkeys(key.noise_variance for key in some))
            self._solve(some, variances, self._estimate(estimate, variances), double)

    def _numbers(self, values: Sequence[Any], dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.tensor(values, dtype=dtype, device="cpu").to(self._link.device, non_blocking=True)

    def _estimate(self, key: EstimateKey, variances: Sequence[float]) -> Tensor:
        """Return [SNR, R, B′, U]."""
        link = self._link
        if key.estimator == PERFECT:
            return self._pilots.channel[:, link.window(key.antennas)].expand(len(variances), -1, -1, -1)
        module, errors = link.modules[key.estimator], [variance / link.users for variance in variances]
        noisy = [link.least_squares(self._pilots, key, variance) for variance in variances]
        if is_own(key.estimator):  # it is promised a number
            return torch.stack([module(*arguments) for arguments in zip(noisy, errors, strict=True)])
        return module(torch.stack([values.mT for values in noisy]).mT, self._numbers(errors)[:, None])

    def _solve(self, keys: Sequence[MatrixKey], variances: list[float], estimates: Tensor, double: bool) -> None:
        link, pilots = self._link, self._pilots
        window = link.window(keys[0].estimate.antennas)
        margins, solves = (window.start, link.antennas - window.stop), defaultdict(list)
        for key in keys:
            snr = variances.index(key.noise_variance)
            if is_own(key.equalizer):
                rows = link.watched_matrix(pilots, link.modules[key.equalizer], estimates[snr], key.noise_variance)
                self._targets[key] = pad(rows, margins)
            else:
                solves[snr, link.regularization(key.equalizer, key.noise_variance)].append(key)
        if not solves:
            return
        snrs, rhos = zip(*solves, strict=True)
        each = estimates if snrs == tuple(range(len(estimates))) else estimates[self._numbers(snrs, torch.int64)]
        each = each.to(torch.complex128) if double else each
        targets = lmmse_matrix(each, self._numbers(rhos, each.dtype.to_real())[:, None], pilots.watched_rows)
        targets, own = pad(targets.to(estimates.dtype), margins), pad(pilots.watched_rows(estimates.mT), margins)
        descends = any(self._rule(key)[1] for key in keys)
        padded = pad(estimates, (0, 0, *margins)) if descends else estimates
        for snr, target, some in zip(snrs, targets, solves.values(), strict=True):
            for key in some:
                self._targets[key], self._own_channels[key] = target, own[snr]
                self._estimates |= {key: padded[snr]} if descends else {}

    def _rule(self, key: MatrixKey) -> tuple[str, int]:
        """Return what sets a matrix's step, and its sweeps. Matrices with the same rule are finished together."""
        module = self._link.stock_equalizer(key.equalizer)
        if module is None or module.bits == math.inf:
            return "own" if module is None else "none", 0
        return ("rms", module.sweeps) if isinstance(module, TunedEqualizer) else ("peak", 0)

    def finished(self, keys: Sequence[MatrixKey]) -> tuple[list[MatrixKey], Tensor, Tensor]:
        """Return the keys in a new order, their entries [key, R, S, B], and each row's factor [key, R, S, 1].

        A quantized matrix's entries are whole numbers plus a half, whose products float32 holds exactly.
        """
        by_rule = defaultdict(list)
        for key in keys:
            by_rule[self._rule(key)].append(key)
        entries, factors = zip(*(self._finish(some, *rule) for rule, some in by_rule.items()), strict=True)
        order = [key for some in by_rule.values() for key in some]
        return (order, entries[0], factors[0]) if len(by_rule) == 1 else (order, torch.cat(entries), torch.cat(factors))

    def _finish(self, keys: list[MatrixKey], rule: str, sweeps: int) -> tuple[Tensor, Tensor]:
        entries = torch.stack([self._targets[key] for key in keys])
        if rule == "own":
            return entries, torch.ones_like(entries[..., :1])
        modules = [module for key in keys if (module := self._link.stock_equalizer(key.equalizer))]
        if rule != "none":
            windows = [self._link.window(key.estimate.antennas) for key in keys]
            table = [
                (module.bits, window.start, window.stop, 0 if isinstance(module, FLMMSE) else module.relative_step())
                for module, window in zip(modules, windows, strict=True)
            ]
            bits, first, end, relative = self._numbers(table).T[..., None, None, None]
            step = peak_step(entries, bits) if rule == "peak" else rms_step(entries, relative, end - first)
            if sweeps:
                entries = self._descend(keys, entries, step, bits, sweeps)
            antenna = torch.arange(2 * self._link.antennas, device=entries.device) // 2  # of each part
            levels = midrise_levels(torch.view_as_real(entries).flatten(-2).div_(step), 2 ** (bits - 1), in_place=True)
            entries = torch.view_as_complex(levels.mul_((antenna >= first) & (antenna < end)).unflatten(-1, (-1, 2)))
        gains = self._numbers([getattr(module, "gain", 1.0) for module in modules])[:, None, None, None]
        return entries, gains * unbiasing_factor(entries, torch.stack([self._own_channels[key] for key in keys]))

    def _descend(self, keys: list[MatrixKey], targets: Tensor, step: Tensor, bits: Tensor, sweeps: int) -> Tensor:
        """One descent for all: the designs that share an estimate are stacked along its rows."""
        by_estimate = defaultdict(list)
        for index, key in enumerate(keys):
            by_estimate[key[:2]].append(index)
        most = max(map(len, by_estimate.values()))
        table = [index for some in by_estimate.values() for index in some + some[-1:] * (most - len(some))]
        places = {index: place for place, index in enumerate(table)}
        gathered = self._numbers(table, torch.int64).view(-1, most)

        def stacked(values: Tensor) -> Tensor:
            return values.expand(*targets.shape[:-1], -1)[gathered].transpose(1, 2).flatten(2, 3)

        rhos = self._numbers([self._link.regularization(key.equalizer, key.noise_variance) for key in keys])
        estimates = torch.stack([self._estimates[keys[some[0]]] for some in by_estimate.values()])
        rows = coordinate_descent(
            stacked(targets), estimates, stacked(rhos[:, None, None, None]), stacked(step), stacked(bits), sweeps
        )
        by_place = rows.unflatten(2, (most, -1)).transpose(1, 2).flatten(0, 1)
        return by_place[self._numbers([places[index] for index in range(len(keys))], torch.int64)]
