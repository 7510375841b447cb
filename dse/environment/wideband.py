"""Numbered blocks of OFDM samples. Every realization and every served UE counts alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dse.channels.carrier import summed_products
from dse.channels.files import ChannelFile
from dse.channels.sources import ChannelSource
from dse.environment.batch import peak_variances
from dse.environment.block_layout import BlockLayout, Purpose, Seeds, Stream
from dse.environment.carrier_drops import CarrierDrops
from dse.environment.draw_cache import DrawCache, Parts
from dse.environment.draws import controlled, normal, random_levels
from dse.environment.importance import WEIGHT_UNIT
from dse.environment.samples import draw_by_block, joined_frames
from dse.environment.user_environment import UserEnvironment
from dse.nn import QAM
from dse.nn.frame import Frame
from dse.nn.ofdm import OFDMFrame, in_groups, quarter_turns
from dse.scenario import Scenario
from dse.user_code.calling import private_copy

_RECENT_DROPS = 8


@dataclass(frozen=True)
class WidebandBatch:
    frame: OFDMFrame
    levels: Tensor  # [R, S, served UE, T, 2], the symbols' level indices on I and Q
    peaks: Tensor  # [R, B + 1], from `peak_variances` for the mean subcarrier, on the host
    pilot_peaks: Tensor
    seeds: Sequence[int]  # of each block
    carrier_covariance: Callable[[], Tensor] | None = None  # finds the frame's, where that is a window

    @cached_property
    def frame_for_combiners(self) -> OFDMFrame:
        if self.carrier_covariance is None:
            return self.frame
        return self.frame.replace(carrier_covariance=self.carrier_covariance().to(self.frame.channel.device))

    def draw(self, name: str, shape: Sequence[int]) -> Tensor:
        return draw_by_block(self.seeds, self.frame.channel, name, shape)

    def watched_outputs(self, values: Tensor) -> Tensor:
        """Return the served UEs' part of [R, group, UE, ...]."""
        return values[:, :, : self.levels.shape[2]]

    def sent_levels(self, group: int) -> Tensor:
        """Return [R, S/G, served UE, G·T, 2]."""
        return in_groups(self.levels.flatten(-2), group).unflatten(-1, (-1, 2))

    def weighted_sums(self, counts: Tensor) -> Tensor:
        """Return [..., block] for counts [..., R, served UE]."""
        return WEIGHT_UNIT * counts.flatten(-2).unflatten(-1, (len(self.seeds), -1)).sum(-1)


class _Noises(NamedTuple):
    """What some blocks of a replication share: [R, bins, B, symbols], and the pilots' turns."""

    data: Tensor
    pilots: Tensor
    unused_data: Tensor
    unused_pilots: Tensor
    turns: Tensor


class _Block(NamedTuple):
    frame: OFDMFrame
    levels: Tensor


class _PlainBlock(NamedTuple):
    """A block before any environment."""

    frame: Frame
    levels: Tensor
    noises: _Noises


