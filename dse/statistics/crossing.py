"""Where a curve of errors, known at the points of an SNR grid, first meets its target."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Margins = dict[int, float]  # by SNR point: how many dB better than the target, were the channel plain AWGN
Curve = TypeVar("Curve", bound=Hashable)
_LONGEST_JUMP_DB = 6.0
REACH = 0.2  # in steps. A line errs about as much this far outside its two points as midway between them.
# In dB for each dB. A flatter curve may turn before it gets there, and nothing corrects for a steeper one's bend.
_LEAST_SLOPE = 0.2
_MOST_SLOPE = 1.0


def bracket(margins: Mapping[int, float], step_db: float, reach: float = REACH) -> int | None:
    """Return the lower of the two SNR points that give the crossing, if any meets the target or one all but does."""
    if len(margins) == 2 and (low := min(margins)) + 1 in margins:
        rise = margins[low + 1] - margins[low]
        if _LEAST_SLOPE <= rise / step_db <= _MOST_SLOPE and -reach <= -margins[low] / rise <= 1 + reach:
            return low
    return min((snr_point - 1 for snr_point, margin in margins.items() if margin >= 0), default=None)


def interpolate(snr_point: Any, below: Any, above: Any) -> Any:
    """Return the crossing, in steps, from the margins at `snr_point` and the next."""
    return snr_point + below / (below - above)


def next_points(margins: Mapping[int, float], start: float, top: int, step_db: float, reach: float) -> list[int]:
    """Return the SNR points to measure next, or none once the crossing is bracketed or ruled out up to `top`.

    BER is taken to fall with the SNR and then, perhaps, to rise again, as it does behind a coarse ADC
    once the noise no longer dithers it. So a miss is followed downhill to its lowest point.
    """

    def around(guess: float, low: float, high: float) -> list[int]:
        snr_point = math.floor(min(max(guess, low), high))
        return [near for near in (snr_point, snr_point + 1) if near not in margins]

    def slope(low: int, high: int) -> float:
        return (margins[high] - margins[low]) / (high - low)

    if not margins:
        return around(start, -math.inf, top - 1)
    below = bracket(margins, step_db, reach)
    if below in margins:
        return []
    jump = math.ceil(_LONGEST_JUMP_DB / step_db)
    best = max(margins, key=lambda snr_point: (margins[snr_point], snr_point)) if below is None else below + 1
    lower = max((snr_point for snr_point in margins if snr_point < best), default=None)
    higher = min((snr_point for snr_point in margins if snr_point > best), default=None)
    if below is not None:
        if lower is None:
            return around(best - margins[best] / step_db, best - jump, best - 1)
        return around(best - margins[best] / slope(lower, best), lower, best - 1)
    if higher is None and lower is not None and best < top:
        return around(best - margins[best] / max(slope(lower, best), 1e-9), best, min(best + jump, top - 1))
    if lower != best - 1:
        return [best - 2 if lower is None else (lower + best) // 2]
    return [] if higher in (None, best + 1) else [(best + higher) // 2]


def search_snr_grid(
    starts: Mapping[Curve, float],
    top: int,
    step_db: float,
    measure: Callable[[Sequence[tuple[Curve, int]]], NDArray[np.float64]],
    reach: float = REACH,
) -> dict[Curve, Margins]:
    """Run `next_points` for all curves in lockstep, so that each round's measurements share their work."""
    margins: dict[Curve, Margins] = {curve: {} for curve in starts}
    pending = list(starts)
    while points := [(c, at) for c in pending for at in next_points(margins[c], starts[c], top, step_db, reach)]:
        for (curve, snr_point), margin in zip(points, measure(points).tolist(), strict=True):
            margins[curve][snr_point] = margin
        pending = list(dict.fromkeys(curve for curve, _ in points))
    return margins
