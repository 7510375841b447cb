"""Where the UEs stand."""

from bisect import bisect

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
    candidates = sector_deg * torch.rand(count, _CANDIDATES_PER_USER * users, dtype=torch.float64, generator=generator)
    drops = [
        _one_after_another(row.tolist(), users, separation_deg) or _spread_out(row[:users], sector_deg, separation_deg)
        for row in candidates
    ]
    return torch.tensor(drops, dtype=torch.float64) - sector_deg / 2


def _one_after_another(candidates: list[float], users: int, separation: float) -> list[float] | None:
    ordered: list[float] = []
    placed = []
    for angle in candidates:
        position = bisect(ordered, angle)
        if all(abs(angle - other) >= separation for other in ordered[max(0, position - 1) : position + 1]):
            ordered.insert(position, angle)
            placed.append(angle)
            if len(placed) == users:
                return placed
    return None


def _spread_out(uniform: Tensor, sector: float, separation: float) -> list[float]:
    """Placing one after another jams at about 75% filling; this draws uniformly among all valid layouts."""
    free = sector - (len(uniform) - 1) * separation
    rank = uniform.argsort().argsort().double()
    return (uniform * (free / sector) + rank * separation).tolist()
