"""Narrowband mmMAGIC channels for a uniform linear array, with spherical waves on every path."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dse.channels.placement import draw_azimuths
from dse.channels.scatterers import first_bounce, unit_vector
from dse.scenario.cluster_model import ANGLES, ClusterModel
from dse.scenario.settings import ChannelSettings

_LIGHT_M_PER_S = 299_792_458.0
# In the order of ANGLES: how fast a cluster's power falls with its offset, and how far offsets may stretch.
_AZIMUTH_DECAY, _ELEVATION_DECAY = 0.56, 0.76
_MAX_STRETCH = (3.0, 3.0, 1.5, 1.5)
_PHASES_IN_CACHE = 2**18


@dataclass(frozen=True)
class MmMagicChannels:
    """Draws channels from a cluster model's table. Tensors here have one row for each UE."""

    model: ClusterModel
    geometry: ChannelSettings
    antennas: int

    def draw(self, count: int, users: int, generator: torch.Generator) -> Tensor:
        """Return `count` independent drops [count, antennas, users] with path loss, in complex128."""
        position = self._positions(count, users, generator)
        large_scale = self._large_scale(len(position), generator)
        k_factor = 10 ** (large_scale["k"] / 10) if "k" in large_scale else torch.zeros(len(position), 1)
        power, delay, offsets = self._clusters(large_scale, 1 / (1 + k_factor), generator)
        power, delay, angles = self._subpaths(power, delay, _around_direct_path(offsets, position), generator)
        departure, arrival = unit_vector(angles[0], angles[2]), unit_vector(angles[1], angles[3])
        scatterers = first_bounce(position[:, None], departure, arrival, delay * _LIGHT_M_PER_S)

        polarization = self.model.cross_polarization_db
        ratio = 10 ** (
            (polarization.mean + polarization.sigma * torch.randn(power.shape, generator=generator)) / 10
        )
        power = torch.cat([k_factor / (1 + k_factor), power * ratio / (1 + ratio)], -1)
        phase = 2 * math.pi * torch.rand(power.shape, generator=generator)
        channel = self._sum_of_waves(torch.cat([position[:, None], scatterers], 1), power.sqrt(), phase)
        gain_db = large_scale["sf"] - self._path_loss_db(position.norm(dim=-1, keepdim=True))
        return (channel * 10 ** (gain_db.double() / 20)).unflatten(0, (count, users)).mT

    def _positions(self, count: int, users: int, generator: torch.Generator) -> Tensor:
        site = self.geometry
        azimuth = draw_azimuths(count, users, site.sector_deg, site.min_separation_deg, generator)
        azimuth = azimuth.flatten().deg2rad().float()
        ground = torch.empty(len(azimuth)).uniform_(
            site.min_distance_m, site.max_distance_m, generator=generator
        )
        height = torch.full_like(ground, site.user_height_m - site.array_height_m)
        return torch.stack([ground * azimuth.cos(), ground * azimuth.sin(), height], -1)

    def _path_loss_db(self, distance: Tensor) -> Tensor:
        loss = self.model.path_loss_db
        at_one_metre = loss.offset + loss.per_decade_ghz * math.log10(self.geometry.carrier_ghz)
        return at_one_metre + loss.per_decade_m * distance.log10()

    def _large_scale(self, rows: int, generator: torch.Generator) -> dict[str, Tensor]:
        factor = torch.linalg.cholesky(torch.from_numpy(self.model.correlation_matrix())).float()
        normals = factor @ torch.randn(len(factor), rows, generator=generator)
        carrier = math.log10(1 + self.geometry.carrier_ghz)
        return {
            name: (law.mean[0] + law.mean[1] * carrier + (law.sigma[0] + law.sigma[1] * carrier) * normal)[
                :, None
            ]
            for (name, law), normal in zip(sorted(self.model.large_scale.items()), normals, strict=True)
        }

    def _clusters(
        self, large_scale: dict[str, Tensor], scattered_share: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return powers and delays [rows, clusters] and offsets from the direct path [4, rows, clusters]."""
        shape = (len(scattered_share), self.model.clusters)
        if self.model.clusters == 2:
            offsets = (torch.tensor([-1.0, 1.0]) / math.sqrt(2)).expand(4, *shape)
        else:
            offsets = math.pi * (torch.rand(4, *shape, generator=generator) - 0.5)
        delay = torch.empty(shape).exponential_(generator=generator)
        decay = _AZIMUTH_DECAY * offsets[:2].square().sum(0) + _ELEVATION_DECAY * offsets[2:].abs().sum(0)
        power = scattered_share * torch.softmax(-(self.model.delay_scaling - 1) * delay - decay, -1)
        wanted = (10 ** torch.stack([large_scale[name] for name in ANGLES])).deg2rad()
        stretch = torch.minimum(wanted / _spread(offsets, power), torch.tensor(_MAX_STRETCH)[:, None, None])
        return power, delay * 10 ** large_scale["ds"] / _spread(delay, power), offsets * stretch

    def _subpaths(
        self, power: Tensor, delay: Tensor, angles: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Split every cluster into sub-paths, which then replace it on the last axis."""
        count = self.model.subpaths
        lag = torch.empty(*power.shape, count).exponential_(generator=generator)
        lag = lag - lag.amin(-1, keepdim=True)
        share = torch.softmax(-(self.model.delay_scaling - 1) * lag, -1)
        lag = lag * 1e-9 * self.model.cluster_delay_spread_ns / _spread(lag, share)
        centred = 2 * torch.arange(1, count + 1) / (count + 1) - 1
        laplace = -centred.sign() * torch.log1p(-centred.abs())
        spreads = torch.tensor([getattr(self.model.cluster_spread_deg, name) for name in ANGLES]).deg2rad()
        angles = angles[..., None] + spreads[:, None, None, None] * (laplace / _spread(laplace, share))
        return (
            (power[..., None] * share).flatten(-2),
            (delay[..., None] + lag).flatten(-2),
            angles.flatten(-2),
        )

    def _sum_of_waves(self, sources: Tensor, amplitude: Tensor, phase: Tensor) -> Tensor:
        """Return [rows, antennas] for point sources [rows, paths, 3], from each element's exact distance."""
        wavelength = _LIGHT_M_PER_S / (1e9 * self.geometry.carrier_ghz)
        element = (
            (torch.arange(self.antennas) - (self.antennas - 1) / 2)
            * wavelength
            * self.geometry.spacing_wavelengths
        )
        rows = max(1, _PHASES_IN_CACHE // (self.antennas * sources.shape[1]))
        parts = []
        for source, weight, start in zip(
            sources.split(rows), amplitude.split(rows), phase.split(rows), strict=True
        ):
            centre = source.norm(dim=-1, keepdim=True)
            # d − d_centre = (d² − d_centre²)/(d + d_centre) keeps the phase accurate in float32.
            squares_gap = torch.addcmul(element.square(), source[..., 1:2], element, value=-2)
            detour = squares_gap.div_((squares_gap + centre.square()).relu_().sqrt_().add_(centre))
            angle = detour.mul_(-2 * math.pi / wavelength).add_(start[..., None])
            parts.append(torch.complex(weight[:, None] @ angle.cos(), weight[:, None] @ angle.sin_()))
        return torch.cat(parts)[:, 0]


def _spread(values: Tensor, power: Tensor) -> Tensor:
    """Return the power-weighted standard deviation. Power missing from one is the direct path's, at zero."""
    mean = (power * values).sum(-1, keepdim=True)
    direct = (1 - power.sum(-1, keepdim=True)).relu()
    variance = (power * (values - mean).square()).sum(-1, keepdim=True) + direct * mean.square()
    return variance.clamp(min=1e-12).sqrt()


def _around_direct_path(offsets: Tensor, position: Tensor) -> Tensor:
    """Rotate offsets [4, rows, clusters] onto the direct path's direction at each end of the link."""
    x, y, z = position[:, :, None].unbind(1)
    azimuth, elevation = torch.atan2(y, x), torch.atan2(z, torch.hypot(x, y))
    azimuth, elevation = torch.stack([azimuth, azimuth + math.pi]), torch.stack([elevation, -elevation])
    forward, side, up = unit_vector(offsets[:2], offsets[2:]).unbind(-1)
    forward, up = (
        forward * elevation.cos() - up * elevation.sin(),
        forward * elevation.sin() + up * elevation.cos(),
    )
    return torch.cat([azimuth + torch.atan2(side, forward), up.clamp(-1, 1).asin()])
