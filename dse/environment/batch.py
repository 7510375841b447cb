"""The samples of some blocks: a `Frame` in the compact form that accelerators read, with its sampling weights."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from dse.nn import QAM, received_variance
from dse.nn._arguments import take
from dse.nn.frame import Frame


def peak_variances(channel: Tensor) -> Tensor:
    """Return [..., B′]: the signal's variance on the strongest of the B′ centre antennas, for B′ = 0 … B."""
    total = channel.shape[-2]
    widths = torch.arange(1, total + 1, device=channel.device)
    newest = (total - widths) // 2 + (1 - (total - widths) % 2) * (widths - 1)
    return pad(received_variance(channel, 0.0)[..., newest].cummax(-1).values, (1, 0))


@dataclass(frozen=True)
class Pilots:
    """What the equalizers' matrices are made from."""

    channel: Tensor  # [R, B, U], after power control. The U are all UEs that are heard.
    pilot_noise: Tensor  # [R, B, U]
    watched: Tensor  # [R, S], the UEs whose symbols are detected
    peaks: Tensor  # [R, B + 1], from `peak_variances`, on the host

    def watched_rows(self, values: Tensor) -> Tensor:
        """Return [..., R, S, N] of values [..., R, U, N]."""
        return values.flatten(-3, -2).index_select(-2, self.watched_places).unflatten(-2, self.watched.shape)

    @cached_property
    def watched_places(self) -> Tensor:
        """The watched UEs [R·S], numbered through all realizations."""
        realizations, _, users = self.channel.shape
        return (self.watched + users * torch.arange(realizations, device=self.watched.device)[:, None]).flatten()


@dataclass(frozen=True)
class Batch(Pilots):
    """Each realization has its own symbols and pilot noise. Those of one block share its data noise."""

    weights: Tensor  # [R, S], whole numbers that undo the preference in the choice of realizations and UEs
    levels: Tensor  # [R, U, T, 2], the symbols' level indices on I and Q
    noise: Tensor  # [block, B, T]
    spare_noise: Tensor  # [block, B, P − U], on the pilots that no UE sends
    seed: int  # for a user's chain that draws randomness of its own
    qam: QAM

    @cached_property
    def watched_levels(self) -> Tensor:
        return self.watched_outputs(self.levels)

    def watched_outputs(self, values: Tensor) -> Tensor:
        """Return [R, S, ...] of values [R, U, ...]."""
        return take(values.flatten(0, 1), self.watched_places.view_as(self.watched))

    @cached_property
    def symbols(self) -> Tensor:
        return self.qam.from_levels(self.levels)

    @cached_property
    def frame(self) -> Frame:
        noise, spare = (
            part.repeat_interleave(len(self.channel) // len(part), 0) for part in (self.noise, self.spare_noise)
        )
        channel, pilot_noise = self.channel[:, None], torch.cat([self.pilot_noise, spare], -1)
        return Frame(channel, channel, self.symbols[:, None], noise[:, None], pilot_noise[:, None], self.seed)

    def weighted_sums(self, counts: Tensor) -> Tensor:
        """Return [..., block] for counts [..., R, S]."""
        return (counts * self.weights).flatten(-2).unflatten(-1, (len(self.noise), -1)).sum(-1)
