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
    direct = _dot(user, user).sqrt()
    excess = excess[..., None]
    length = direct + excess
    user_along_arrival = _dot(user, arrival)
    squares_gap = excess * (length + direct)  # length² − direct², without cancellation

    # For each candidate a, b follows from the law of cosines in the triangle of the array and the two scatterers.
    fractions = torch.linspace(0, 1, CANDIDATES, dtype=user.dtype, device=user.device)
    a = MIN_DISTANCE_M + (excess - MIN_DISTANCE_M).relu() * fractions
    numerator = squares_gap / 2 - a * (length + user_along_arrival)
    denominator = length - _dot(user, departure) - a * (1 + _dot(arrival, departure))
    b = numerator / denominator
    c = length - a - b
    possible = (b >= MIN_DISTANCE_M) & (c >= 0)
    c = torch.where(possible, c, torch.inf)

    two_bounces = b.gather(-1, _chosen_split(a, b, c)) * departure
    one_bounce = user + arrival * squares_gap / (2 * (length + user_along_arrival)).clamp(min=1e-6)
    has_a_split = c.isfinite().any(-1, keepdim=True)
    return torch.where(has_a_split, two_bounces, one_bounce)


def _chosen_split(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Return the index [..., 1] of one of the candidates [..., CANDIDATES]. An impossible one has an infinite c."""
    last = CANDIDATES - 1
    shortest, best = c.min(-1, keepdim=True)
    at_the_ue = best == 0
    at_the_array = b.gather(-1, best) < 1.5 * MIN_DISTANCE_M
    next_is_impossible = (best < last) & c.gather(-1, (best + 1).clamp(max=last)).isinf()
    imbalance = torch.where(c <= 2 * shortest, (a - b).abs(), torch.inf)
    balanced = imbalance.argmin(-1, keepdim=True)
    return torch.where(at_the_ue | at_the_array | next_is_impossible, balanced, best)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
