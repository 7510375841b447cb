"""One block's OFDM channels where the slice is a window on a carrier, or the UEs move."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dse.channels.carrier import Carrier, PathCarrier, StoredCarrier, around_dc, carrier_subcarriers
from dse.channels.delays import phasors, tap_slopes
from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.motion import Motion
from dse.channels.rayleigh import RayleighChannels
from dse.channels.sources import ChannelSource
from dse.environment.block_layout import BlockLayout, Purpose, Seeds
from dse.environment.draws import control_gains
from dse.scenario import Scenario


class Window(NamedTuple):
    """Channels [R, S, B, U] after power control."""

    channel: Tensor
    pilot_channel: Tensor


class _Carriers(NamedTuple):
    data: Carrier
    pilots: Carrier | None  # None if the UEs stand still


class CarrierDrops:
    """The drops of block `number`. They are the ones that the block has without a carrier and without motion.

    The power is controlled on the data's channel over the whole carrier. The pilots' channel gets the same gains.
    """

    def __init__(
        self,
        scenario: Scenario,
        source: ChannelSource,
        layout: BlockLayout,
        seeds: Seeds,
        number: int,
        device: torch.device,
    ) -> None:
        assert scenario.ofdm
        self._scenario = scenario
        self._ofdm = scenario.ofdm
        self._seeds = seeds
        self._number = number
        self._device = device
        self._count = layout.realizations
        self._heard = scenario.heard(layout.users)
        self._bins = around_dc(carrier_subcarriers(scenario))
        self._motion = None
        if scenario.channel.speed_kmh:
            self._motion = Motion(scenario, self._count, self._heard, seeds.generator(Purpose.MOTION, number))
        if isinstance(source, ChannelFile):
            self._carriers = self._read(source, layout.file_indices(seeds, number))
        elif isinstance(source, MmMagicChannels):
            self._carriers = self._draw_paths(source)
        else:
            self._carriers = self._draw_taps(source)
        self.width = self._carriers.data.width  # in subcarriers

    def random_window(self) -> Window:
        """Each realization has its own place on the carrier, which its UEs share."""
        places = self.width - self._ofdm.subcarriers + 1
        generator = self._seeds.generator(Purpose.WINDOWS, self._number)
        return self._window(torch.randint(places, (self._count,), device="cpu", generator=generator))

    def all_windows(self) -> Iterator[tuple[Window, slice]]:
        """Yield windows that cover the carrier, each with those of its subcarriers that no earlier one had."""
        subcarriers = self._ofdm.subcarriers
        for covered in range(0, self.width, subcarriers):
            start = min(covered, self.width - subcarriers)
            yield self._window(torch.full((self._count,), start, device="cpu")), slice(covered - start, None)

    def covariance(self) -> Tensor:
        """Return the mean of H·Hᴴ over the carrier during the pilots: [R, B, B]."""
        carrier = self._carriers.pilots or self._carriers.data
        return carrier.covariance(self._gains).to(self._device, torch.complex64)

    @cached_property
    def _gains(self) -> Tensor:
        """What the power control multiplies each UE [R, U] by."""
        amplitudes = self._carriers.data.amplitudes()
        return control_gains(amplitudes.view(self._count, self._heard), self._scenario)

    def _window(self, starts: Tensor) -> Window:
        data, pilots = self._carriers
        channel = self._controlled_window(data, starts)
        return Window(channel, self._controlled_window(pilots, starts) if pilots else channel)

    def _controlled_window(self, carrier: Carrier, starts: Tensor) -> Tensor:
        raw = carrier.window(starts.repeat_interleave(self._heard), self._ofdm.subcarriers)
        rows = raw * self._gains.view(-1, 1, 1).to(raw)
        channels = rows.unflatten(0, (self._count, self._heard)).movedim(1, -1)
        return channels.to(self._device, torch.complex64).contiguous()

    def _read(self, file: ChannelFile, indices: list[int]) -> _Carriers:
        carrier = file.read_carrier(self._heard, indices, self._bins)
        if self._motion is None:
            return _Carriers(carrier, None)
        assert not isinstance(carrier, StoredCarrier)  # such a file is refused when it is opened
        return _Carriers(carrier, replace(carrier, gains=self._motion.earlier_gains(carrier.gains)))

    def _draw_paths(self, model: MmMagicChannels) -> _Carriers:
        generator = self._seeds.generator(Purpose.CHANNELS, self._number)
        paths = model.draw_paths(self._count, self._heard, generator)
        carrier = model.on_carrier(paths, self._bins, self._ofdm.spacing_hz, self._device)
        if self._motion is None:
            return _Carriers(carrier, None)
        turns = self._motion.doppler_turns(paths).to(self._device)
        return _Carriers(carrier, replace(carrier, gains=carrier.gains * phasors(-turns)[..., None]))

    def _draw_taps(self, model: RayleighChannels) -> _Carriers:
        """The taps keep their delays, one sample of the slice's FFT apart, so their response repeats every N bins."""
        generator = self._seeds.generator(Purpose.CHANNELS, self._number)
        on_host = model.draw_taps(self._count, self._heard, generator)
        taps = on_host.to(self._device)
        carrier = PathCarrier(taps, tap_slopes(taps, self._ofdm.fft_size), self._bins)
        if self._motion is None:
            return _Carriers(carrier, None)
        return _Carriers(carrier, replace(carrier, gains=self._motion.earlier_fading(on_host).to(self._device)))
