"""mmMAGIC channels for a linear or planar array, with spherical waves on every path."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dse.channels.carrier import PathCarrier
from dse.channels.delays import PathSum, frequency_response, path_slopes, sum_of_paths
from dse.channels.fields import RandomField, squared_distances
from dse.channels.placement import draw_azimuths
from dse.channels.scatterers import unit_vector
from dse.channels.waves import LIGHT_M_PER_S, Paths, element_positions, gains_and_delays, sum_of_waves, wideband_waves
from dse.scenario.carrier import OFDMSettings
from dse.scenario.channel import ChannelSettings
from dse.scenario.cluster_model import ANGLES, ClusterModel

# How fast a cluster's power falls with its offset from the direct path.
_AZIMUTH_DECAY = 0.56
_ELEVATION_DECAY = 0.76
_MAX_STRETCH = (3.0, 3.0, 1.5, 1.5)  # of the offsets, in the order of ANGLES
LargeScale = dict[str, Tensor]  # by the model's names, [rows, alternatives]


class _Rays(NamedTuple):
    """Clusters, or their sub-paths."""

    power: Tensor  # [rows, rays], as a share of the UE's
    delay_s: Tensor  # [rows, rays], behind the direct path
    angles: Tensor  # [4, rows, rays] in radians, in the order of ANGLES: two azimuths, then two elevations


@dataclass(frozen=True)
class MmMagicChannels:
    """Draws channels from a cluster model's table. Tensors here have one row for each UE."""

    model: ClusterModel
    geometry: ChannelSettings
    antennas: int
    waves: Callable[[Paths, Tensor, float], Tensor] | None = None  # a faster `sum_of_waves`
    bins: PathSum | None = None  # a faster `sum_of_paths`

    def draw(self, count: int, users: int, generator: torch.Generator) -> Tensor:
        """Return `count` independent drops [count, antennas, users] with path loss."""
        return self.channels(self.draw_paths(count, users, generator), users)

    def draw_wideband(
        self, count: int, users: int, generator: torch.Generator, ofdm: OFDMSettings, device: torch.device
    ) -> Tensor:
        """Return drops [count, subcarriers, antennas, users]. The host draws the paths, and `device` sums them."""
        on_host = self.draw_paths(count, users, generator)
        paths = Paths(*(part.to(device, non_blocking=True) for part in on_host))
        elements = self.elements.to(device, non_blocking=True)
        to_bins = partial(
            frequency_response, subcarriers=ofdm.subcarriers, spacing_hz=ofdm.spacing_hz, add_up=self.bins
        )
        rows = wideband_waves(paths, elements, self.wavelength_m, to_bins)
        return rows.unflatten(0, (count, users)).movedim(1, -1)

    def on_carrier(self, on_host: Paths, bins: range, spacing_hz: float, device: torch.device) -> PathCarrier:
        """Return the paths' channels on a carrier with these bins, on `device`."""
        paths = Paths(*(part.to(device, non_blocking=True) for part in on_host))
        elements = self.elements.to(device, non_blocking=True)
        gain_parts, delay_parts = zip(*gains_and_delays(paths, elements, self.wavelength_m), strict=True)
        gains = torch.cat(gain_parts)
        slopes = path_slopes(gains, torch.cat(delay_parts), spacing_hz)
        return PathCarrier(gains, slopes, bins, self.bins or sum_of_paths)

    def channels(self, paths: Paths, users: int) -> Tensor:
        """Return [drops, antennas, users], on the paths' device."""
        elements = self.elements.to(paths.user.device, non_blocking=True)
        add_up = self.waves or sum_of_waves
        rows = add_up(paths, elements, self.wavelength_m)
        return rows.unflatten(0, (-1, users)).mT

    def draw_paths(self, count: int, users: int, generator: torch.Generator) -> Paths:
        """Return the paths of `count` drops, in count·users rows."""
        position = self.positions(count, users, 1, generator)[:, 0]
        squares = squared_distances(position)
        return self.paths(position, squares, self.large_scale(squares, 1, generator), generator)

    def paths(self, position: Tensor, squares: Tensor, large_scale: LargeScale, generator: torch.Generator) -> Paths:
        """Draw the paths of UEs at `position` [drops, users, 3], whose `squared_distances` are `squares`."""
        position = position.flatten(0, 1)
        field = RandomField(squares, self.model.path_correlation_m, generator)
        k_factor = 10 ** (large_scale["k"] / 10) if "k" in large_scale else position.new_zeros(len(position), 1)
        clusters = self._clusters(large_scale, 1 / (1 + k_factor), field)
        clusters = clusters._replace(angles=_around_direct_path(clusters.angles, position))
        subpaths = self._subpaths(clusters, field)

        direct_power = k_factor / (1 + k_factor)
        scattered_power = subpaths.power * self._co_polar_share(subpaths.power.shape[1], field)
        power = torch.cat([direct_power, scattered_power], -1)
        gain_db = large_scale["sf"] - self.path_loss_db(position.norm(dim=-1, keepdim=True))
        return Paths(
            user=position,
            azimuths=subpaths.angles[:2],
            elevations=subpaths.angles[2:],
            excess=subpaths.delay_s * LIGHT_M_PER_S,
            amplitude=power.sqrt() * 10 ** (gain_db / 20),
            turns=torch.empty_like(power).uniform_(generator=generator),
        )

    @property
    def elements(self) -> Tensor:
        return element_positions(self.antennas, self.geometry.array_rows, self.geometry.spacing_wavelengths)

    @property
    def wavelength_m(self) -> float:
        return LIGHT_M_PER_S / (1e9 * self.geometry.carrier_ghz)

    def positions(self, count: int, users: int, alternatives: int, generator: torch.Generator) -> Tensor:
        """Return [count, alternatives, users, 3]. A drop's alternatives share their azimuths."""
        site = self.geometry
        azimuth = draw_azimuths(count, users, site.sector_deg, site.min_separation_deg, generator)
        azimuth = azimuth[:, None].deg2rad().float()
        ground = azimuth.new_empty(count, alternatives, users)
        ground.uniform_(site.min_distance_m, site.max_distance_m, generator=generator)
        height = torch.full_like(ground, site.user_height_m - site.array_height_m)
        return torch.stack([ground * azimuth.cos(), ground * azimuth.sin(), height]).movedim(0, -1)

    def path_loss_db(self, distance: Tensor) -> Tensor:
        loss = self.model.path_loss_db
        at_one_metre = loss.offset + loss.per_decade_ghz * math.log10(self.geometry.carrier_ghz)
        return at_one_metre + loss.per_decade_m * distance.log10()

    def large_scale(self, squares: Tensor, alternatives: int, generator: torch.Generator) -> LargeScale:
        """Return independent draws of the shadowing, K-factor and spreads, for the UEs' `squared_distances`."""
        laws = sorted(self.model.large_scale.items())
        distances_m = {law.correlation_m for _, law in laws}
        fields = {distance_m: RandomField(squares, distance_m, generator) for distance_m in distances_m}
        independent = torch.stack([fields[law.correlation_m].normal(alternatives).flatten() for _, law in laws])
        factor = torch.linalg.cholesky(torch.from_numpy(self.model.correlation_matrix())).float()
        correlated = (factor @ independent).unflatten(1, (-1, alternatives))

        carrier_decades = math.log10(1 + self.geometry.carrier_ghz)
        values: LargeScale = {}
        for (name, law), normal in zip(laws, correlated, strict=True):
            mean = law.mean[0] + law.mean[1] * carrier_decades
            sigma = law.sigma[0] + law.sigma[1] * carrier_decades
            values[name] = mean + sigma * normal
        return values

    def _clusters(self, large_scale: LargeScale, scattered_share: Tensor, field: RandomField) -> _Rays:
        """Draw clusters with the UEs' spreads. Their angles are offsets from the direct path."""
        clusters = self.model.clusters
        if clusters == 2:
            either_side = scattered_share.new_tensor([-1.0, 1.0]) / math.sqrt(2)
            offsets = either_side.expand(len(ANGLES), len(scattered_share), clusters)
        else:
            offsets = math.pi * (field.uniform(len(ANGLES), clusters).transpose(0, 1) - 0.5)
        delay = field.exponential(clusters)
        decay = _AZIMUTH_DECAY * offsets[:2].square().sum(0) + _ELEVATION_DECAY * offsets[2:].abs().sum(0)
        power = scattered_share * torch.softmax(-(self.model.delay_scaling - 1) * delay - decay, -1)

        # The large-scale spreads are logarithms, of degrees and of seconds.
        angle_spreads = (10 ** torch.stack([large_scale[name] for name in ANGLES])).deg2rad()
        most_stretch = power.new_tensor(_MAX_STRETCH)[:, None, None]
        stretch = torch.minimum(angle_spreads / _spread(offsets, power), most_stretch)
        delay_s = delay * 10 ** large_scale["ds"] / _spread(delay, power)
        return _Rays(power, delay_s, offsets * stretch)

    def _subpaths(self, clusters: _Rays, field: RandomField) -> _Rays:
        """Split every cluster into sub-paths, which then replace it on the last axis."""
        count = self.model.subpaths
        lag = field.exponential(self.model.clusters, count)
        lag = lag - lag.amin(-1, keepdim=True)
        share = torch.softmax(-(self.model.delay_scaling - 1) * lag, -1)
        lag_s = lag * 1e-9 * self.model.cluster_delay_spread_ns / _spread(lag, share)

        # The offsets within a cluster are evenly spaced quantiles of a Laplace distribution.
        centred = 2 * share.new_tensor(range(1, count + 1)) / (count + 1) - 1
        laplace = -centred.sign() * torch.log1p(-centred.abs())
        spreads = share.new_tensor([getattr(self.model.cluster_spread_deg, name) for name in ANGLES]).deg2rad()
        offsets = spreads[:, None, None, None] * (laplace / _spread(laplace, share))
        return _Rays(
            power=(clusters.power[..., None] * share).flatten(-2),
            delay_s=(clusters.delay_s[..., None] + lag_s).flatten(-2),
            angles=(clusters.angles[..., None] + offsets).flatten(-2),
        )

    def _co_polar_share(self, subpaths: int, field: RandomField) -> Tensor:
        """Draw the share [rows, subpaths] of each sub-path's power that keeps its polarization."""
        polarization = self.model.cross_polarization_db
        ratio_db = polarization.mean + polarization.sigma * field.normal(subpaths)
        return torch.sigmoid(ratio_db * (math.log(10) / 10))  # ratio/(1 + ratio)


