"""From each UE's paths to its channel at every element of the array."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dse.channels.delays import phasors
from dse.channels.scatterers import first_bounce, unit_vector

LIGHT_M_PER_S = 299_792_458.0
_ROWS_IN_CACHE = 4
_ROWS_ON_A_DEVICE = 1024
_MAX_WAVES = 2**25  # rows × paths × antennas at once. Each takes 12 bytes, so this is 384 MiB.


class Paths(NamedTuple):
    """The paths of some UEs, one row for each. Lengths are in metres from the array's centre."""

    user: Tensor  # [rows, 3]
    azimuths: Tensor  # [2, rows, scattered], away from the array and away from the UE
    elevations: Tensor  # the same
    excess: Tensor  # [rows, scattered], the length beyond that of the direct path
    amplitude: Tensor  # [rows, 1 + scattered], the direct path first
    turns: Tensor  # [rows, 1 + scattered], the phase at the array's centre


class _Waves(NamedTuple):
    """Paths as the array sees them: from the UE itself, and then from each scatterer."""

    sources: Tensor  # [rows, 1 + scattered, 3], in wavelengths from the array's centre
    amplitude: Tensor  # the rest as in `Paths`
    turns: Tensor
    excess: Tensor


def element_positions(antennas: int, rows: int, spacing: float) -> Tensor:
    """Return y and z [2, antennas] of an upright panel, numbered column by column from the bottom."""
    number = torch.arange(antennas, device="cpu")
    grid = torch.stack([number // rows, number % rows]).float()
    return (grid - grid[:, -1:] / 2) * spacing


def sum_of_waves(paths: Paths, elements: Tensor, wavelength_m: float) -> Tensor:
    """Return [rows, antennas], from each element's exact distance to the UE and to its scatterers.

    `elements` is y and z [2, antennas] in wavelengths.
    """
    return torch.cat([_summed(waves, elements) for waves in _in_parts(paths, elements, wavelength_m)])


def wideband_waves(
    paths: Paths, elements: Tensor, wavelength_m: float, to_bins: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Return `to_bins(gains, delays)` for the `gains_and_delays` of all rows."""
    return torch.cat([to_bins(gains, delays) for gains, delays in gains_and_delays(paths, elements, wavelength_m)])


def gains_and_delays(paths: Paths, elements: Tensor, wavelength_m: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield both as [some rows, paths, antennas]. Each element has its own delays, so a wide array squints."""
    for waves in _in_parts(paths, elements, wavelength_m):
        further = _further(waves.sources, elements)
        excess_m = pad(waves.excess, (1, 0))  # the direct path has none
        delays = (excess_m[..., None] + further * wavelength_m) / LIGHT_M_PER_S
        gains = waves.amplitude[..., None] * phasors(waves.turns[..., None] - further)
        yield gains, delays


def _in_parts(paths: Paths, elements: Tensor, wavelength_m: float) -> Iterator[_Waves]:
    """Yield the waves of as many rows at a time as fit in the cache, or in a device's memory."""
    user = paths.user[:, None]
    departure, arrival = unit_vector(paths.azimuths, paths.elevations)
    scatterers = first_bounce(user, departure, arrival, paths.excess)
    sources = torch.cat([user, scatterers], 1) / wavelength_m
    waves_in_a_row = sources.shape[1] * elements.shape[1]
    quickest = _ROWS_IN_CACHE if sources.is_cpu else _ROWS_ON_A_DEVICE
    rows = max(1, min(quickest, _MAX_WAVES // waves_in_a_row))
    yield from map(
        _Waves, sources.split(rows), paths.amplitude.split(rows), paths.turns.split(rows), paths.excess.split(rows)
    )


def _further(sources: Tensor, elements: Tensor) -> Tensor:
    """Return by how much each element is further from each source than the centre is: [rows, paths, antennas]."""
    to_centre = sources.norm(dim=-1, keepdim=True)
    # d − d_centre = (d² − d_centre²)/(d + d_centre) keeps the phase accurate in float32.
    squares_gap = (-2 * sources[..., 1:] @ elements).add_(elements.square().sum(0))
    to_element = (squares_gap + to_centre.square()).relu_().sqrt_()
    return squares_gap.div_(to_element.add_(to_centre))


def _summed(waves: _Waves, elements: Tensor) -> Tensor:
    """Return Σ amplitude·exp(jφ) over the paths, as [rows, antennas]."""
    turns = _further(waves.sources, elements).sub_(waves.turns[..., None]).neg_()  # φ/2π
    # One function in place of two: with t = tan(φ/2), cos φ = 2/(1 + t²) − 1 and sin φ = 2t/(1 + t²).
    tangent = turns.mul_(math.pi).tan_()
    reciprocal = torch.addcmul(tangent.new_ones(()), tangent, tangent).reciprocal_()  # 1/(1 + t²)
    doubled = 2 * waves.amplitude[:, None]
    real = (doubled @ reciprocal)[:, 0] - waves.amplitude.sum(-1, keepdim=True)
    imaginary = (doubled @ tangent.mul_(reciprocal))[:, 0]
    return torch.complex(real, imaginary)
