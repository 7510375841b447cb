"""From each UE's paths to its channel at every element of the array."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dse.channels.scatterers import first_bounce

_ROWS_IN_CACHE = 64


class Paths(NamedTuple):
    """The paths of some UEs, one row for each. Lengths are in metres from the array's centre."""

    user: Tensor  # [rows, 3]
    departure: Tensor  # [rows, scattered, 3], unit vectors away from the array
    arrival: Tensor  # [rows, scattered, 3], unit vectors away from the UE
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
    parts = zip(*(tensor.split(_ROWS_IN_CACHE) for tensor in paths), strict=True)
    return torch.cat([_sum_some(Paths(*part), elements, wavelength_m) for part in parts])


def _sum_some(paths: Paths, elements: Tensor, wavelength_m: float) -> Tensor:
    user = paths.user[:, None]
    sources = torch.cat([user, first_bounce(user, paths.departure, paths.arrival, paths.excess)], 1) / wavelength_m
    centre = sources.norm(dim=-1, keepdim=True)
    # d − d_centre = (d² − d_centre²)/(d + d_centre) keeps the phase accurate in float32.
    gap = elements.square().sum(0) - 2 * sources[..., 1:] @ elements
    angle = 2 * math.pi * (paths.turns[..., None] - gap / ((gap + centre.square()).relu().sqrt() + centre))
    return torch.complex(paths.amplitude[:, None] @ angle.cos(), paths.amplitude[:, None] @ angle.sin())[:, 0]
