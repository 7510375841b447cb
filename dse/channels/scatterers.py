"""Scatterer positions from each path's length and its angles at both ends (QuaDRiGa's two-bounce idea)."""

import torch
from torch import Tensor

MIN_DISTANCE_M = 2.0
CANDIDATES = 12


def unit_vector(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Return directions [..., 3]. x is broadside, y runs along the array's rows, z points up."""
    flat = elevation.cos()
    return torch.stack([flat * azimuth.cos(), flat * azimuth.sin(), elevation.sin()]).movedim(0, -1)  # no interleaving


def first_bounce(user: Tensor, departure: Tensor, arrival: Tensor, excess: Tensor) -> Tensor:
    """Return the position [..., 3] of the scatterer that the array sees, relative to the array.

    A path runs b along `departure`, crosses c to a second scatterer, and reaches the UE from a along
    `arrival`, with a + b + c fixed by its delay. The split with the shortest crossing is taken. If that
    puts a scatterer right at an antenna, c may double to make a and b more alike. Where no split
    exists, the path bounces once, along `arrival`, and so departs in another direction.

    Args:
        user: The UE's position [..., 3].
        departure, arrival: Unit vectors [..., 3], pointing away from the array and from the UE.
        excess: The path's length beyond the direct one [...], in metres.
    """

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-1, keepdim=True)

    direct = dot(user, user).sqrt()
    excess = excess[..., None]
    length = direct + excess
    user_along_arrival = dot(user, arrival)
    squares_gap = excess * (length + direct)  # length² − direct², without cancellation
    a = MIN_DISTANCE_M + (excess - MIN_DISTANCE_M).relu() * torch.linspace(
        0, 1, CANDIDATES, dtype=user.dtype, device=user.device
    )
    # The law of cosines in the triangle of the array and the two scatterers.
    b = (squares_gap / 2 - a * (length + user_along_arrival)) / (
        length - dot(user, departure) - a * (1 + dot(arrival, departure))
    )
    c = length - a - b
    c = torch.where((b >= MIN_DISTANCE_M) & (c >= 0), c, torch.inf)
    shortest, best = c.min(-1, keepdim=True)
    at_an_end = (best == 0) | (b.gather(-1, best) < 1.5 * MIN_DISTANCE_M)
    at_an_end |= (best < CANDIDATES - 1) & c.gather(-1, (best + 1).clamp(max=CANDIDATES - 1)).isinf()
    balanced = torch.where(c <= 2 * shortest, (a - b).abs(), torch.inf).argmin(-1, keepdim=True)
    two_bounces = b.gather(-1, torch.where(at_an_end, balanced, best)) * departure
    one_bounce = user + arrival * squares_gap / (2 * (length + user_along_arrival)).clamp(min=1e-6)
    return torch.where(shortest.isfinite(), two_bounces, one_bounce)
