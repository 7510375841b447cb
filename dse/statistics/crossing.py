"""Where a curve of errors, known at the points of an SNR grid, first meets its target."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Margins = dict[int, float]  # by SNR point: how many dB better than the target, were the channel plain AWGN
Curve = TypeVar("Curve", bound=Hashable)
_Values = TypeVar("_Values", float, NDArray[np.float64])
_LONGEST_JUMP_DB = 6.0
REACH = 0.2  # in steps. A line errs about as much this far outside its two points as midway between them.
# In dB for each dB. A flatter curve may turn before it gets there, and nothing corrects for a steeper one's bend.
_LEAST_SLOPE = 0.2
_MOST_SLOPE = 1.0


def bracket(margins: Mapping[int, float], step_db: float, reach: float = REACH) -> int | None:
    """Return the lower of the two SNR points that give the crossing, if any meets the target or one all but does."""
    if _first_pair_suffices(margins, step_db, reach):
        return min(margins)
    meeting = [snr_point for snr_point, margin in margins.items() if margin >= 0]
    return min(meeting) - 1 if meeting else None


def _first_pair_suffices(margins: Mapping[int, float], step_db: float, reach: float) -> bool:
    """Tell whether there are just two neighbouring points, whose line is ordinary and crosses within `reach`."""
    if len(margins) != 2:
        return False
    low, high = sorted(margins)
    rise = margins[high] - margins[low]
    if high != low + 1 or not _LEAST_SLOPE <= rise / step_db <= _MOST_SLOPE:
        return False
    return -reach <= -margins[low] / rise <= 1 + reach


def interpolate(snr_point: int, below: _Values, above: _Values) -> _Values:
    """Return the crossing, in steps, from the margins at `snr_point` and the next."""
    return snr_point + below / (below - above)


def next_points(margins: Mapping[int, float], start: float, top: int, step_db: float, reach: float) -> list[int]:
    """Return the SNR points to measure next, or none once the crossing is bracketed or ruled out up to `top`."""
    if not margins:
        return _pair_around(start, -math.inf, top - 1)
    below = bracket(margins, step_db, reach)
    if below in margins:
        return []
    wanted = _towards_the_best(margins, top, step_db) if below is None else _down_from(below + 1, margins, step_db)
    return [snr_point for snr_point in wanted if snr_point not in margins]


def _down_from(meeting: int, margins: Mapping[int, float], step_db: float) -> list[int]:
    """Return the points around the likely crossing below `meeting`, the lowest point that meets the target."""
    lower = _next_below(meeting, margins)
    if lower is None:
        guess = meeting - margins[meeting] / step_db  # at 1 dB for each dB
        return _pair_around(guess, meeting - _longest_jump(step_db), meeting - 1)
    guess = meeting - margins[meeting] / _slope(margins, lower, meeting)
    return _pair_around(guess, lower, meeting - 1)


def _towards_the_best(margins: Mapping[int, float], top: int, step_db: float) -> list[int]:
    """Return the next points of a curve that has missed the target so far, or none once its best point is known.

    BER is taken to fall with the SNR and then, perhaps, to rise again, as it does behind a coarse ADC
    once the noise no longer dithers it. So a miss is followed downhill to its lowest point.
    """
    best = max(margins, key=lambda snr_point: (margins[snr_point], snr_point))
    lower = _next_below(best, margins)
    higher = min((snr_point for snr_point in margins if snr_point > best), default=None)
    if lower is None:
        return [best - 2]
    if higher is None and best < top:
        guess = best - margins[best] / max(_slope(margins, lower, best), 1e-9)
        return _pair_around(guess, best, min(best + _longest_jump(step_db), top - 1))
    if lower < best - 1:
        return [(lower + best) // 2]
    if higher is not None and higher > best + 1:
        return [(best + higher) // 2]
    return []


def _pair_around(guess: float, low: float, high: float) -> list[int]:
    """Return the two SNR points around `guess`, the first of them kept from `low` to `high`."""
    snr_point = math.floor(min(max(guess, low), high))
    return [snr_point, snr_point + 1]


def _next_below(snr_point: int, margins: Mapping[int, float]) -> int | None:
    return max((other for other in margins if other < snr_point), default=None)


def _slope(margins: Mapping[int, float], low: int, high: int) -> float:
    return (margins[high] - margins[low]) / (high - low)


def _longest_jump(step_db: float) -> int:
    return math.ceil(_LONGEST_JUMP_DB / step_db)


def search_snr_grid(
    starts: Mapping[Curve, float],
    top: int,
    step_db: float,
    measure: Callable[[Sequence[tuple[Curve, int]]], NDArray[np.float64]],
    reach: float = REACH,
) -> dict[Curve, Margins]:
    """Run `next_points` for all curves in lockstep, so that each round's measurements share their work.

    Args:
        starts: Each curve's first guess, in steps.
        measure: Returns the margins of some curves at their SNR points.
    """
    margins: dict[Curve, Margins] = {curve: {} for curve in starts}
    pending = list(starts)
    while True:
        points = []
        for curve in pending:
            for snr_point in next_points(margins[curve], starts[curve], top, step_db, reach):
                points.append((curve, snr_point))
        if not points:
            return margins
        for (curve, snr_point), margin in zip(points, measure(points).tolist(), strict=True):
            margins[curve][snr_point] = margin
        pending = list(dict.fromkeys(curve for curve, _ in points))