class WidebandBlocks:
    """The blocks of one load, on one device."""

    def __init__(
        self,
        scenario: Scenario,
        source: ChannelSource,
        users: int,
        stream: Stream,
        device: torch.device,
        environment: UserEnvironment | None = None,
    ) -> None:
        assert scenario.ofdm
        self._scenario = scenario
        self._ofdm = scenario.ofdm
        self._source = source
        self._device = device
        self._seeds = Seeds(scenario.seed, users, int(stream))
        self._heard = scenario.heard(users)
        self.layout = BlockLayout(scenario, source, users)
        self._pilots = scenario.pilot_symbols or self._heard
        column_bytes = 8 * self.layout.realizations * self._ofdm.fft_size * scenario.antennas
        self._moves = scenario.channel.speed_kmh > 0
        channels = 2 if self._moves else 1  # that of the pilots too
        self._channel_cache = DrawCache(column_bytes * channels * self._heard, device)
        self._covariance_cache = DrawCache(8 * self.layout.realizations * scenario.antennas**2, device)
        self._noise_cache = DrawCache(column_bytes * (self._pilots + self.layout.vectors), device)
        self._drops = lru_cache(_RECENT_DROPS)(self._draw_drops)  # a window and its covariance need the same
        self._environment = environment and private_copy(environment, {}, device)
        self._qam = QAM(scenario.qam_order).to(device, torch.float32)

    def batch(self, numbers: range) -> WidebandBatch:
        blocks = [self._block(number) for number in numbers]
        frame = joined_frames([block.frame for block in blocks])
        levels = torch.cat([block.levels for block in blocks])
        peaks = _peaks(frame.channel)
        return WidebandBatch(
            frame=frame,
            levels=levels[:, :, : self.layout.users],
            peaks=peaks,
            pilot_peaks=_peaks(frame.pilot_channel) if self._environment or self._moves else peaks,
            seeds=[block.frame.seed for block in blocks],
            carrier_covariance=partial(self._covariances, numbers) if self._ofdm.carrier_occupancy else None,
        )

    def _block(self, number: int) -> _Block:
        frame, levels, noises = self._plain_block(number)
        if self._environment:
            frame = self._environment(frame)
        whole = OFDMFrame(
            **vars(frame),
            unused_noise=noises.unused_data,
            unused_pilot_noise=noises.unused_pilots,
            pilot_turns=noises.turns,
        )
        return _Block(whole, levels)

    def _plain_block(self, number: int) -> _PlainBlock:
        channels = self._channel_cache.get(number, self._channels)
        channel = channels[0]
        noises = _Noises(*self._noise_cache.get(self.layout.noise_number(number), self._noises))
        # As on a flat link, other phases on the antennas stand in for fresh noise.
        phases = self._moved(normal((channel.shape[-2], 1), self._seeds.generator(Purpose.PICKS, number)).sgn())
        shape = (*channel.shape[:2], self._heard, self.layout.vectors)
        symbols_seed = self._seeds.sequence(Purpose.SYMBOLS, number)
        levels = self._moved(random_levels(shape, self._scenario.qam_order, symbols_seed))
        frame = Frame(
            channel=channel,
            pilot_channel=channels[-1],
            transmitted=self._qam.from_levels(levels),
            noise=noises.data * phases,
            pilot_noise=noises.pilots * phases,
            seed=self._seeds.of_frame(number),
        )
        return _PlainBlock(frame, levels, noises)

    def _noises(self, number: int) -> _Noises:
        count = self.layout.realizations
        used = self._ofdm.subcarriers
        unused = self._ofdm.fft_size - used
        generator = self._seeds.generator(Purpose.NOISE, number)

        def noise(bins: int, symbols: int) -> Tensor:
            return self._moved(normal((count, bins, self._scenario.antennas, symbols), generator))

        return _Noises(
            data=noise(used, self.layout.vectors),
            pilots=noise(used, self._pilots),
            unused_data=noise(unused, self.layout.vectors),
            unused_pilots=noise(unused, self._pilots),
            turns=self._moved(quarter_turns(normal((count, used, 1, self._pilots), generator))),
        )

    def _moved(self, values: Tensor) -> Tensor:
        return values.to(self._device, non_blocking=True)

    @torch.no_grad()
    def _channels(self, number: int) -> Parts:
        """Return the channel [R, S, B, U], and after it that of the pilots if the UEs move."""
        if self._moves:
            return self._drops(number).random_window()
        if self._ofdm.carrier_occupancy:
            return (self._drops(number).random_window().channel,)
        return (self._slice_alone(number),)

    def _draw_drops(self, number: int) -> CarrierDrops:
        return CarrierDrops(self._scenario, self._source, self.layout, self._seeds, number, self._device)

    def _slice_alone(self, number: int) -> Tensor:
        source = self._source
        layout = self.layout
        if isinstance(source, ChannelFile):
            indices, places = np.unique(layout.file_indices(self._seeds, number), return_inverse=True)
            raw = source.read_wideband(self._heard, indices.tolist())[places].to(self._device)
        else:
            generator = self._seeds.generator(Purpose.CHANNELS, number)
            raw = source.draw_wideband(layout.realizations, self._heard, generator, self._ofdm, self._device)
        return controlled(raw.flatten(1, 2), self._scenario).to(torch.complex64).contiguous().view(raw.shape)

    def _covariances(self, numbers: range) -> Tensor:
        """Return the covariance [R, B, B] of the UEs' signal in time, over the whole carrier during the pilots."""
        means = [self._covariance_cache.get(number, self._mean_products)[0] for number in numbers]
        return self._ofdm.occupancy * torch.cat(means)

    @torch.no_grad()
    def _mean_products(self, number: int) -> Parts:
        """Return the mean of H·Hᴴ. An environment that changes H is shown each window, with the block's seed."""
        drops = self._drops(number)
        if self._environment is None:
            return (drops.covariance(),)
        frame = self._plain_block(number).frame
        if torch.equal(self._environment(frame).pilot_channel, frame.pilot_channel):
            return (drops.covariance(),)
        sums = []
        for window, new_subcarriers in drops.all_windows():
            changed = self._environment(frame.replace(**window._asdict()))
            vectors = changed.pilot_channel[:, new_subcarriers].mT
            sums.append(summed_products(vectors, vectors, self.layout.realizations))
        return (torch.stack(sums).sum(0) / drops.width,)


def _peaks(channel: Tensor) -> Tensor:
    rms = torch.view_as_real(channel.resolve_conj()).square().mean(1).sqrt()
    return peak_variances(torch.view_as_complex(rms)).cpu()
