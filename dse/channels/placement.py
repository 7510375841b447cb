"""Where the UEs stand."""

import math
from bisect import bisect
from collections.abc import Iterable

import torch
from torch import Tensor

from dse.errors import InputError

_CANDIDATES_PER_USER = 32


def check_room(users: int, sector_deg: float, separation_deg: float) -> None:
    if (users - 1) * separation_deg > sector_deg:
        raise InputError(
            f"{users} users do not fit {separation_deg:g}° apart in a {sector_deg:g}° sector. "
            "Lower channel.min_separation_deg or the load."
        )


def draw_azimuths(
    count: int, users: int, sector_deg: float, separation_deg: float, generator: torch.Generator
) -> Tensor:
    """Return azimuths [count, users] in degrees, uniform and placed one after another with a gap."""
    check_room(users, sector_deg, separation_deg)
    shape = (count, _CANDIDATES_PER_USER * users)
    candidates = sector_deg * torch.rand(shape, dtype=torch.float64, device="cpu", generator=generator)
    drops = []
    for angles in candidates.tolist():
        placed = _one_after_another(angles, users, separation_deg)
        if placed is None:
            placed = _spread_out(angles[:users], sector_deg, separation_deg)
        drops.append(placed)
    return candidates.new_tensor(drops).view(count, users) - sector_deg / 2


def _one_after_another(candidates: Iterable[float], users: int, separation: float) -> list[float] | None:
    """Take each candidate that keeps its distance from those before it. Return None if they run out."""
    ordered = [-math.inf, math.inf]
    placed = []
    for angle in candidates:
        position = bisect(ordered, angle)
        if angle - ordered[position - 1] >= separation and ordered[position] - angle >= separation:
            ordered.insert(position, angle)
            placed.append(angle)
            if len(placed) == users:
                return placed
    return None


def _spread_out(uniform: list[float], sector: float, separation: float) -> list[float]:
    """Placing one after another jams at about 75% filling; this draws uniformly among all valid layouts."""
    free = sector - (len(uniform) - 1) * separation
    ordered = sorted(uniform)
    return [angle * (free / sector) + ordered.index(angle) * separation for angle in uniform]
