"""Numbered blocks of OFDM samples. Every realization and every served UE counts alike."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dse.channels.files import ChannelFile
from dse.channels.sources import ChannelSource
from dse.environment.batch import peak_variances
from dse.environment.block_layout import BlockLayout, Purpose, Seeds, Stream
from dse.environment.draw_cache import DrawCache
from dse.environment.draws import controlled, normal, random_levels
from dse.environment.importance import WEIGHT_UNIT
from dse.environment.user_environment import UserEnvironment
from dse.nn import QAM
from dse.nn.frame import Frame
from dse.nn.ofdm import OFDMFrame, in_groups, quarter_turns
from dse.scenario import Scenario
from dse.user_code.calling import private_copy


@dataclass(frozen=True)
class WidebandBatch:
    frame: OFDMFrame
    levels: Tensor  # [R, S, served UE, T, 2], the symbols' level indices on I and Q
    peaks: Tensor  # [R, B + 1], from `peak_variances` for the mean subcarrier, on the host
    pilot_peaks: Tensor
    blocks: int

    def watched_outputs(self, values: Tensor) -> Tensor:
        """Return the served UEs' part of [R, group, UE, ...]."""
        return values[:, :, : self.levels.shape[2]]

    def sent_levels(self, group: int) -> Tensor:
        """Return [R, S/G, served UE, G·T, 2]."""
        return in_groups(self.levels.flatten(-2), group).unflatten(-1, (-1, 2))

    def weighted_sums(self, counts: Tensor) -> Tensor:
        """Return [..., block] for counts [..., R, served UE]."""
        return WEIGHT_UNIT * counts.flatten(-2).unflatten(-1, (self.blocks, -1)).sum(-1)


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
        bins = 8 * self.layout.realizations * self._ofdm.fft_size * scenario.antennas
        self._channel_cache, self._noise_cache = (
            DrawCache(bins * columns, device) for columns in (self._heard, self._pilots + self.layout.vectors)
        )
        self._environment = environment and private_copy(environment, {}, device)
        self._qam = QAM(scenario.qam_order).to(device, torch.float32)

    def batch(self, numbers: range) -> WidebandBatch:
        frames, levels = zip(*map(self._block, numbers), strict=True)
        frame = frames[0]
        if len(frames) > 1:
            frame = replace(frame, **{name: torch.cat([vars(f)[name] for f in frames]) for name in frame.tensors()})
        peaks = _peaks(frame.channel)
        pilot_peaks = _peaks(frame.pilot_channel) if self._environment else peaks
        return WidebandBatch(frame, torch.cat(levels)[:, :, : self.layout.users], peaks, pilot_peaks, len(numbers))

    def _block(self, number: int) -> tuple[OFDMFrame, Tensor]:
        (channel,) = self._channel_cache.get(number, lambda _: (self._channels(number),))
        shared = self.layout.noise_number(number)
        noise, pilot_noise, unused, unused_pilots, turns = self._noise_cache.get(shared, self._noises)
        # As on a flat link, other phases on the antennas stand in for fresh noise.
        phases = normal((channel.shape[-2], 1), self._seeds.generator(Purpose.PICKS, number)).sgn()
        noise, pilot_noise = (part * phases.to(self._device, non_blocking=True) for part in (noise, pilot_noise))
        shape = (*channel.shape[:2], self._heard, self.layout.vectors)
        levels = random_levels(shape, self._scenario.qam_order, self._seeds.sequence(Purpose.SYMBOLS, number))
        levels = levels.to(self._device, non_blocking=True)
        frame = Frame(channel, channel, self._qam.from_levels(levels), noise, pilot_noise, self._seeds.of_frame(number))
        parts = vars(self._environment(frame) if self._environment else frame)
        return OFDMFrame(**parts, unused_noise=unused, unused_pilot_noise=unused_pilots, pilot_turns=turns), levels

    def _noises(self, number: int) -> tuple[Tensor, ...]:
        count = self.layout.realizations
        used = self._ofdm.subcarriers
        generator = self._seeds.generator(Purpose.NOISE, number)
        noises = [
            normal((count, bins, self._scenario.antennas, columns), generator)
            for bins in (used, self._ofdm.fft_size - used)
            for columns in (self.layout.vectors, self._pilots)
        ]
        turns = quarter_turns(normal((count, used, 1, self._pilots), generator))
        return tuple(part.to(self._device, non_blocking=True) for part in (*noises, turns))

    @torch.no_grad()
    def _channels(self, number: int) -> Tensor:
        source = self._source
        layout = self.layout
        if isinstance(source, ChannelFile):
            indices, places = np.unique(layout.file_indices(self._seeds, number), return_inverse=True)
            raw = source.read_wideband(self._heard, indices.tolist())[places].to(self._device)
        else:
            generator = self._seeds.generator(Purpose.CHANNELS, number)
            raw = source.draw_wideband(layout.realizations, self._heard, generator, self._ofdm, self._device)
        return controlled(raw.flatten(1, 2), self._scenario).to(torch.complex64).contiguous().view(raw.shape)


def _peaks(channel: Tensor) -> Tensor:
    rms = torch.view_as_real(channel.resolve_conj()).square().mean(1).sqrt()
    return peak_variances(torch.view_as_complex(rms)).cpu()
