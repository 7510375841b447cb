"""The samples of some blocks: a `Frame` in the compact form that accelerators read, with its sampling weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from dse.environment.samples import draw_by_block, joined_frames
from dse.nn import QAM, received_variance
from dse.nn._arguments import take
from dse.nn.frame import Frame


def peak_variances(channel: Tensor) -> Tensor:
    """Return [..., B′]: the signal's variance on the strongest of the B′ centre antennas, for B′ = 0 … B."""
    total = channel.shape[-2]
    widths = torch.arange(1, total + 1, device=channel.device)
    first = (total - widths) // 2
    # A window that is one wider has gained its first antenna and its last in turns.
    gained = torch.where((total - widths) % 2 == 1, first, first + widths - 1)
    strongest_so_far = received_variance(channel, 0.0)[..., gained].cummax(-1).values
    return pad(strongest_so_far, (1, 0))


@dataclass(frozen=True)
class Pilots:
    """What the equalizers' matrices are made from."""

    channel: Tensor  # [R, B, U], after power control. The U are all UEs that are heard.
    pilot_channel: Tensor  # the same while the pilots are sent
    pilot_noise: Tensor  # [R, B, U]
    watched: Tensor  # [R, S], the UEs whose symbols are detected
    peaks: Tensor  # [R, B + 1], from `peak_variances`, on the host
    has_own_pilot_channel: bool = field(default=False, kw_only=True)  # or else it equals `channel`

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
    seeds: Sequence[int]  # of each block, for what only some receivers and environments draw
    qam: QAM
    distorted: Tensor | None = None  # [R, U, T], what is transmitted if that is not just the symbols

    @property
    def blocks(self) -> int:
        return len(self.seeds)

    def draw(self, name: str, shape: Sequence[int]) -> Tensor:
        return draw_by_block(self.seeds, self.channel, name, shape)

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
        channel = self.channel[:, None]
        pilot_noise = torch.cat([self.pilot_noise, self._for_each_realization(self.spare_noise)], -1)
        return Frame(
            channel=channel,
            pilot_channel=self.pilot_channel[:, None] if self.has_own_pilot_channel else channel,
            transmitted=self.transmitted[:, None],
            noise=self._for_each_realization(self.noise)[:, None],
            pilot_noise=pilot_noise[:, None],
            seed=self.seeds[0],
        )

    @property
    def frame_for_combiners(self) -> Frame:
        return self.frame

    def _for_each_realization(self, noise: Tensor) -> Tensor:
        return noise.repeat_interleave(len(self.channel) // len(noise), 0)

    def through(self, environment: Callable[[Frame], Frame]) -> "Batch":
        """Return the batch after an environment. It gets one block at a time, each with its seed."""
        chunks = {name: value.chunk(self.blocks) for name, value in self.frame.tensors().items()}
        changed = []
        for block, seed in enumerate(self.seeds):
            tensors = {name: parts[block] for name, parts in chunks.items()}
            changed.append(environment(Frame(**tensors, seed=seed)))
        frame = joined_frames(changed)
        channel = frame.channel[:, 0]
        pilot_channel = frame.pilot_channel[:, 0]
        heard = channel.shape[-1]
        return replace(
            self,
            channel=channel,
            pilot_channel=pilot_channel,
            has_own_pilot_channel=not torch.equal(channel, pilot_channel),
            pilot_noise=frame.pilot_noise[:, 0, :, :heard],
            spare_noise=frame.pilot_noise[:, 0, :, heard:],
            peaks=peak_variances(channel).cpu(),
            noise=frame.noise[:, 0].contiguous(),
            distorted=frame.transmitted[:, 0].contiguous(),
        )

    def weighted_sums(self, counts: Tensor) -> Tensor:
        """Return [..., block] for counts [..., R, S]."""
        return (counts * self.weights).flatten(-2).unflatten(-1, (self.blocks, -1)).sum(-1)
