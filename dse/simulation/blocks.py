"""Numbered blocks of randomness, and the order in which a design takes them.

Every constant here decides which samples a stored count stands for. Changing one, or the order of the
draws, needs a new run format version.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.sources import ChannelSource
from dse.nn import QAM, PowerControl
from dse.scenario import Scenario
from dse.simulation.channel_cache import ChannelCache
from dse.simulation.kernels.waves import fast_sum_of_waves

DRAW_BLOCKS = 8  # whose channels are made together
_ROWS = 64  # UEs in a block, over all its realizations
_GROUPS = 32
_SCOUT_BLOCKS = 4
_CHANNEL_CYCLE = 256  # blocks, a multiple of _GROUPS
_WHOLE_FILE_BLOCKS = 256  # a file that fits in this many blocks is always used whole


class Stream(IntEnum):
    """Independent families of blocks."""

    MAIN = 0
    CONFIRM = 1
    TRAIN = 2


@dataclass(frozen=True)
class Block:
    """Some channel realizations, each with its own symbols and pilot noise. They share the data noise."""

    channel: Tensor  # [R, B, U], after power control
    pilot_noise: Tensor  # [R, B, U]
    levels: Tensor  # [R, U, T, 2], the symbols' level indices on I and Q
    noise: Tensor  # [B, T]


def stack_blocks(blocks: Sequence[Block], device: torch.device) -> Block:
    """Return one block on `device` whose tensors have a new first axis, with noise [N, 1, B, T]."""
    parts = zip(*((b.channel, b.pilot_noise, b.levels, b.noise[None]) for b in blocks), strict=True)
    return Block(*(torch.stack(part).to(device) for part in parts))


class Blocks:
    """The blocks of one load. Block n is the same for everyone who asks, in any process.

    Block n belongs to group n mod `groups`, and groups are the independent samples. Each group owns its
    share of a file's realizations, so using a channel twice never passes for new evidence.
    """

    def __init__(self, scenario: Scenario, source: ChannelSource, users: int, stream: Stream = Stream.MAIN) -> None:
        self.scenario, self.source, self.users, self.stream = scenario, source, users, stream
        self.qam = QAM(scenario.qam_order)
        self.realizations = max(1, _ROWS // users)
        # At low loads nearly all variance comes from the pilot noise. So realizations are short, and a
        # model's channels, which are dear, serve several times within their group.
        self.vectors = 64 if users <= 2 else 128
        self._channel_uses = 1 if isinstance(source, ChannelFile) else max(1, 8 // users)
        self.symbols = self.realizations * users * self.vectors
        self.bits = self.symbols * self.qam.bits_per_symbol
        self.available = source.count(users) if isinstance(source, ChannelFile) else math.inf
        self.groups = int(self.available) if self.available <= _WHOLE_FILE_BLOCKS else _GROUPS
        self.scout = _SCOUT_BLOCKS if self.groups >= _SCOUT_BLOCKS else 2 * self.groups
        self._cache = ChannelCache((DRAW_BLOCKS, self.realizations, scenario.antennas, users))

    def stages(self) -> Iterator[int]:
        """Yield the growing numbers of blocks after which a design may stop. Groups stay equal in size."""
        blocks = _GROUPS * max(1.0, 0.01 / self.scenario.target_ber)
        if self.available / self.realizations <= _WHOLE_FILE_BLOCKS:
            blocks = max(blocks, self.available / self.realizations)
        rounds = math.ceil(blocks / self.groups)
        while True:
            yield rounds * self.groups
            rounds = math.ceil(1.4 * rounds)

    def __getitem__(self, number: int) -> Block:
        cycle, position = divmod(number, _CHANNEL_CYCLE)
        channel = self._channel(cycle // self._channel_uses * _CHANNEL_CYCLE + position)
        generator = self._generator(number, purpose=0)
        shape = (self.realizations, self.users, self.vectors, 2)
        return Block(
            channel,
            torch.randn(channel.shape, dtype=torch.complex64, generator=generator),
            torch.randint(self.qam.levels, shape, dtype=torch.int32, generator=generator),
            torch.randn(channel.shape[1], self.vectors, dtype=torch.complex64, generator=generator),
        )

    def _generator(self, number: int, purpose: int) -> torch.Generator:
        sequence = np.random.SeedSequence(self.scenario.seed, spawn_key=(self.users, self.stream, purpose, number))
        return torch.Generator().manual_seed(int(sequence.generate_state(1)[0]))

    def _channel(self, number: int) -> Tensor:
        draw, position = divmod(number, DRAW_BLOCKS)
        return self._cache.get(draw, self._make_draw)[position]

    def _make_draw(self, draw: int) -> Tensor:
        if isinstance(self.source, ChannelFile):
            numbers = range(draw * DRAW_BLOCKS, (draw + 1) * DRAW_BLOCKS)
            raw = self.source.read(self.users, [index for number in numbers for index in self._file_indices(number)])
        else:
            source = (
                replace(self.source, waves=fast_sum_of_waves)
                if isinstance(self.source, MmMagicChannels)
                else self.source
            )
            raw = source.draw(DRAW_BLOCKS * self.realizations, self.users, self._generator(draw, purpose=1))
        channels = PowerControl(self.scenario.power_control_ratio)(raw).to(torch.complex64)
        return channels.contiguous().unflatten(0, (DRAW_BLOCKS, -1))

    def _file_indices(self, number: int) -> list[int]:
        turn, group = divmod(number, self.groups)
        first, end = (int(self.available) * edge // self.groups for edge in (group, group + 1))
        order = torch.randperm(end - first, generator=self._generator(group, purpose=2))
        positions = torch.arange(turn * self.realizations, (turn + 1) * self.realizations)
        return (first + order[positions % len(order)]).tolist()
