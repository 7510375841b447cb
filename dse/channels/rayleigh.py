"""Independent Rayleigh fading."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class RayleighChannels:
    antennas: int

    def draw(self, count: int, users: int, generator: torch.Generator) -> Tensor:
        """Return CN(0, 1) entries [count, antennas, users]."""
        return torch.randn(count, self.antennas, users, dtype=torch.complex64, device="cpu", generator=generator)
