"""Makes the samples of some blocks. The host draws the randomness, so a seed means the same on every device."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from dse.channels.carrier import root_mean_square
from dse.channels.delays import phasors
from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.motion import Motion
from dse.channels.rayleigh import RayleighChannels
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

Drops = Paths | Tensor  # or channels [drop, B, U] that need no summing


class Candidates(NamedTuple):
    """Realizations that the importance sampling chooses from."""

    channel: Tensor
    pilot_noise: Tensor
    earlier: Tensor | None  # the channel during the pilots, if the UEs move

    def each(self, change: Callable[[Tensor], Tensor]) -> "Candidates":
        earlier = None if self.earlier is None else change(self.earlier)
        return Candidates(change(self.channel), change(self.pilot_noise), earlier)


# The share of bits that each UE is expected to lose [ΣR, U], from candidates [R, B, U].
Importance = Callable[[Iterable[Candidates]], Tensor]


class _Picked(NamedTuple):
    kept: Candidates  # [block, R, U, B]
    importance: Tensor  # [block, R, served UE]
    weights: Tensor  # [block, R]


class Ingredients(NamedTuple):
    """The host's part of a draw. Tensors are [block, R, ...]."""

    drops: Drops
    earlier: Drops | None  # the same during the pilots, if the UEs move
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
    earlier: Tensor  # the channel during the pilots. It has no UEs unless they move.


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
        shape = (DRAW_BLOCKS, self.layout.realizations)
        if isinstance(self.source, ChannelFile):
            drops, earlier = self._read(self.source, number)
            weights = torch.ones(shape, dtype=torch.float64, device="cpu")
        else:
            drops, weights = self._draw(self.source, number)
            earlier = self._before_the_lag(drops, number) if scenario.channel.speed_kmh else None
        symbols = self.seeds.sequence(Purpose.SYMBOLS, number)
        levels = random_levels((*shape, self._heard, self.layout.vectors), scenario.qam_order, symbols)
        picks = self.seeds.generator(Purpose.PICKS, number)
        pilot_noise = normal((*shape, self._heard, scenario.antennas), picks)
        return Ingredients(drops, earlier, weights.view(shape), pilot_noise, levels, picks)

    def _read(self, file: ChannelFile, number: int) -> tuple[Drops, Drops | None]:
        """Return a file's channels during the data, and during the pilots if the UEs move."""
        blocks = range(number * DRAW_BLOCKS, (number + 1) * DRAW_BLOCKS)
        if not self.scenario.channel.speed_kmh:
            indices = [index for block in blocks for index in self.layout.file_indices(self.seeds, block)]
            return file.read(self._heard, indices), None
        during_data = []
        during_pilots = []
        for block in blocks:  # one at a time, since paths take far more memory than their sums
            gains = file.read_paths(self._heard, self.layout.file_indices(self.seeds, block))
            motion = self._motion(self.layout.realizations, block)
            during_data.append(self._as_matrices(gains.sum(1)))
            during_pilots.append(self._as_matrices(motion.earlier_gains(gains).sum(1)))
        return torch.cat(during_data), torch.cat(during_pilots)

    def _draw(self, model: MmMagicChannels | RayleighChannels, number: int) -> tuple[Drops, Tensor]:
        """Return a model's drops, and their importance weights."""
        count = DRAW_BLOCKS * self.layout.realizations
        users = self._heard
        generator = self.seeds.generator(Purpose.CHANNELS, number)
        equal_weights = torch.ones(count, dtype=torch.float64, device="cpu")
        if isinstance(model, RayleighChannels):
            return model.draw(count, users, generator), equal_weights
        if self.importance and 1 < users <= _MOST_COLLIDING and "k" in model.model.large_scale:
            colliding = CollidingDrops(model, self.scenario.power_control_ratio, self.scenario.target_share)
            return colliding.draw(count, users, generator)
        return model.draw_paths(count, users, generator), equal_weights

    def _before_the_lag(self, drops: Drops, number: int) -> Drops:
        """Return a model's drops as they were during the pilots."""
        motion = self._motion(DRAW_BLOCKS * self.layout.realizations, number)
        if isinstance(drops, Paths):
            return drops._replace(turns=drops.turns - motion.doppler_turns(drops))
        one_tap = drops.mT.flatten(0, 1)[:, None]
        return self._as_matrices(motion.earlier_fading(one_tap)[:, 0])

    def _motion(self, count: int, number: int) -> Motion:
        return Motion(self.scenario, count, self._heard, self.seeds.generator(Purpose.MOTION, number))

    def _as_matrices(self, rows: Tensor) -> Tensor:
        """Return [drop, B, U] for [drop·U, B]."""
        return rows.unflatten(0, (-1, self._heard)).mT

    def finish(self, ingredients: Ingredients) -> Draw:
        """Do the arithmetic, on the device, without waiting for any value."""
        generator = ingredients.picks
        weights = self._moved(ingredients.weights)
        kept = self._candidates(ingredients)
        served = (*weights.shape, self._users)
        if self.importance is None:
            watched = torch.arange(self._users, device=self.device).expand(served)
            weights = torch.ones_like(watched)
        else:
            if self._users > LOW_LOAD:
                importance = self.importance(self._pieces(kept)).double().view(served)
            else:
                kept, importance, weights = self._pick_pilots(kept, weights, generator)
            watched, own_weights = pick(importance, self.layout.watched, generator)
            weights = weights[..., None] * own_weights
        return Draw(
            channel=kept.channel,
            pilot_noise=kept.pilot_noise,
            watched=watched,
            peaks=peak_variances(kept.channel.mT),
            weights=(WEIGHT_UNIT * weights).round().long(),
            levels=self._moved(ingredients.levels),
            turns=self._phases((DRAW_BLOCKS, self.scenario.antennas, 1), generator),
            earlier=kept.channel[:, :, :0] if kept.earlier is None else kept.earlier,
        )

    def _candidates(self, ingredients: Ingredients) -> Candidates:
        """Return tensors [block, R, U, B]. The power is controlled on the data's channel, for the pilots' too."""
        pilot_noise = self._moved(ingredients.pilot_noise)

        def by_block(channels: Tensor) -> Tensor:
            return channels.mT.to(torch.complex64).contiguous().view_as(pilot_noise)

        raw = self._summed(ingredients.drops)
        channel = by_block(controlled(raw, self.scenario))
        if ingredients.earlier is None:
            return Candidates(channel, pilot_noise, None)
        amplitudes = root_mean_square(raw.mT.flatten(0, 1)).view(-1, self._heard)
        gains = control_gains(amplitudes, self.scenario)[:, None].to(raw)
        return Candidates(channel, pilot_noise, by_block(gains * self._summed(ingredients.earlier)))

    def _summed(self, drops: Drops) -> Tensor:
        """Return raw channels [drop, B, U] on the device."""
        if not isinstance(drops, Paths):
            return self._moved(drops)
        assert isinstance(self.source, MmMagicChannels)
        return self.source.channels(Paths(*map(self._moved, drops)), self._heard)

    def _pick_pilots(self, given: Candidates, weights: Tensor, generator: Generator) -> _Picked:
        """Try each realization with several turnings of its pilots' noise, and return those that each block keeps."""
        assert self.importance
        blocks, count = weights.shape
        turns = self._phases((_CANDIDATES, blocks, 1, 1, self.scenario.antennas), generator)
        turned = (given._replace(pilot_noise=given.pilot_noise * turn) for turn in turns)
        importances = self.importance(piece for candidates in turned for piece in self._pieces(candidates))
        importances = importances.view(_CANDIDATES, blocks, count, -1).movedim(0, 2).double()
        chosen, own_weights = pick((importances.mean(-1) * weights[..., None]).flatten(1), count, generator)

        block = torch.arange(blocks, device=self.device)[:, None]
        realizations = block * count + chosen // _CANDIDATES
        kept = given.each(lambda part: take(part.flatten(0, 1), realizations))
        kept.pilot_noise.mul_(take(turns.flatten(0, 2), chosen % _CANDIDATES * blocks + block))
        kept_weights = take(weights.flatten(), realizations) * own_weights
        return _Picked(kept, importances.flatten(1, 2)[block, chosen], kept_weights)

    def _pieces(self, candidates: Candidates) -> Iterator[Candidates]:
        """Yield the realizations [R, B, U] of as many blocks at a time as the device works well on."""
        size = CPU_BLOCKS if self.device.type == "cpu" else DRAW_BLOCKS
        for first in range(0, DRAW_BLOCKS, size):
            some = candidates.each(itemgetter(slice(first, first + size)))
            yield some.each(lambda part: part.flatten(0, 1).mT)

    def _moved(self, values: Tensor) -> Tensor:
        return values.to(self.device, non_blocking=True)

    def _phases(self, shape: Sequence[int], generator: Generator) -> Tensor:
        return phasors(self._moved(torch.rand(shape, dtype=torch.float32, device="cpu", generator=generator)))


def controlled(raw: Tensor, scenario: Scenario) -> Tensor:
    """Return channels [..., B, UEs] after the served UEs' power control, with each interferer at its strength."""
    impairments = scenario.impairments
    return ServedPowerControl(scenario.power_control_ratio, impairments.interferers, impairments.interferer_db)(raw)


def control_gains(amplitudes: Tensor, scenario: Scenario) -> Tensor:
    """Return what `controlled` multiplies UEs [..., UEs] with these RMS gains by."""
    on_one_antenna = torch.complex(amplitudes, torch.zeros_like(amplitudes))[..., None, :]
    wanted = controlled(on_one_antenna, scenario)[..., 0, :].real
    return wanted / amplitudes.where(amplitudes > 0, 1)


def normal(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64, device="cpu", generator=generator)


def random_levels(shape: Sequence[int], qam_order: int, seed: np.random.SeedSequence) -> Tensor:
    """Return level indices [*shape, I/Q], for a multiple of four symbols."""
    raw = np.random.default_rng(seed).bit_generator.random_raw(math.prod(shape) // 4).astype("<u8", copy=False)
    return torch.from_numpy(raw.view(np.uint8).reshape(*shape, 2) & (math.isqrt(qam_order) - 1))
