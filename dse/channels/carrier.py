"""The channels of some UEs on a whole carrier, of which only a window is simulated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dse.channels.delays import PathSum, phasors, sum_of_paths
from dse.nn._arguments import energy
from dse.scenario import Scenario

# The turns by which an antenna may squint within a sub-band. A path's own power does not squint, so gains bear more.
_SQUINT_FOR_GAINS = 0.25
_SQUINT_FOR_COVARIANCES = 0.02  # which leaves a third of the error that 4,096 samples have
_MAX_PAIRS = 2**22  # of paths, at a time


def carrier_subcarriers(scenario: Scenario) -> int:
    """Return on how many subcarriers the power is controlled: the carrier's, or without one the slice's."""
    ofdm = scenario.ofdm
    assert ofdm
    if not ofdm.carrier_occupancy:
        return ofdm.subcarriers
    return round(ofdm.carrier_occupancy * scenario.power.sampling_rate_hz / ofdm.spacing_hz)


def around_dc(subcarriers: int) -> range:
    """Return the numbers of so many bins, from −⌊S/2⌋ up."""
    lowest = -(subcarriers // 2)
    return range(lowest, lowest + subcarriers)


def root_mean_square(values: Tensor) -> Tensor:
    """Return [UE] for values [UE, ...], in double precision: the squares of raw gains underflow in single."""
    return energy(values.to(torch.complex128)).flatten(1).mean(1).sqrt()


@dataclass(frozen=True)
class StoredCarrier:
    """A carrier that is known bin by bin."""

    response: Tensor  # [UE, bin, antenna]

    @property
    def width(self) -> int:
        return self.response.shape[1]

    def window(self, starts: Tensor, subcarriers: int) -> Tensor:
        """Return [UE, subcarriers, antenna], from each UE's start on. The carrier's lowest bin is number 0."""
        bins = starts[:, None] + torch.arange(subcarriers, device=starts.device)
        return self.response.take_along_dim(bins[..., None].to(self.response.device), 1)

    def amplitudes(self) -> Tensor:
        """Return each UE's RMS gain over all bins and antennas, in double precision."""
        return root_mean_square(self.response)

    def covariance(self, scales: Tensor) -> Tensor:
        """Return the mean of H·Hᴴ over the bins [R, B, B], where each of the UEs [R, U] is scaled first."""
        scaled = self.response * scales.flatten()[:, None, None].to(self.response)
        return summed_products(scaled, scaled, len(scales)) / self.width


class _SubBand(NamedTuple):
    """Σ_path gains[path, b]·conj(overlaps[path, c]) is the sum of H_b·conj(H_c) over its bins."""

    gains: Tensor  # [UE, path, antenna], at its centre
    overlaps: Tensor


@dataclass(frozen=True)
class PathCarrier:
    """A carrier that is known by paths or taps. It has the methods of `StoredCarrier`, and never sums all its bins.

    Attributes:
        gains: [UE, path, antenna], at DC.
        slopes: By how much they turn from bin to bin. Axes of UEs or antennas that share them have a length of one.
        bins: The carrier's, counted from DC.
    """

    gains: Tensor
    slopes: Tensor
    bins: range
    add_up: PathSum = sum_of_paths

    @property
    def width(self) -> int:
        return len(self.bins)

    def window(self, starts: Tensor, subcarriers: int) -> Tensor:
        centres = (starts + self.bins.start + subcarriers // 2).to(self.slopes)
        gains = self.gains * phasors(centres[:, None, None] * self.slopes)
        return self.add_up(gains, self.slopes.expand(len(gains), -1, -1), subcarriers)

    def amplitudes(self) -> Tensor:
        norms = root_mean_square(self.gains)
        near_one = self._scaled(1 / norms.where(norms > 0, 1))
        total = torch.zeros_like(norms)
        for gains, overlaps in self._sub_bands(near_one, _SQUINT_FOR_GAINS):
            total += (gains * overlaps.conj()).real.sum(1).mean(1)
        return norms * (total.relu() / self.width).sqrt()

    def covariance(self, scales: Tensor) -> Tensor:
        sub_bands = self._sub_bands(self._scaled(scales.flatten()), _SQUINT_FOR_COVARIANCES)
        antennas = self.gains.shape[2]
        total = self.gains.new_zeros(len(scales), antennas, antennas)
        for gains, overlaps in sub_bands:
            total += summed_products(gains, overlaps, len(scales))
        return (total + total.mH) / (2 * self.width)

    def _scaled(self, scales: Tensor) -> Tensor:
        return self.gains * scales[:, None, None].to(self.gains)

    def _sub_bands(self, gains: Tensor, most_squint: float) -> Iterator[_SubBand]:
        """Cut the carrier into parts that are so narrow that all antennas can share a path's slope in each."""
        power = energy(gains)
        shared = (power * self.slopes).sum(2) / power.sum(2).clamp(min=1e-30)  # [UE, path]
        own = (self.slopes - shared[..., None]).where(power > 1e-20, 0)
        squint = float(own.abs().max()) * self.width
        parts = max(1, math.ceil(squint / most_squint))
        width = math.ceil(self.width / parts)
        for first in range(0, self.width, width):
            bins = self.bins[first : first + width]
            centre = (bins[0] + bins[-1]) / 2
            at_centre = gains * phasors(centre * self.slopes)
            yield _SubBand(at_centre, _overlaps(at_centre, shared, len(bins)))


Carrier = StoredCarrier | PathCarrier


def summed_products(left: Tensor, right: Tensor, realizations: int) -> Tensor:
    """Return [R, B, B]: the sum of l·rᴴ over each realization's vectors l and r, for tensors [R·n, m, B]."""
    antennas = left.shape[-1]
    return left.reshape(realizations, -1, antennas).mT @ right.reshape(realizations, -1, antennas).conj()


def _overlaps(gains: Tensor, slopes: Tensor, bins: int) -> Tensor:
    """Return for each path the sum of all gains [UE, path, antenna], each times its overlap with that path."""
    at_a_time = max(1, _MAX_PAIRS // slopes.shape[1] ** 2)
    as_real = torch.view_as_real(gains).flatten(2)
    parts = []
    for some_gains, some_slopes in zip(as_real.split(at_a_time), slopes.split(at_a_time), strict=True):
        differences = some_slopes[:, :, None] - some_slopes[:, None]
        parts.append(_dirichlet(differences, bins) @ some_gains)
    return torch.view_as_complex(torch.cat(parts).unflatten(2, (-1, 2)))


def _dirichlet(turns: Tensor, bins: int) -> Tensor:
    """Return Σ exp(j2π·turns·n) over so many n, one apart and centred on zero: sin(π·bins·turns)/sin(π·turns)."""
    whole = turns.round()
    angle = math.pi * (turns - whole)
    total = torch.where(angle == 0, bins, (bins * angle).sin() / angle.sin())
    if bins % 2:
        return total
    return total * (1 - 2 * (whole % 2))  # the n are halves of odd numbers, so a whole turn changes the sign
