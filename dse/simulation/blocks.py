"""Numbered blocks of randomness, which all designs share.

Every constant here and in `importance` decides which samples a stored sum stands for. Changing one, or the order
of the draws, needs a new run format version.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.sources import ChannelSource
from dse.nn import PowerControl
from dse.scenario import Scenario
from dse.simulation.batch import Batch
from dse.simulation.draw_cache import DrawCache
from dse.simulation.importance import WEIGHT_UNIT, pick
from dse.simulation.kernels.status import KERNELS_ENABLED
from dse.simulation.kernels.waves import fast_sum_of_waves

DRAW_BLOCKS = 8  # whose channels are made together
_UES = 64  # in a block, over all its realizations
_GROUPS = 32
_SCOUT_BLOCKS = 4
_WHOLE_FILE_BLOCKS = 256  # a file that fits in this many blocks is always used whole
_NOISE_ROUNDS = 16  # blocks of a group that turn the same noise by their own phases
_CANDIDATES, _CANDIDATES_UP_TO_USERS = 4, 8  # pilot noises for each channel. At low loads they decide the errors.

# The share of bits that each UE is expected to lose [R, U], from channels and pilot noise [R, B, U].
Risk = Callable[[Tensor, Tensor], Tensor]


class Stream(IntEnum):
    """Independent families of blocks."""

    MAIN = 0
    CONFIRM = 1
    TRAIN = 2
    CALIBRATE = 3


class _Purpose(IntEnum):
    SYMBOLS = 0
    CHANNELS = 1
    FILE_ORDER = 2
    NOISE = 3
    PICKS = 4
    OWN_CHAIN = 5


class Layout:
    """The sizes of one load's blocks. Block n belongs to group n mod `groups`, the independent samples.

    Each group owns its share of a file's realizations, so using a channel twice never passes for new evidence.
    """

    def __init__(self, scenario: Scenario, source: ChannelSource, users: int) -> None:
        self.users, self.realizations = users, max(1, _UES // users)
        # A few weak UEs make most errors, so only a quarter are watched, for four times as long.
        self.watched = min(users, max(2, -(-users // 4)))
        self.vectors = 64 * round(users / self.watched)
        self.symbols = self.realizations * self.watched * self.vectors
        self.bits = self.symbols * (scenario.qam_order.bit_length() - 1)
        self.available = source.count(users) if isinstance(source, ChannelFile) else math.inf
        self.groups = int(self.available) if self.available <= _WHOLE_FILE_BLOCKS else _GROUPS
        self.scout = _SCOUT_BLOCKS if self.groups >= _SCOUT_BLOCKS else 2 * self.groups
        blocks = _GROUPS * (1.0 if scenario.target_rate else max(1.0, 0.01 / scenario.target_ber))
        if self.available / self.realizations <= _WHOLE_FILE_BLOCKS:
            blocks = max(blocks, self.available / self.realizations)
        self.first_stage = math.ceil(blocks / self.groups) * self.groups

    def stages(self) -> Iterator[int]:
        """Yield the growing numbers of blocks that sums are kept for. Groups stay equal in size."""
        rounds = self.first_stage // self.groups
        while True:
            yield rounds * self.groups
            rounds = math.ceil(1.25 * rounds)


class Blocks:
    """The blocks of one load. Block n is the same for everyone who asks, in any process.

    With `risk`, realizations and UEs that are likely to err are preferred, and weighted down. Without it every
    realization is kept and every UE watched.
    """

    def __init__(
        self, scenario: Scenario, source: ChannelSource, users: int, stream: Stream, risk: Risk | None = None
    ) -> None:
        self.scenario, self.users, self.layout = scenario, users, Layout(scenario, source, users)
        if isinstance(source, MmMagicChannels) and KERNELS_ENABLED:
            source = replace(source, waves=fast_sum_of_waves)
        self._source, self._stream, self._risk = source, stream, risk
        self._draws = DrawCache(16 * DRAW_BLOCKS * self.layout.realizations * scenario.antennas * users)
        self._group_noise = lru_cache(max(2, min(2 * _GROUPS, 2**22 // (scenario.antennas * self.layout.vectors))))(
            self._make_noise
        )

    def batch(self, numbers: Sequence[int]) -> Batch:
        channel, pilot_noise, watched, weights, levels, noise = map(
            torch.cat, zip(*map(self._block, numbers), strict=True)
        )
        seed = int(self._seeds(_Purpose.OWN_CHAIN, numbers[0]).generate_state(1)[0])
        return Batch(channel, pilot_noise, watched, weights, levels, noise, seed)

    def prepare(self, draw: int) -> None:
        """Make a draw's channels ahead of their use."""
        self._draws.get(draw, self._make_draw)

    def _block(self, number: int) -> tuple[Tensor, ...]:
        draw, position = divmod(number, DRAW_BLOCKS)
        layout, random = self.layout, np.random.default_rng(self._seeds(_Purpose.SYMBOLS, number))
        shape = (layout.realizations, self.users, layout.vectors, 2)
        raw = random.bit_generator.random_raw(math.prod(shape) // 8).astype("<u8", copy=False).view(np.uint8)
        levels = raw.reshape(shape) & (math.isqrt(self.scenario.qam_order) - 1)
        # Fresh noise is dear. Other phases on the antennas give a matrix's rows other projections of the same noise.
        turns = np.exp(2j * np.pi * random.random((1, self.scenario.antennas, 1))).astype(np.complex64)
        turn, group = divmod(number, layout.groups)
        noise = self._group_noise(turn // _NOISE_ROUNDS * layout.groups + group) * torch.from_numpy(turns)
        return (*(part[position] for part in self._draws.get(draw, self._make_draw)), torch.from_numpy(levels), noise)

    def _seeds(self, purpose: _Purpose, number: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.scenario.seed, spawn_key=(self.users, self._stream, purpose, number))

    def _generator(self, purpose: _Purpose, number: int) -> torch.Generator:
        return torch.Generator().manual_seed(int(self._seeds(purpose, number).generate_state(1)[0]))

    def _make_noise(self, number: int) -> Tensor:
        return _normal((self.scenario.antennas, self.layout.vectors), self._generator(_Purpose.NOISE, number))

    def _make_draw(self, draw: int) -> tuple[Tensor, ...]:
        """Return the channels, pilot noise, watched UEs and weights, each with a first axis for the blocks."""
        count, generator = self.layout.realizations, self._generator(_Purpose.PICKS, draw)
        channel = self._channels(draw)
        if self._risk is None:
            watched = torch.arange(self.users, device="cpu").expand(len(channel), -1)
            parts = channel, _normal(channel.shape, generator), watched, torch.full_like(watched, WEIGHT_UNIT)
            return tuple(part.unflatten(0, (DRAW_BLOCKS, count)) for part in parts)
        candidates = _CANDIDATES if self.users <= _CANDIDATES_UP_TO_USERS else 1
        channel = channel.repeat_interleave(candidates, 0)
        pilot_noise = _normal(channel.shape, generator)
        risk = self._risk(channel, pilot_noise).double()
        kept, kept_weights = pick(risk.mean(-1).view(DRAW_BLOCKS, -1), count, generator)
        kept = kept + count * candidates * torch.arange(DRAW_BLOCKS, device="cpu")[:, None]
        watched, weights = pick(risk[kept], self.layout.watched, generator)
        weights = (WEIGHT_UNIT * kept_weights[..., None] * weights).round().long()
        return channel[kept], pilot_noise[kept], watched, weights

    def _channels(self, draw: int) -> Tensor:
        if isinstance(self._source, ChannelFile):
            numbers = range(draw * DRAW_BLOCKS, (draw + 1) * DRAW_BLOCKS)
            raw = self._source.read(self.users, [index for number in numbers for index in self._file_indices(number)])
        else:
            count = DRAW_BLOCKS * self.layout.realizations
            raw = self._source.draw(count, self.users, self._generator(_Purpose.CHANNELS, draw))
        return PowerControl(self.scenario.power_control_ratio)(raw).to(torch.complex64).contiguous()

    def _file_indices(self, number: int) -> list[int]:
        layout = self.layout
        turn, group = divmod(number, layout.groups)
        first, end = (int(layout.available) * edge // layout.groups for edge in (group, group + 1))
        order = np.random.default_rng(self._seeds(_Purpose.FILE_ORDER, group)).permutation(end - first)
        positions = np.arange(turn * layout.realizations, (turn + 1) * layout.realizations)
        return list((first + order[positions % len(order)]).tolist())


def _normal(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64, device="cpu", generator=generator)
