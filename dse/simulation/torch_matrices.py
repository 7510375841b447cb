"""The equalizers' matrices at one SNR, from their solves. Those with the same rule are quantized together."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dse.nn import FLMMSE, TunedEqualizer
from dse.nn.equalizers import peak_step, unbiasing_factor
from dse.nn.quantizers import midrise_levels
from dse.nn.tuned import coordinate_descent, rms_step
from dse.simulation.link import Link
from dse.simulation.torch_solves import MatrixKey, Solved, Solves

Rule = Literal["user", "none", "peak", "rms"]  # what sets a matrix's step


def _rule(module: FLMMSE | TunedEqualizer | None) -> tuple[Rule, int]:
    """Return the rule and the sweeps."""
    if module is None or module.bits == math.inf:
        return "user" if module is None else "none", 0
    return ("rms", module.sweeps) if isinstance(module, TunedEqualizer) else ("peak", 0)


class Matrices:
    """A plan. `places` says where each key's matrix comes out."""

    def __init__(self, keys: Sequence[MatrixKey], solves: Solves, link: Link) -> None:
        by_rule = defaultdict(list)
        for key in dict.fromkeys(keys):
            by_rule[_rule(link.builtin_equalizer(key.equalizer))].append(key)
        self.places = {key: place for place, key in enumerate(key for some in by_rule.values() for key in some)}
        self._groups = [_SharedRule(some, solves, link, *rule) for rule, some in by_rule.items()]

    def __call__(self, solved: Solved) -> tuple[Tensor, Tensor]:
        """Return the entries [R, key, S, B], and each row's factor [R, key, S, 1].

        A quantized matrix's entries are whole numbers plus a half, whose products float32 holds exactly.
        """
        entries, factors = zip(*(group(solved) for group in self._groups), strict=True)
        return (entries[0], factors[0]) if len(entries) == 1 else (torch.cat(entries, 1), torch.cat(factors, 1))


class _SharedRule:
    def __init__(self, keys: list[MatrixKey], solves: Solves, link: Link, rule: Rule, sweeps: int) -> None:
        self._rule, self._slots = rule, link.numbers([solves.slots[key] for key in keys], torch.int64)
        self._descent = _Descent(keys, solves, link, sweeps) if sweeps else None
        table = []
        for key in keys:
            module, window = link.builtin_equalizer(key.equalizer), link.window(key.estimate.antennas)
            gain, relative = (module.gain, module.relative_step()) if isinstance(module, TunedEqualizer) else (1, 0)
            bits = module.bits if module else math.inf
            table.append([float(value) for value in (bits, window.start, window.stop, gain, relative)])
        widths, first, end, gains, relative_steps = np.array(table).T[..., None, None]
        numbers = link.numbers([widths, 2 ** (widths - 1), end - first, gains, relative_steps])
        self._bits, self._half, self._antennas, self._gains, self._relative_steps = numbers
        antenna = np.arange(2 * link.antennas) // 2  # of each real and imaginary part
        self._active = link.numbers((antenna >= first) & (antenna < end))

    def __call__(self, solved: Solved) -> tuple[Tensor, Tensor]:
        entries = solved.rows.index_select(1, self._slots)
        if self._rule == "user":
            return entries, torch.ones_like(entries[..., :1])
        if self._rule != "none":
            if self._rule == "peak":
                step = peak_step(entries, self._bits)
            else:
                step = rms_step(entries, self._relative_steps, self._antennas)
            if self._descent:
                entries = self._descent(entries, solved, step, self._bits)
            levels = midrise_levels(torch.view_as_real(entries).flatten(-2).div_(step), self._half, in_place=True)
            entries = torch.view_as_complex(levels.mul_(self._active).unflatten(-1, (-1, 2)))
        return entries, self._gains * unbiasing_factor(entries, solved.own_channels.index_select(1, self._slots))


class _Descent:
    """One descent for all: the designs that share an estimate are stacked along its rows."""

    def __init__(self, keys: list[MatrixKey], solves: Solves, link: Link, sweeps: int) -> None:
        by_estimate = defaultdict(list)
        for index, key in enumerate(keys):
            by_estimate[key.estimate].append(index)
        most = max(map(len, by_estimate.values()))
        table = [index for some in by_estimate.values() for index in some + some[-1:] * (most - len(some))]
        places = {index: place for place, index in enumerate(table)}
        self._sweeps, self._stacked = sweeps, link.numbers(table, torch.int64).view(-1, most)
        self._places = link.numbers([places[index] for index in range(len(keys))], torch.int64)
        self._slots = link.numbers([solves.slots[keys[some[0]]] for some in by_estimate.values()], torch.int64)
        self._rhos = link.numbers([link.regularization(key.equalizer, key.noise_variance) for key in keys])

    def __call__(self, targets: Tensor, solved: Solved, step: Tensor, bits: Tensor) -> Tensor:
        def stacked(values: Tensor) -> Tensor:
            return values.expand(*targets.shape[:-1], -1)[:, self._stacked].flatten(2, 3)

        assert solved.estimates is not None
        estimates, rhos = solved.estimates.index_select(1, self._slots), stacked(self._rhos[:, None, None])
        rows = coordinate_descent(stacked(targets), estimates, rhos, stacked(step), stacked(bits), self._sweeps)
        return rows.unflatten(2, (self._stacked.shape[1], -1)).flatten(1, 2).index_select(1, self._places)
