"""The equalizers' matrices at one SNR, from their solves. Those with the same rule are quantized together."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dse.nn.equalizers import peak_step, unbiasing_factor
from dse.nn.pool import widths_from
from dse.nn.quantizers import midrise_levels
from dse.nn.tuned import coordinate_descent, rms_step
from dse.simulation.link import Link
from dse.simulation.rounding import UNROUNDED, Rounding
from dse.simulation.torch_solves import MatrixKey, Solved, Solves


class FactoredMatrices(NamedTuple):
    """Matrices whose rows are entries times a factor.

    A quantized matrix's entries are whole numbers plus a half, whose products float32 holds exactly.
    """

    entries: Tensor  # [R, matrix, S, B]
    factors: Tensor  # [R, matrix, S, 1]


class _Rule(NamedTuple):
    """Matrices that agree in this take the same operations, and differ only in their numbers."""

    kind: Literal["user", "unrounded", "peak", "rms"]  # the last two say what sets the step
    sweeps: int = 0
    pooled: bool = False


class _Widths(NamedTuple):
    """The rows' quantizers. Each field broadcasts to [R, matrix, S, 1]."""

    bits: Tensor
    half: Tensor  # the levels on each side of zero
    relative_steps: Tensor


def _rule_of(rounding: Rounding | None) -> _Rule:
    if rounding is None:
        return _Rule("user")
    if not rounding.bits:
        return _Rule("unrounded")
    return _Rule("rms" if rounding.by_rms else "peak", rounding.sweeps, pooled=rounding.ranking is not None)


class Matrices:
    """A plan for the distinct matrices among some keys. `places` says where each key's matrix comes out."""

    def __init__(self, keys: Sequence[MatrixKey], solves: Solves, link: Link) -> None:
        by_rule = defaultdict(list)
        for key in dict.fromkeys(keys):
            rule = _rule_of(link.rounding(key.equalizer))
            by_rule[rule].append(key)
        self.places: dict[MatrixKey, int] = {}
        self._groups = []
        for rule, rule_keys in by_rule.items():
            self._groups.append(_SharedRule(rule, rule_keys, solves, link))
            for key in rule_keys:
                self.places[key] = len(self.places)

    def __call__(self, solved: Solved) -> FactoredMatrices:
        parts = [group(solved) for group in self._groups]
        if len(parts) == 1:
            return parts[0]
        entries = torch.cat([part.entries for part in parts], 1)
        factors = torch.cat([part.factors for part in parts], 1)
        return FactoredMatrices(entries, factors)


