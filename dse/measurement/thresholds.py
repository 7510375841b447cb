"""Bit-true SNR thresholds of many designs, from their error counts in each group."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dse.measurement.crossing import MarginScale, bracket, half_width, interpolate, leave_one_out, search_lattice
from dse.receivers.design import Design, Probe
from dse.simulation.blocks import Blocks

# A statistic on all groups, followed by its values without each group.
Jackknife = NDArray[np.float64]
# Returns errors [probe, group].
ErrorSource = Callable[[Sequence[Probe]], NDArray[Any]]


@dataclass(frozen=True)
class Threshold:
    """The SNR that meets the target above `node`, or else the node where the BER came closest, and how close."""

    node: int
    best_snr_db: float
    snr_db: Jackknife | None = None
    floor: float = 0.0
    floor_ci: float = 0.0


class ThresholdFinder:
    """Works on errors that are summed over the first `count` of some blocks."""

    def __init__(self, blocks: Blocks, count: int) -> None:
        self._scale = MarginScale(blocks.qam, blocks.scenario.target_ber)
        self._step, self._bits = blocks.scenario.snr_step_db, count * blocks.bits

    def find(self, errors: ErrorSource, starts_db: Mapping[Design, float], top_db: float) -> dict[Design, Threshold]:
        """Search from each design's start, up to `top_db`."""
        margins = search_lattice(
            {design: start / self._step for design, start in starts_db.items()},
            math.ceil(top_db / self._step),
            self._step,
            lambda probes: self._scale(errors(probes).sum(1) / self._bits),
        )
        below = {design: node for design, known in margins.items() if (node := bracket(known)) is not None}
        snrs = self.between_nodes(errors, below)
        thresholds = {design: Threshold(below[design], float(snr[0]), snr) for design, snr in snrs.items()}
        if closest := [
            (design, max(known, key=known.__getitem__)) for design, known in margins.items() if design not in below
        ]:
            for (design, node), rates in zip(closest, leave_one_out(errors(closest), self._bits), strict=True):
                thresholds[design] = Threshold(node, node * self._step, None, rates[0], half_width(rates))
        return thresholds

    def between_nodes(self, errors: ErrorSource, nodes: Mapping[Design, int]) -> dict[Design, Jackknife]:
        """Interpolate each design's SNR between its node and the next."""
        if not nodes:
            return {}
        below, above = (
            self._scale(leave_one_out(errors([(design, node + side) for design, node in nodes.items()]), self._bits))
            for side in (0, 1)
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # a flat curve has an unbounded interval
            snrs = self._step * interpolate(np.array(list(nodes.values()))[:, None], below, above)
        return dict(zip(nodes, snrs, strict=True))
