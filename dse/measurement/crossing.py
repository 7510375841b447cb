"""Where a BER curve, known at the nodes of an SNR lattice, first meets its target."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from dse.nn import QAM
from dse.receivers.design import Design, Probe

Margins = dict[int, float]  # by node
_LONGEST_JUMP_DB = 6.0


class MarginScale:
    """Maps a BER to how many dB better than the target it is, were the channel plain AWGN.

    On this scale BER curves are nearly straight, so interpolating between nodes adds little error.
    """

    def __init__(self, qam: QAM, target_ber: float) -> None:
        self._neighbours = 4 * (1 - 1 / qam.levels) / qam.bits_per_symbol
        self._target = ndtri(target_ber / self._neighbours)
        self.awgn_snr_db = 10 * math.log10(2 * (self._target / qam.spacing) ** 2)

    def __call__(self, ber: NDArray[np.float64]) -> NDArray[np.float64]:
        return 20 * np.log10(ndtri(np.clip(ber / self._neighbours, 1e-9, 0.49)) / self._target)


def bracket(margins: Mapping[int, float]) -> int | None:
    """Return the node just below the lowest one that meets the target, if one does."""
    return min((node - 1 for node, margin in margins.items() if margin >= 0), default=None)


def interpolate(node: Any, below: Any, above: Any) -> Any:
    """Return the crossing, in nodes, from the margins at `node` and the next."""
    return node + below / (below - above)


def next_nodes(margins: Mapping[int, float], start: float, top: int, step_db: float) -> list[int]:
    """Return the nodes to measure next, or none once the crossing is bracketed or ruled out up to `top`.

    BER is taken to fall with the SNR and then, perhaps, to rise again, as it does behind a coarse ADC
    once the noise no longer dithers it. So a miss is followed downhill to its lowest point.
    """

    def around(guess: float, low: float, high: float) -> list[int]:
        node = math.floor(min(max(guess, low), high))
        return [near for near in (node, node + 1) if near not in margins]

    def slope(low: int, high: int) -> float:
        return (margins[high] - margins[low]) / (high - low)

    if not margins:
        return around(start, -math.inf, top - 1)
    jump = math.ceil(_LONGEST_JUMP_DB / step_db)
    below = bracket(margins)
    best = max(margins, key=lambda node: (margins[node], node)) if below is None else below + 1
    lower = max((node for node in margins if node < best), default=None)
    higher = min((node for node in margins if node > best), default=None)
    if below is not None:
        if lower is None:
            return around(best - margins[best] / step_db, best - jump, best - 1)
        return around(best - margins[best] / slope(lower, best), lower, best - 1)
    if higher is None and lower is not None and best < top:
        return around(best - margins[best] / max(slope(lower, best), 1e-9), best, min(best + jump, top - 1))
    if lower != best - 1:
        return [best - 2 if lower is None else (lower + best) // 2]
    return [] if higher in (None, best + 1) else [(best + higher) // 2]


def search_lattice(
    starts: Mapping[Design, float], top: int, step_db: float, measure: Callable[[Sequence[Probe]], NDArray[np.float64]]
) -> dict[Design, Margins]:
    """Run `next_nodes` for all designs in lockstep, so that each round's measurements share their work."""
    margins: dict[Design, Margins] = {design: {} for design in starts}
    pending = list(starts)
    while probes := [(d, node) for d in pending for node in next_nodes(margins[d], starts[d], top, step_db)]:
        for (design, node), margin in zip(probes, measure(probes).tolist(), strict=True):
            margins[design][node] = margin
        pending = list(dict.fromkeys(design for design, _ in probes))
    return margins


def leave_one_out(errors: NDArray[Any], bits: int) -> NDArray[np.float64]:
    """Return the BER [..., 1 + groups] over all groups, then without each, from errors [..., groups]."""
    groups, total = errors.shape[-1], errors.sum(-1, keepdims=True)
    if groups == 1:
        return total / bits
    return np.concatenate([total / bits, (total - errors) / (bits * (1 - 1 / groups))], -1)


def half_width(estimates: NDArray[np.float64]) -> float:
    """Return the jackknife's 95% half-width for a statistic computed from `leave_one_out`."""
    groups = len(estimates) - 1
    if groups < 2 or not math.isfinite(total := estimates[1:].sum()):
        return math.inf
    deviations = estimates[1:] - total / groups
    return _student(groups - 1) * math.sqrt((groups - 1) / groups * deviations.dot(deviations))


@cache
def _student(degrees: int) -> float:
    return float(stdtrit(degrees, 0.975))
