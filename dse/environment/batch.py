"""The samples of some blocks: a `Frame` in the compact form that accelerators read, with its sampling weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
    pilot_channel: Tensor  # the same object, unless an environment has made them differ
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
    """Each realization has its own symbols and pilot noise. Those of a block share its data noise, if it is clean."""

    weights: Tensor  # [R, S], whole numbers that undo the importance sampling of realizations and UEs
    levels: Tensor  # [R, U, T, 2], the symbols' level indices on I and Q
    noise: Tensor  # [block or R, B, T]
    spare_noise: Tensor  # [block or R, B, P − U], on the pilots that no UE sends
    seed: int  # for a user's chain that draws randomness of its own
    qam: QAM
    blocks: int
    distorted: Tensor | None = None  # [R, U, T], what is transmitted if that is not just the symbols

    @cached_property
    def watched_levels(self) -> Tensor:
        return self.watched_outputs(self.levels)

    def sent_levels(self, group: int) -> Tensor:
        """A flat link has no groups."""
        return self.watched_levels

    def watched_outputs(self, values: Tensor) -> Tensor:
        """Return [R, S, ...] of values [R, U, ...]."""
        return take(values.flatten(0, 1), self.watched_places.view_as(self.watched))

    @cached_property
    def symbols(self) -> Tensor:
        return self.qam.from_levels(self.levels)

    @property
    def transmitted(self) -> Tensor:
        return self.symbols if self.distorted is None else self.distorted

    @cached_property
    def frame(self) -> Frame:
        noise, spare = (
            part.repeat_interleave(len(self.channel) // len(part), 0) for part in (self.noise, self.spare_noise)
        )
        channel = self.channel[:, None]
        pilot_noise = torch.cat([self.pilot_noise, spare], -1)
        pilot_channel = channel if self.pilot_channel is self.channel else self.pilot_channel[:, None]
        return Frame(channel, pilot_channel, self.transmitted[:, None], noise[:, None], pilot_noise[:, None], self.seed)

    def through(self, environment: Callable[[Frame], Frame], seeds: Sequence[int]) -> "Batch":
        """Return the batch after an environment. It gets one block at a time, each with its seed."""
        by_block = zip(*(value.chunk(self.blocks) for value in self.frame.tensors().values()), seeds, strict=True)
        results = [environment(Frame(*block)).tensors().values() for block in by_block]
        channel, pilot_channel, sent, noise, pilot_noise = (
            torch.cat(parts)[:, 0] for parts in zip(*results, strict=True)
        )
        heard = channel.shape[-1]
        return replace(
            self,
            channel=channel,
            pilot_channel=channel if torch.equal(channel, pilot_channel) else pilot_channel,
            pilot_noise=pilot_noise[..., :heard],
            spare_noise=pilot_noise[..., heard:],
            peaks=peak_variances(channel).cpu(),
            noise=noise.contiguous(),
            distorted=sent.contiguous(),
        )

    def weighted_sums(self, counts: Tensor) -> Tensor:
        """Return [..., block] for counts [..., R, S]."""
        return (counts * self.weights).flatten(-2).unflatten(-1, (self.blocks, -1)).sum(-1)
