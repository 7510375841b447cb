"""Makes the samples of some blocks. The host draws the randomness, so a seed means the same on every device."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from dse.channels.delays import phasors
from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.sources import ChannelSource
from dse.channels.waves import Paths
from dse.environment.batch import peak_variances
from dse.environment.block_layout import CPU_BLOCKS, DRAW_BLOCKS, LOW_LOAD, BlockLayout, Purpose, Seeds
from dse.environment.collisions import CollidingDrops
from dse.environment.importance import WEIGHT_UNIT, pick
from dse.nn._arguments import take
from dse.nn.served import ServedPowerControl
from dse.scenario import Scenario

_CANDIDATES = 4  # turnings of each channel's pilot noise at a low load, where that noise decides the errors
_MOST_COLLIDING = 128  # UEs. Beyond, comparing all pairs for all alternatives takes too much memory.

# The share of bits that each UE is expected to lose [ΣR, U], from pairs of channels and pilot noise [R, B, U].
Importance = Callable[[Iterable[tuple[Tensor, Tensor]]], Tensor]


class Ingredients(NamedTuple):
    """The host's part of a draw. Tensors are [block, R, ...]."""

    drops: Paths | Tensor  # or channels [drop, B, U] that need no summing
    weights: Tensor  # of the drops
    pilot_noise: Tensor
    levels: Tensor
    picks: Generator


class Draw(NamedTuple):
    """A `Batch`'s tensors with a first axis for the blocks. All that reads a channel goes along the antennas."""

    channel: Tensor  # [block, R, U, B]
    pilot_noise: Tensor  # the same
    watched: Tensor
    peaks: Tensor
    weights: Tensor
    levels: Tensor
    turns: Tensor  # [block, B, 1], the phases of the data noise


@dataclass
class Draws:
    """With `importance`, drops and UEs are chosen by importance sampling. Without it all are kept."""

    scenario: Scenario
    source: ChannelSource
    seeds: Seeds
    importance: Importance | None
    device: torch.device

    def __post_init__(self) -> None:
        self._users, self._heard = self.seeds.users, self.scenario.heard(self.seeds.users)
        self.layout = BlockLayout(self.scenario, self.source, self._users)

    def ingredients(self, number: int) -> Ingredients:
        scenario = self.scenario
        source = self.source
        users = self._heard
        shape = (DRAW_BLOCKS, self.layout.realizations)
        generator = self.seeds.generator(Purpose.CHANNELS, number)
        count = math.prod(shape)
        weights = torch.ones(shape, dtype=torch.float64, device="cpu")
        drops: Paths | Tensor
        if isinstance(source, ChannelFile):
            blocks = range(number * DRAW_BLOCKS, (number + 1) * DRAW_BLOCKS)
            drops = source.read(
                users, [index for block in blocks for index in self.layout.file_indices(self.seeds, block)]
            )
        elif not isinstance(source, MmMagicChannels):
            drops = source.draw(count, users, generator)
        elif self.importance and 1 < users <= _MOST_COLLIDING and "k" in source.model.large_scale:
            colliding = CollidingDrops(source, scenario.power_control_ratio, scenario.target_share)
            drops, weights = colliding.draw(count, users, generator)
        else:
            drops = source.draw_paths(count, users, generator)
        symbols = self.seeds.sequence(Purpose.SYMBOLS, number)
        levels = random_levels((*shape, users, self.layout.vectors), scenario.qam_order, symbols)
        picks = self.seeds.generator(Purpose.PICKS, number)
        return Ingredients(drops, weights.view(shape), normal((*shape, users, scenario.antennas), picks), levels, picks)

    def finish(self, ingredients: Ingredients) -> Draw:
        """Do the arithmetic, on the device, without waiting for any value."""
        drops, *parts, generator = ingredients
        weights, pilot_noise, levels = map(self._moved, parts)
        if isinstance(drops, Paths):
            assert isinstance(self.source, MmMagicChannels)
            raw = self.source.channels(Paths(*map(self._moved, drops)), self._heard)
        else:
            raw = self._moved(drops)
        channel = controlled(raw, self.scenario).mT.to(torch.complex64).contiguous().view_as(pilot_noise)
        served = (*channel.shape[:2], self._users)
        if self.importance is None:
            watched = torch.arange(self._users, device=self.device).expand(served)
            weights = torch.ones_like(watched)
        else:
            if self._users > LOW_LOAD:
                importance = self.importance(self._pieces(channel, pilot_noise)).double().view(served)
            else:
                channel, pilot_noise, importance, weights = self._pick_pilots(channel, pilot_noise, weights, generator)
            watched, own_weights = pick(importance, self.layout.watched, generator)
            weights = weights[..., None] * own_weights
        turns = self._phases((DRAW_BLOCKS, self.scenario.antennas, 1), generator)
        whole_weights = (WEIGHT_UNIT * weights).round().long()
        return Draw(channel, pilot_noise, watched, peak_variances(channel.mT), whole_weights, levels, turns)

    def _pick_pilots(self, channel: Tensor, noise: Tensor, weights: Tensor, generator: Generator) -> tuple[Tensor, ...]:
        """Return the channels, pilot noise, importances and weights of the pairs that each block keeps."""
        assert self.importance
        blocks, count = channel.shape[:2]
        turns = self._phases((_CANDIDATES, blocks, 1, 1, self.scenario.antennas), generator)
        importances = self.importance(piece for turn in turns for piece in self._pieces(channel, noise * turn))
        importances = importances.view(_CANDIDATES, blocks, count, -1).movedim(0, 2).double()
        kept, kept_weights = pick((importances.mean(-1) * weights[..., None]).flatten(1), count, generator)
        block = torch.arange(blocks, device=self.device)[:, None]
        channel, noise, weights = (
            take(part.flatten(0, 1), block * count + kept // _CANDIDATES) for part in (channel, noise, weights)
        )
        noise *= take(turns.flatten(0, 2), kept % _CANDIDATES * blocks + block)
        return channel, noise, importances.flatten(1, 2)[block, kept], weights * kept_weights

    def _pieces(self, channel: Tensor, noise: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        size = self.layout.realizations * (CPU_BLOCKS if self.device.type == "cpu" else DRAW_BLOCKS)
        return zip(channel.flatten(0, 1).mT.split(size), noise.flatten(0, 1).mT.split(size), strict=True)

    def _moved(self, values: Tensor) -> Tensor:
        return values.to(self.device, non_blocking=True)

    def _phases(self, shape: Sequence[int], generator: Generator) -> Tensor:
        return phasors(self._moved(torch.rand(shape, dtype=torch.float32, device="cpu", generator=generator)))


def controlled(raw: Tensor, scenario: Scenario) -> Tensor:
    """Return channels [..., B, UEs] after the served UEs' power control, with each interferer at its strength."""
    impairments = scenario.impairments
    return ServedPowerControl(scenario.power_control_ratio, impairments.interferers, impairments.interferer_db)(raw)


def normal(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64, device="cpu", generator=generator)


def random_levels(shape: Sequence[int], qam_order: int, seed: np.random.SeedSequence) -> Tensor:
    """Return level indices [*shape, I/Q], for a multiple of four symbols."""
    raw = np.random.default_rng(seed).bit_generator.random_raw(math.prod(shape) // 4).astype("<u8", copy=False)
    return torch.from_numpy(raw.view(np.uint8).reshape(*shape, 2) & (math.isqrt(qam_order) - 1))
