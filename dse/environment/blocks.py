"""Numbered blocks of samples: the common random numbers of all designs."""

import math
from functools import lru_cache
from itertools import groupby

import torch
from torch import Tensor

from dse.channels.sources import ChannelSource
from dse.environment.batch import Batch
from dse.environment.block_layout import DRAW_BLOCKS, Purpose, Seeds, Stream
from dse.environment.draw_cache import DrawCache
from dse.environment.draws import Draw, Draws, Importance, normal
from dse.environment.user_environment import UserEnvironment
from dse.nn import QAM
from dse.scenario import Scenario
from dse.user_code.calling import private_copy

_MOST_NOISES = 64  # that are kept
_MOST_NOISE_VALUES = 2**22
_CPU = torch.device("cpu")


class Blocks:
    """The blocks of one load, on one device. Block n is the same for everyone who asks, in any process."""

    def __init__(
        self,
        scenario: Scenario,
        source: ChannelSource,
        users: int,
        stream: Stream,
        importance: Importance | None = None,
        device: torch.device = _CPU,
        environment: UserEnvironment | None = None,
    ) -> None:
        seeds = Seeds(scenario.seed, users, int(stream))
        self._seeds = seeds
        self.draws = Draws(scenario, source, seeds, importance, device)
        self.layout = self.draws.layout
        heard = scenario.heard(users)
        self._spare_shape = (scenario.antennas, (scenario.pilot_symbols or heard) - heard)
        self._moves = scenario.channel.speed_kmh > 0
        matrices = 3 if self._moves else 2  # the channel, the pilots' noise, and their own channel
        matrix_bytes = 8 * scenario.antennas * heard
        self._cache = DrawCache(DRAW_BLOCKS * self.layout.realizations * matrices * matrix_bytes, device)
        self._environment = environment and private_copy(environment, {}, device)
        self._qam = QAM(scenario.qam_order).to(device, torch.float32)
        shape = (scenario.antennas, self.layout.vectors)

        # It must not refer to `self`: in a cycle, a finished load's memory and file would wait for the collector.
        def replication_noise(number: int) -> Tensor:
            return normal(shape, seeds.generator(Purpose.NOISE, number)).to(device, non_blocking=True)

        kept = max(2, min(_MOST_NOISES, _MOST_NOISE_VALUES // math.prod(shape)))
        self._replication_noise = lru_cache(kept)(replication_noise)

    def batch(self, numbers: range) -> Batch:
        draw = self._draw_of(numbers)
        channel = draw.channel.flatten(0, 1).mT
        noise = self._noise(numbers, draw.turns)
        batch = Batch(
            channel=channel,
            pilot_channel=draw.earlier.flatten(0, 1).mT if self._moves else channel,
            has_own_pilot_channel=self._moves,
            pilot_noise=draw.pilot_noise.flatten(0, 1).mT,
            watched=draw.watched.flatten(0, 1),
            peaks=draw.peaks.flatten(0, 1),
            weights=draw.weights.flatten(0, 1),
            levels=draw.levels.flatten(0, 1),
            noise=noise,
            spare_noise=self._spare_noise(numbers).to(noise.device, non_blocking=True),
            seeds=[self._seeds.of_frame(number) for number in numbers],
            qam=self._qam,
        )
        return batch.through(self._environment) if self._environment else batch

    def prepare(self, number: int) -> Draw:
        """Return a draw, which is made if it is not kept."""
        return Draw(*self._cache.get(number, self._make))

    @torch.no_grad()
    def _make(self, number: int) -> Draw:
        draw = self.draws.finish(self.draws.ingredients(number))
        return draw._replace(peaks=draw.peaks.cpu())  # the host plans the conversions by them

    def _draw_of(self, numbers: range) -> Draw:
        """Return these blocks' part of the draws that they belong to."""
        pieces = []
        for draw_number, blocks in groupby(numbers, lambda number: number // DRAW_BLOCKS):
            places = [number % DRAW_BLOCKS for number in blocks]
            pieces.append(Draw(*(part[places[0] : places[-1] + 1] for part in self.prepare(draw_number))))
        if len(pieces) == 1:
            return pieces[0]
        return Draw(*(torch.cat(parts) for parts in zip(*pieces, strict=True)))

    def _noise(self, numbers: range, turns: Tensor) -> Tensor:
        """Fresh noise is costly. Other phases on the antennas give a matrix's rows other projections of the same."""
        noise = turns.new_empty(*turns.shape[:2], self.layout.vectors)
        for index, number in enumerate(numbers):
            shared = self._replication_noise(self.layout.noise_number(number))
            torch.mul(shared, turns[index], out=noise[index])
        return noise

    def _spare_noise(self, numbers: range) -> Tensor:
        if 0 in self._spare_shape:
            return torch.empty(len(numbers), *self._spare_shape, dtype=torch.complex64, device="cpu")
        generators = [self._seeds.generator(Purpose.SPARE_PILOTS, number) for number in numbers]
        return torch.stack([normal(self._spare_shape, generator) for generator in generators])
