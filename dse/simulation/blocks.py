"""Numbered blocks of randomness, which all designs share.

Every constant here, in `importance` and in `collisions` decides which samples a stored sum stands for. Changing one,
or the order of the draws, needs a new run format version.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.sources import ChannelSource
from dse.nn import PowerControl
from dse.nn._arguments import take
from dse.scenario import Scenario
from dse.simulation.batch import Batch, peak_variances
from dse.simulation.collisions import CollidingDrops
from dse.simulation.draw_cache import DrawCache
from dse.simulation.importance import WEIGHT_UNIT, pick
from dse.simulation.kernels.status import KERNELS_ENABLED
from dse.simulation.kernels.waves import fast_sum_of_waves

DRAW_BLOCKS = 16  # whose channels are made together
_UES = 64  # in a block, over all its realizations
_GROUPS = 32
_SCOUT_BLOCKS = 4
_WHOLE_FILE_BLOCKS = 256  # a file that fits in this many blocks is always used whole
_NOISE_ROUNDS = 16  # blocks of a group that turn the same noise by their own phases
_LOW_LOAD = 4
_CANDIDATES = 4  # turnings of each channel's pilot noise at a low load, where that noise decides the errors
_PIECE_BLOCKS = 2  # whose risk is found together, in the cache

# The share of bits that each UE is expected to lose [ΣR, U], from pairs of channels and pilot noise [R, B, U].
Risk = Callable[[Iterable[tuple[Tensor, Tensor]]], Tensor]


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


class _Seeds(NamedTuple):
    seed: int
    users: int
    stream: int

    def sequence(self, purpose: _Purpose, number: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(self.users, self.stream, purpose, number))

    def generator(self, purpose: _Purpose, number: int) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.sequence(purpose, number).generate_state(1)[0]))


class Layout:
    """The sizes of one load's blocks. Block n belongs to group n mod `groups`, the independent samples.

    Each group owns its share of a file's realizations, so using a channel twice never passes for new evidence.
    """

    def __init__(self, scenario: Scenario, source: ChannelSource, users: int) -> None:
        self.users, self.realizations = users, max(1, _UES // users)
        # A few weak UEs make most errors, so half are watched. At low loads, the luck of the pilot noise outweighs that
        # of the data, so realizations are short.
        self.watched = min(users, max(2, -(-users // 2)))
        self.vectors = 64 if users <= _LOW_LOAD else 128
        self.symbols = self.realizations * self.watched * self.vectors
        self.bits = self.symbols * (scenario.qam_order.bit_length() - 1)
        self.available = source.count(users) if isinstance(source, ChannelFile) else math.inf
        self.groups = int(self.available) if self.available <= _WHOLE_FILE_BLOCKS else _GROUPS
        self.scout = _SCOUT_BLOCKS if self.groups >= _SCOUT_BLOCKS else 2 * self.groups
        blocks = _GROUPS * (1.0 if scenario.target_rate else max(1.0, 0.01 / scenario.target_ber))
        self.least_blocks = blocks  # that see enough errors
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
        self._source, self._seeds, self._risk = source, _Seeds(scenario.seed, users, int(stream)), risk
        self._colliding = None
        if risk and users > 1 and isinstance(source, MmMagicChannels) and "k" in source.model.large_scale:
            target = scenario.target_ber if scenario.target_rate is None else 1 - scenario.target_rate
            self._colliding = CollidingDrops(source, scenario.power_control_ratio, target)
        self._draws = DrawCache(16 * DRAW_BLOCKS * self.layout.realizations * scenario.antennas * users)
        # It must not refer to `self`: in a cycle, a finished load's memory and file would wait for the collector.
        shape, seeds = (scenario.antennas, self.layout.vectors), self._seeds
        self._group_noise = lru_cache(max(2, min(2 * _GROUPS, 2**22 // math.prod(shape))))(
            lambda number: _normal(shape, seeds.generator(_Purpose.NOISE, number))
        )

    def batch(self, numbers: range) -> Batch:
        layout, pieces = self.layout, []
        for draw, some in groupby(numbers, lambda number: number // DRAW_BLOCKS):
            places = [number % DRAW_BLOCKS for number in some]
            pieces.append([part[places[0] : places[-1] + 1] for part in self._draws.get(draw, self._make_draw)])
        *parts, turns = pieces[0] if len(pieces) == 1 else map(torch.cat, zip(*pieces, strict=True))
        # Fresh noise is dear. Other phases on the antennas give a matrix's rows other projections of the same noise.
        noise = torch.empty(len(numbers), self.scenario.antennas, layout.vectors, dtype=torch.complex64, device="cpu")
        for number, own_turns, out in zip(numbers, turns, noise, strict=True):
            rounds, group = divmod(number, layout.groups)
            torch.mul(self._group_noise(rounds // _NOISE_ROUNDS * layout.groups + group), own_turns, out=out)
        channel, pilot_noise, watched, peaks, weights, levels = (part.flatten(0, 1) for part in parts)
        seed = hash((*self._seeds, numbers.start)) % 2**63
        return Batch(channel.mT, pilot_noise.mT, watched, peaks, weights, levels, noise, seed)

    def prepare(self, draw: int) -> None:
        """Make a draw ahead of its use."""
        self._draws.get(draw, self._make_draw)

    def _make_draw(self, draw: int) -> tuple[Tensor, ...]:
        """Return a `Batch`'s tensors with a first axis for the blocks, but the noise's phases in place of the noise.

        Channels and pilot noise are [..., U, B], since all that reads them goes along the antennas.
        """
        layout, generator = self.layout, self._seeds.generator(_Purpose.PICKS, draw)
        drops = (part.unflatten(0, (DRAW_BLOCKS, -1)) for part in self._drops(draw))
        channel, pilot_noise, watched, weights = self._choose(*drops, generator)
        random = np.random.default_rng(self._seeds.sequence(_Purpose.SYMBOLS, draw))
        shape = (DRAW_BLOCKS, layout.realizations, self.users, layout.vectors, 2)
        raw = random.bit_generator.random_raw(math.prod(shape) // 8).astype("<u8", copy=False).view(np.uint8)
        levels = torch.from_numpy(raw.reshape(shape) & (math.isqrt(self.scenario.qam_order) - 1))
        turns = _phases((DRAW_BLOCKS, self.scenario.antennas, 1), generator)
        return channel, pilot_noise, watched, peak_variances(channel.mT), weights, levels, turns

    def _choose(self, channel: Tensor, drop_weights: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Return the channels, pilot noise, watched UEs and weights of some blocks, for channels [block, R, U, B]."""
        (blocks, count), pilot_noise = channel.shape[:2], _normal(channel.shape, generator)
        if self._risk is None:
            watched = torch.arange(self.users, device="cpu").expand(blocks, count, -1)
            return channel, pilot_noise, watched, torch.full_like(watched, WEIGHT_UNIT)
        split = (part.flatten(0, 1).mT.split(_PIECE_BLOCKS * count) for part in (channel, pilot_noise))
        pieces = list(zip(*split, strict=True))
        if self.users > _LOW_LOAD:
            risk = self._risk(pieces).double().view(blocks, count, -1)
        else:
            turns = _phases((_CANDIDATES, blocks, 1, 1, self.scenario.antennas), generator)
            by_piece = turns.mT.unflatten(1, (len(pieces), -1))
            risks = self._risk(
                (some, (noise.unflatten(0, (-1, count)) * turn).flatten(0, 1))
                for candidate in by_piece
                for (some, noise), turn in zip(pieces, candidate, strict=True)
            )
            risks = risks.view(_CANDIDATES, blocks, count, -1).movedim(0, 2).flatten(1, 2).double()
            kept, kept_weights = pick(risks.mean(-1) * drop_weights.repeat_interleave(_CANDIDATES, 1), count, generator)
            block, drop = torch.arange(blocks, device="cpu")[:, None], kept // _CANDIDATES
            channel, pilot_noise = (take(part.flatten(0, 1), block * count + drop) for part in (channel, pilot_noise))
            pilot_noise *= take(turns.flatten(0, 2), kept % _CANDIDATES * blocks + block)
            risk, drop_weights = risks[block, kept], drop_weights[block, drop] * kept_weights
        watched, weights = pick(risk, self.layout.watched, generator)
        return channel, pilot_noise, watched, (WEIGHT_UNIT * drop_weights[..., None] * weights).round().long()

    def _drops(self, draw: int) -> tuple[Tensor, Tensor]:
        """Return the channels [drop, U, B] after power control, and their weights."""
        count, generator = DRAW_BLOCKS * self.layout.realizations, self._seeds.generator(_Purpose.CHANNELS, draw)
        weights = torch.ones(count, dtype=torch.float64, device="cpu")
        if isinstance(self._source, ChannelFile):
            numbers = range(draw * DRAW_BLOCKS, (draw + 1) * DRAW_BLOCKS)
            raw = self._source.read(self.users, [index for number in numbers for index in self._file_indices(number)])
        elif self._colliding:
            raw, weights = self._colliding.draw(count, self.users, generator)
        else:
            raw = self._source.draw(count, self.users, generator)
        return PowerControl(self.scenario.power_control_ratio)(raw).mT.to(torch.complex64).contiguous(), weights

    def _file_indices(self, number: int) -> list[int]:
        layout = self.layout
        turn, group = divmod(number, layout.groups)
        first, end = (int(layout.available) * edge // layout.groups for edge in (group, group + 1))
        order = np.random.default_rng(self._seeds.sequence(_Purpose.FILE_ORDER, group)).permutation(end - first)
        positions = np.arange(turn * layout.realizations, (turn + 1) * layout.realizations)
        return list((first + order[positions % len(order)]).tolist())


def _normal(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64, device="cpu", generator=generator)


def _phases(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    angle = 2 * math.pi * torch.rand(shape, dtype=torch.float32, device="cpu", generator=generator)
    return torch.complex(angle.cos(), angle.sin())
