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
from dse.environment.draws import Draws, Importance, normal
from dse.environment.user_environment import UserEnvironment
from dse.nn import QAM
from dse.scenario import Scenario
from dse.user_code.calling import private_copy

_MOST_NOISES = 64  # that are kept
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
        self._seeds = seeds = Seeds(scenario.seed, users, int(stream))
        self.draws = Draws(scenario, source, seeds, importance, device)
        self.layout = self.draws.layout
        heard = scenario.heard(users)
        self._spare_shape = (scenario.antennas, (scenario.pilot_symbols or heard) - heard)
        self._cache = DrawCache(16 * DRAW_BLOCKS * self.layout.realizations * scenario.antennas * heard, device)
        self._environment = environment and private_copy(environment, {}, device)
        self._qam = QAM(scenario.qam_order).to(device, torch.float32)
        shape = (scenario.antennas, self.layout.vectors)
        # It must not refer to `self`: in a cycle, a finished load's memory and file would wait for the collector.
        self._replication_noise = lru_cache(max(2, min(_MOST_NOISES, 2**22 // math.prod(shape))))(
            lambda number: normal(shape, seeds.generator(Purpose.NOISE, number)).to(device, non_blocking=True)
        )

    def batch(self, numbers: range) -> Batch:
        pieces = []
        for draw, some in groupby(numbers, lambda number: number // DRAW_BLOCKS):
            places = [number % DRAW_BLOCKS for number in some]
            pieces.append([part[places[0] : places[-1] + 1] for part in self.prepare(draw)])
        *parts, turns = pieces[0] if len(pieces) == 1 else map(torch.cat, zip(*pieces, strict=True))
        # Fresh noise is costly. Other phases on the antennas give a matrix's rows other projections of the same.
        noise = turns.new_empty(*turns.shape[:2], self.layout.vectors)
        for number, own_turns, out in zip(numbers, turns, noise, strict=True):
            torch.mul(self._replication_noise(self.layout.noise_number(number)), own_turns, out=out)
        channel, pilot_noise, watched, peaks, weights, levels = (part.flatten(0, 1) for part in parts)
        spare = torch.empty(len(numbers), *self._spare_shape, dtype=torch.complex64, device="cpu")
        for number, out in zip(numbers, spare, strict=True) if spare.numel() else ():
            out.copy_(normal(out.shape, self._seeds.generator(Purpose.SPARE_PILOTS, number)))
        seeds = [self._seeds.of_frame(number) for number in numbers]
        channel = channel.mT
        data = weights, levels, noise, spare.to(noise.device, non_blocking=True)
        batch = Batch(channel, channel, pilot_noise.mT, watched, peaks, *data, seeds[0], self._qam, len(numbers))
        return batch.through(self._environment, seeds) if self._environment else batch

    def prepare(self, draw: int) -> tuple[Tensor, ...]:
        """Return a `Draw`, which is made if it is not kept."""
        return self._cache.get(draw, self._make)

    @torch.no_grad()
    def _make(self, number: int) -> tuple[Tensor, ...]:
        draw = self.draws.finish(self.draws.ingredients(number))
        return draw._replace(peaks=draw.peaks.cpu())  # the host plans the conversions by them
