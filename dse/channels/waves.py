"""From each UE's paths to its channel at every element of the array."""

import math
from collections.abc import Callable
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


def element_positions(antennas: int, rows: int, spacing: float) -> Tensor:
    """Return y and z [2, antennas] of an upright panel, numbered column by column from the bottom."""
    number = torch.arange(antennas, device="cpu")
    grid = torch.stack([number // rows, number % rows]).float()
    return (grid - grid[:, -1:] / 2) * spacing


def sum_of_waves(paths: Paths, elements: Tensor, wavelength_m: float) -> Tensor:
    """Return [rows, antennas], from each element's exact distance to the UE and to its scatterers.

    `elements` is y and z [2, antennas] in wavelengths.
    """
    return _in_parts(_sum_some, paths, elements, wavelength_m)


def wideband_waves(
    paths: Paths, elements: Tensor, wavelength_m: float, to_bins: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Return `to_bins(gains, delays)`. Each element has its own delay on each path, so a wide array squints."""

    def respond(sources: Tensor, amplitude: Tensor, turns: Tensor, elements: Tensor, excess: Tensor) -> Tensor:
        further = _further(sources, elements)
        delays = (pad(excess, (1, 0))[..., None] + further * wavelength_m) / LIGHT_M_PER_S
        gains = amplitude[..., None] * phasors(turns[..., None] - further)
        return to_bins(gains, delays)

    return _in_parts(respond, paths, elements, wavelength_m, paths.excess)


def _in_parts(
    add_up: Callable[..., Tensor], paths: Paths, elements: Tensor, wavelength_m: float, *more: Tensor
) -> Tensor:
    user = paths.user[:, None]
    departure, arrival = unit_vector(paths.azimuths, paths.elevations)
    sources = torch.cat([user, first_bounce(user, departure, arrival, paths.excess)], 1) / wavelength_m
    rows = _ROWS_IN_CACHE if sources.is_cpu else _ROWS_ON_A_DEVICE
    rows = max(1, min(rows, _MAX_WAVES // (sources.shape[1] * elements.shape[1])))
    parts = zip(*(values.split(rows) for values in (sources, paths.amplitude, paths.turns, *more)), strict=True)
    return torch.cat([add_up(*part[:3], elements, *part[3:]) for part in parts])


def _further(sources: Tensor, elements: Tensor) -> Tensor:
    """Return by how much each element is further from each source than the centre is: [rows, paths, antennas]."""
    centre = sources.norm(dim=-1, keepdim=True)
    # d − d_centre = (d² − d_centre²)/(d + d_centre) keeps the phase accurate in float32.
    gap = (-2 * sources[..., 1:] @ elements).add_(elements.square().sum(0))
    return gap.div_((gap + centre.square()).relu_().sqrt_().add_(centre))


def _sum_some(sources: Tensor, amplitude: Tensor, turns: Tensor, elements: Tensor) -> Tensor:
    phase = _further(sources, elements).sub_(turns[..., None]).neg_()
    # One function in place of two: with t = tan(φ/2), cos φ = 2/(1 + t²) − 1 and sin φ = 2t/(1 + t²).
    tangent = phase.mul_(math.pi).tan_()
    share = torch.addcmul(tangent.new_ones(()), tangent, tangent).reciprocal_()
    doubled = 2 * amplitude[:, None]
    return torch.complex((doubled @ share)[:, 0] - amplitude.sum(-1, True), (doubled @ tangent.mul_(share))[:, 0])
