"""Importance sampling of line-of-sight drops whose UEs the array can hardly tell apart.

Such pairs are rare and make most of the errors. Positions and K-factors foretell them, and cost far less than a
channel. So each drop is chosen among alternatives, and weighted down. A poor forecast costs samples, but adds no bias.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dse.channels.fields import squared_distances
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.waves import Paths
from dse.environment.importance import pick

_PLACEMENTS = 16  # alternatives for the UEs' distances
_FADINGS = 12  # and then for their large-scale fading
_USUAL_DIRECT_SHARE = 0.92  # of a colliding UE's power, as long as its K-factor is not drawn
_NEPERS_PER_DB = math.log(10) / 10


@dataclass(frozen=True)
class CollidingDrops:
    source: MmMagicChannels
    power_control_ratio: float
    target: float  # the share of bits that may be lost

    def draw(self, count: int, users: int, generator: torch.Generator) -> tuple[Paths, Tensor]:
        """Return the drops' paths, and their importance weights [count]."""
        source = self.source
        drop = torch.arange(count, device="cpu")
        positions = source.positions(count, users, _PLACEMENTS, generator)
        distance = positions.square().sum(-1).sqrt()
        likeness = self._likeness(positions, distance)
        gain_db = -source.path_loss_db(distance)
        placed, weights = pick(self._importance(gain_db, _USUAL_DIRECT_SHARE**2 * likeness), 1, generator)
        chosen = (drop[:, None], placed)
        position = positions[chosen]
        likeness = likeness[chosen]
        gain_db = gain_db[chosen]

        squares = squared_distances(position[:, 0])
        fadings = source.large_scale(squares, _FADINGS, generator)
        k_db = fadings["k"].view(count, users, -1).mT.contiguous()
        shadowing_db = fadings["sf"].view(count, users, -1).mT.contiguous()
        direct = torch.sigmoid(k_db * _NEPERS_PER_DB)
        likeness = (likeness * direct[..., None]).mul_(direct[..., None, :])
        faded, more_weights = pick(self._importance(gain_db + shadowing_db, likeness), 1, generator)
        faded = faded.repeat_interleave(users, 0)
        large_scale = {name: values.gather(1, faded) for name, values in fadings.items()}
        return source.paths(position[:, 0], squares, large_scale, generator), (weights * more_weights)[:, 0]

    def _likeness(self, positions: Tensor, distance: Tensor) -> Tensor:
        """Return about the squared correlation of each two UEs' direct paths [..., U, U].

        It is exp(−v), where v is the variance over the array of the difference of their phases.
        """
        across, up = self.source.elements
        sine = positions[..., 1] / distance
        rise = positions[..., 2] / distance
        bend = (1 - sine.square()) * self.source.wavelength_m / (2 * distance)
        terms = ((sine, across), (rise, up), (bend, across.square()))
        phases = torch.stack([2 * math.pi * float(place.std(correction=0)) * factor for factor, place in terms], -1)
        variance = torch.cdist(phases, phases).square_()
        variance.diagonal(dim1=-2, dim2=-1).fill_(math.inf)
        return variance.clamp_(max=30).neg_().exp_()

    def _importance(self, gain_db: Tensor, likeness: Tensor) -> Tensor:
        """Return a rough multiple of each alternative's errors [drops, alternatives]. It overwrites `likeness`."""
        above_weakest = (gain_db - gain_db.amin(-1, keepdim=True)) * _NEPERS_PER_DB
        gain = above_weakest.clamp(max=min(math.log(self.power_control_ratio), 20)).exp()
        sinr = gain / gain.mean(-1, keepdim=True) * likeness.neg_().add_(1).prod(-2)
        # In a crowd the SNR is set by the collisions, so the other UEs hardly err.
        steepness = min(1.7 + 2.4 * gain.shape[-1] / self.source.antennas, 2.4) * math.log(min(2 * self.target, 1))
        return (steepness * sinr).clamp(min=-60).exp().mean(-1).double()
