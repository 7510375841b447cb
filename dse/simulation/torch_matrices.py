"""The equalizers' matrices at one SNR, from their solves. Those with the same rule are quantized together."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dse.nn.equalizers import peak_step, unbiasing_factor
from dse.nn.pool import widths_from
from dse.nn.quantizers import midrise_levels
from dse.nn.tuned import coordinate_descent, rms_step
from dse.simulation.link import Link
from dse.simulation.rounding import Rounding
from dse.simulation.torch_solves import MatrixKey, Solved, Solves

Rule = Literal["user", "none", "peak", "rms"]  # what sets a matrix's step
_UNROUNDED = Rounding(0, False, (1.0,))


def _rule(rounding: Rounding | None) -> tuple[Rule, int, bool]:
    """Return the rule, the sweeps, and whether a pool gives out the bits."""
    if rounding is None or not rounding.bits:
        return "user" if rounding is None else "none", 0, False
    return "rms" if rounding.by_rms else "peak", rounding.sweeps, bool(rounding.ranking)


class Matrices:
    """A plan. `places` says where each key's matrix comes out."""

    def __init__(self, keys: Sequence[MatrixKey], solves: Solves, link: Link) -> None:
        by_rule = defaultdict(list)
        for key in dict.fromkeys(keys):
            by_rule[_rule(link.rounding(key.equalizer))].append(key)
        self.places = {key: place for place, key in enumerate(key for some in by_rule.values() for key in some)}
        self._groups = [_SharedRule(some, solves, link, *rule) for rule, some in by_rule.items()]

    def __call__(self, solved: Solved) -> tuple[Tensor, Tensor]:
        """Return the entries [R, key, S, B], and each row's factor [R, key, S, 1].

        A quantized matrix's entries are whole numbers plus a half, whose products float32 holds exactly.
        """
        entries, factors = zip(*(group(solved) for group in self._groups), strict=True)
        return (entries[0], factors[0]) if len(entries) == 1 else (torch.cat(entries, 1), torch.cat(factors, 1))


class _SharedRule:
    def __init__(
        self, keys: list[MatrixKey], solves: Solves, link: Link, rule: Rule, sweeps: int, pooled: bool
    ) -> None:
        self._rule = rule
        self._slots = link.numbers([solves.slots[key] for key in keys], torch.int64)
        self._descent = _Descent(keys, solves, link, sweeps) if sweeps else None
        rules = [link.rounding(key.equalizer) or _UNROUNDED for key in keys]
        windows = [link.window(key.estimate.antennas) for key in keys]
        table = [(one.bits, one.spare_bits, one.gain, w.start, w.stop) for one, w in zip(rules, windows, strict=True)]
        bits, spare_bits, gains, first, end = np.array(table).T[..., None, None]
        numbers = link.numbers([bits, 2 ** (bits - 1), spare_bits, gains, end - first])
        self._bits, self._half, self._spare_bits, self._gains, self._antennas = numbers
        self._pooled = pooled
        self._relative_steps = link.numbers([[one.relative_steps] for one in rules])
        antenna = np.arange(2 * link.antennas) // 2  # of each real and imaginary part
        self._active = link.numbers((antenna >= first) & (antenna < end))

    def __call__(self, solved: Solved) -> tuple[Tensor, Tensor]:
        entries = solved.rows.index_select(1, self._slots)
        if self._rule == "user":
            return entries, torch.ones_like(entries[..., :1])
        if self._rule != "none":
            bits, half, relative = self._widths(solved)
            step = (
                peak_step(entries, 1) * relative
                if self._rule == "peak"
                else rms_step(entries, relative, self._antennas)
            )
            if self._descent:
                entries = self._descent(entries, solved, step, bits)
            levels = midrise_levels(torch.view_as_real(entries).flatten(-2).div_(step), half, in_place=True)
            entries = torch.view_as_complex(levels.mul_(self._active).unflatten(-1, (-1, 2)))
        return entries, self._gains * unbiasing_factor(entries, solved.own_channels.index_select(1, self._slots))

    def _widths(self, solved: Solved) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rows' bits, their levels on each side of zero, and their relative steps."""
        if not self._pooled:
            return self._bits, self._half, self._relative_steps
        assert solved.ranks is not None
        widths = widths_from(solved.ranks.index_select(1, self._slots), self._spare_bits)
        bits = widths.to(self._bits.dtype)
        steps = self._relative_steps.expand(*widths.shape[:-1], -1)
        return bits, 2 ** (bits - 1), steps.gather(-1, widths - 1)


class _Descent:
    """One descent for all: the designs that share an estimate are stacked along its rows."""

    def __init__(self, keys: list[MatrixKey], solves: Solves, link: Link, sweeps: int) -> None:
        by_estimate = defaultdict(list)
        for index, key in enumerate(keys):
            by_estimate[key.estimate].append(index)
        most = max(map(len, by_estimate.values()))
        table = [index for some in by_estimate.values() for index in some + some[-1:] * (most - len(some))]
        places = {index: place for place, index in enumerate(table)}
        self._sweeps = sweeps
        self._stacked = link.numbers(table, torch.int64).view(-1, most)
        self._places = link.numbers([places[index] for index in range(len(keys))], torch.int64)
        self._slots = link.numbers([solves.slots[keys[some[0]]] for some in by_estimate.values()], torch.int64)
        self._rhos = link.numbers([link.regularization(key.equalizer, key.noise_variance) for key in keys])

    def __call__(self, targets: Tensor, solved: Solved, step: Tensor, bits: Tensor) -> Tensor:
        def stacked(values: Tensor) -> Tensor:
            return values.expand(*targets.shape[:-1], -1)[:, self._stacked].flatten(2, 3)

        assert solved.estimates is not None
        estimates = solved.estimates.index_select(1, self._slots)
        rhos = stacked(self._rhos[:, None, None])
        rows = coordinate_descent(stacked(targets), estimates, rhos, stacked(step), stacked(bits), self._sweeps)
        return rows.unflatten(2, (self._stacked.shape[1], -1)).flatten(1, 2).index_select(1, self._places)