class _SharedRule:
    """The matrices with one rule, stacked."""

    def __init__(self, rule: _Rule, keys: list[MatrixKey], solves: Solves, link: Link) -> None:
        self._rule = rule
        self._slots = link.numbers([solves.slots[key] for key in keys], torch.int64)
        self._descent = _Descent(keys, solves, link, rule.sweeps) if rule.sweeps else None

        roundings = [link.rounding(key.equalizer) or UNROUNDED for key in keys]
        table = [
            [rounding.bits for rounding in roundings],
            [2.0 ** (rounding.bits - 1) for rounding in roundings],
            [rounding.spare_bits for rounding in roundings],
            [rounding.gain for rounding in roundings],
            [key.estimate.antennas for key in keys],
        ]
        # The table goes to the device in one transfer. Each of its rows becomes [matrix, 1, 1].
        bits, half, spare_bits, gains, antennas = link.numbers(np.array(table)[..., None, None])
        relative_steps = link.numbers([[rounding.relative_steps] for rounding in roundings])
        self._plain_widths = _Widths(bits, half, relative_steps)
        self._spare_bits = spare_bits
        self._gains = gains
        self._antennas = antennas
        self._active = _active_parts(keys, link)

    def __call__(self, solved: Solved) -> FactoredMatrices:
        entries = solved.rows.index_select(1, self._slots)
        if self._rule.kind == "user":
            return FactoredMatrices(entries, torch.ones_like(entries[..., :1]))
        if self._rule.kind != "unrounded":
            widths = self._pooled_widths(solved) if self._rule.pooled else self._plain_widths
            step = self._step(entries, widths)
            if self._descent:
                entries = self._descent(entries, solved, step, widths.bits)
            entries = self._round_in_place(entries, step, widths)
        own_channels = solved.own_channels.index_select(1, self._slots)
        return FactoredMatrices(entries, self._gains * unbiasing_factor(entries, own_channels))

    def _pooled_widths(self, solved: Solved) -> _Widths:
        """Give out the spare bits by their ranks."""
        assert solved.ranks is not None
        widths = widths_from(solved.ranks.index_select(1, self._slots), self._spare_bits)
        bits = widths.to(self._plain_widths.bits.dtype)
        steps_by_width = self._plain_widths.relative_steps.expand(*widths.shape[:-1], -1)
        return _Widths(bits, half=2 ** (bits - 1), relative_steps=steps_by_width.gather(-1, widths - 1))

    def _step(self, rows: Tensor, widths: _Widths) -> Tensor:
        if self._rule.kind == "peak":
            return peak_step(rows, 1) * widths.relative_steps
        return rms_step(rows, widths.relative_steps, self._antennas)

    def _round_in_place(self, rows: Tensor, step: Tensor, widths: _Widths) -> Tensor:
        """Return the rows' levels in units of the step, with zeros on inactive antennas."""
        parts = torch.view_as_real(rows).flatten(-2)
        parts.div_(step)
        levels = midrise_levels(parts, widths.half, in_place=True)
        levels.mul_(self._active)
        return torch.view_as_complex(levels.unflatten(-1, (-1, 2)))


def _active_parts(keys: Sequence[MatrixKey], link: Link) -> Tensor:
    """Return [matrix, 1, 2·B]: one on the real and imaginary parts of the active antennas, and zero elsewhere."""
    active = np.zeros((len(keys), link.antennas, 2), np.float32)
    for index, key in enumerate(keys):
        active[index, link.window(key.estimate.antennas)] = 1
    return link.numbers(active.reshape(len(keys), 1, -1))


class _Descent:
    """One coordinate descent for all matrices. Those that share an estimate are stacked as one taller matrix."""

    def __init__(self, keys: list[MatrixKey], solves: Solves, link: Link, sweeps: int) -> None:
        by_estimate = defaultdict(list)
        for index, key in enumerate(keys):
            by_estimate[key.estimate].append(index)
        stacks = list(by_estimate.values())
        height = max(len(stack) for stack in stacks)

        stacked: list[int] = []
        for stack in stacks:
            padding = [stack[-1]] * (height - len(stack))
            stacked.extend(stack + padding)
        place_of = {index: place for place, index in enumerate(stacked)}

        self._sweeps = sweeps
        self._stacks = link.numbers(stacked, torch.int64).view(len(stacks), height)
        self._places = link.numbers([place_of[index] for index in range(len(keys))], torch.int64)
        self._estimate_slots = link.numbers([solves.slots[keys[stack[0]]] for stack in stacks], torch.int64)
        self._rhos = link.numbers([link.regularization(key.equalizer, key.noise_variance) for key in keys])

    def __call__(self, targets: Tensor, solved: Solved, step: Tensor, bits: Tensor) -> Tensor:
        """Return the rows [R, matrix, S, B] after the descent from the L-MMSE rows `targets`."""

        def stacked(values: Tensor) -> Tensor:
            """Turn [R, matrix, S, N] into [R, estimate, height·S, N]."""
            for_each_row = values.expand(*targets.shape[:-1], -1)
            return for_each_row[:, self._stacks].flatten(2, 3)

        assert solved.estimates is not None
        estimates = solved.estimates.index_select(1, self._estimate_slots)
        rhos = stacked(self._rhos[:, None, None])
        rows = coordinate_descent(stacked(targets), estimates, rhos, stacked(step), stacked(bits), self._sweeps)
        height = self._stacks.shape[1]
        unstacked = rows.unflatten(2, (height, -1)).flatten(1, 2)
        return unstacked.index_select(1, self._places)