def _spread(values: Tensor, power: Tensor) -> Tensor:
    """Return the power-weighted standard deviation. Power missing from one is the direct path's, at zero."""
    mean = (power * values).sum(-1, keepdim=True)
    direct = (1 - power.sum(-1, keepdim=True)).relu()
    variance = (power * (values - mean).square()).sum(-1, keepdim=True) + direct * mean.square()
    return variance.clamp(min=1e-12).sqrt()


def _around_direct_path(offsets: Tensor, position: Tensor) -> Tensor:
    """Rotate offsets [4, rows, clusters] onto the direct path's direction at each end of the link."""
    x, y, z = position[:, :, None].unbind(1)
    to_ue_azimuth = torch.atan2(y, x)
    to_ue_elevation = torch.atan2(z, torch.hypot(x, y))
    azimuth = torch.stack([to_ue_azimuth, to_ue_azimuth + math.pi])  # from the array, and from the UE
    elevation = torch.stack([to_ue_elevation, -to_ue_elevation])
    forward, side, up = unit_vector(offsets[:2], offsets[2:]).unbind(-1)
    tilted_forward = forward * elevation.cos() - up * elevation.sin()
    tilted_up = forward * elevation.sin() + up * elevation.cos()
    return torch.cat([azimuth + torch.atan2(side, tilted_forward), tilted_up.clamp(-1, 1).asin()])
