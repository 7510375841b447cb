"""The samples of some blocks, as the backends take them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Pilots:
    """What the equalizers' matrices are made from."""

    channel: Tensor  # [R, B, U], after power control
    pilot_noise: Tensor  # [R, B, U]
    watched: Tensor  # [R, S], the UEs whose symbols are detected

    def to(self, device: torch.device) -> Self:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **{name: value.to(device, non_blocking=True) for name, value in tensors.items()})

    def watched_rows(self, values: Tensor) -> Tensor:
        """Return [..., R, S, N] of values [..., R, U, N]."""
        return values.gather(-2, self.watched[..., None].expand(*values.shape[:-2], -1, values.shape[-1]))

    def peak_variances(self) -> NDArray[np.float32]:
        """Return [R, B′]: the signal's variance on the strongest of the B′ centre antennas, for all B′ at once."""
        parts = self.channel.numpy().view(np.float32)
        variance, total = np.einsum("rbu,rbu->rb", parts, parts), parts.shape[1]
        widths = np.arange(1, total + 1)
        newest = (total - widths) // 2 + np.where((total - widths) % 2, 0, widths - 1)
        peaks = np.zeros((len(parts), total + 1), np.float32)
        np.maximum.accumulate(variance[:, newest], 1, out=peaks[:, 1:])
        return peaks


@dataclass(frozen=True)
class Batch(Pilots):
    """Each realization has its own symbols and pilot noise. Those of one block share its data noise."""

    weights: Tensor  # [R, S], whole numbers that undo the preference in the choice of realizations and UEs
    levels: Tensor  # [R, U, T, 2], the symbols' level indices on I and Q
    noise: Tensor  # [block, B, T]
    seed: int  # for a user's chain that draws randomness of its own

    def watched_levels(self) -> Tensor:
        return self.watched_rows(self.levels.flatten(-2)).unflatten(-1, (-1, 2))

    def received(self, signal: Tensor, noise_variance: float, window: slice = slice(None)) -> Tensor:
        """Return H·s + n on the window's antennas, for the signal H·s [R, B, T]."""
        by_block = signal.unflatten(0, (len(self.noise), -1))[..., window, :]
        return torch.add(by_block, self.noise[:, None, window], alpha=noise_variance**0.5).flatten(0, 1)

    def weighted_sums(self, counts: Tensor) -> Tensor:
        """Return [..., block] for counts [..., R, S]."""
        return (counts * self.weights).flatten(-2).unflatten(-1, (len(self.noise), -1)).sum(-1)
