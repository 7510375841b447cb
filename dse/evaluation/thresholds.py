"""Bit-true SNR thresholds of many designs on a given number of blocks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dse.evaluation.counter import Counter
from dse.evaluation.crossing import (
    MarginScale,
    bracket,
    half_width,
    interpolate,
    leave_one_out,
    search_lattice,
)
from dse.evaluation.design import Design, Probe

Progress = Callable[[float], None]
# A statistic on all groups, followed by its values without each group.
Jackknife = NDArray[np.float64]


@dataclass(frozen=True)
class Threshold:
    """The SNR that meets the target, or else where the BER came closest and how close."""

    snr_db: Jackknife | None
    best_snr_db: float
    floor: float = 0.0
    floor_ci: float = 0.0


def find_thresholds(
    counter: Counter,
    starts_db: Mapping[Design, float],
    top_db: float,
    blocks: int,
    progress: Progress | None = None,
) -> dict[Design, Threshold]:
    """Search from each design's start, up to `top_db`. `progress` follows the first round, which is most of the work."""
    source = counter.simulator.blocks
    scale = MarginScale(source.qam, source.scenario.target_ber)
    step, bits, first_round = source.scenario.snr_step_db, blocks * source.bits, iter([progress])

    def measure(probes: Sequence[Probe]) -> NDArray[np.float64]:
        return scale(counter.errors(probes, blocks, next(first_round, None)).sum(1) / bits)

    margins = search_lattice(
        {design: start / step for design, start in starts_db.items()}, math.ceil(top_db / step), step, measure
    )
    thresholds, bracketed = {}, {}
    for design, known in margins.items():
        if (node := bracket(known)) is not None:
            bracketed[design] = node
            continue
        best = max(known, key=known.__getitem__)
        rates = leave_one_out(counter.errors([(design, best)], blocks)[0], bits)
        thresholds[design] = Threshold(None, best * step, rates[0], half_width(rates))
    if bracketed:
        below, above = (
            scale(
                leave_one_out(
                    counter.errors([(design, node + side) for design, node in bracketed.items()], blocks),
                    bits,
                )
            )
            for side in (0, 1)
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # a flat curve has an unbounded interval
            snrs = step * interpolate(np.array(list(bracketed.values()))[:, None], below, above)
        thresholds |= {
            design: Threshold(snr, float(snr[0])) for design, snr in zip(bracketed, snrs, strict=True)
        }
    return thresholds
