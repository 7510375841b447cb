"""Independent Rayleigh fading."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dse.channels.delays import tap_response
from dse.scenario.carrier import OFDMSettings


@dataclass(frozen=True)
class RayleighChannels:
    antennas: int
    taps: int = 1

    def draw(self, count: int, users: int, generator: torch.Generator) -> Tensor:
        """Return CN(0, 1) entries [count, antennas, users]."""
        return torch.randn(count, self.antennas, users, dtype=torch.complex64, device="cpu", generator=generator)

    def draw_taps(self, count: int, users: int, generator: torch.Generator) -> Tensor:
        """Return CN(0, 1) taps [count·users, taps, antennas]."""
        return self.draw(count * users, self.taps, generator).mT

    def draw_wideband(
        self, count: int, users: int, generator: torch.Generator, ofdm: OFDMSettings, device: torch.device
    ) -> Tensor:
        """Return [count, subcarriers, antennas, users] on `device`, from taps of equal power."""
        taps = self.draw_taps(count, users, generator).to(device, non_blocking=True) / self.taps**0.5
        responses = tap_response(taps, ofdm.subcarriers, ofdm.fft_size)
        return responses.unflatten(0, (count, users)).movedim(1, -1)
