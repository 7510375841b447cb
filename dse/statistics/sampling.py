"""How many blocks a design takes next, and when it stops."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dse.environment.block_layout import BlockLayout
from dse.simulation.accelerators import Offer

_DEFAULT_PRECISION_DB = 0.03
_RELATIVE_PRECISION = 0.05
_MOST_STAGES = 512  # in first stages
_MOST_ON_REUSED_DROPS = 64  # times the least sample. By then their own sampling error is most of what is left.
# Of the allowed variance. A variance that is too large is mostly overestimated, and another look is cheap.
_AIM = 1.3
_LARGEST_GROWTH = 1.8  # of a count between two looks, since early variances are rough
_USUAL_SHARED_BLOCKS = 288  # that a grid takes at the default precision, for the sums that all its designs share
_MIN_REPLICATIONS = 16  # with fewer, a control variate's fitted slope adds more noise than it removes


class SampleSize(NamedTuple):
    """The blocks of a design, of its control variate, and of the ideal receiver. Each has at least those before it."""

    design: int
    control: int
    ideal: int


def relative_costs(offer: Offer) -> tuple[float, float, float]:
    """Return what a block costs for each part of a `SampleSize`, given that many designs share the last two."""
    return (1, 0.3, 0.25) if offer == "counts" else (1, 0.03, 0.02)


class SamplingRules:
    def __init__(self, layout: BlockLayout, precision_db: float) -> None:
        self._layout = layout
        self._precision_db = precision_db
        self._fineness = max(1.0, _DEFAULT_PRECISION_DB / precision_db)
        self.is_fine = precision_db < _DEFAULT_PRECISION_DB
        self.first = SampleSize(*[layout.first_stage] * 3)
        self.has_controls = layout.replications >= _MIN_REPLICATIONS
        self._later = layout.stages()
        self._next_stage: dict[int, int] = {0: next(self._later)}
        self.usual_shared = self.stage_from(min(_USUAL_SHARED_BLOCKS, self.scaled(_USUAL_SHARED_BLOCKS)))

    def tolerance_db(self, loss_db: float) -> float:
        """Return the widest allowed half-width: the precision or 5% of the loss. A finer precision scales both."""
        return max(self._precision_db, _RELATIVE_PRECISION / self._fineness * abs(loss_db))

    def scaled(self, blocks: int) -> float:
        """Return as many blocks for this precision as those are for the default."""
        return blocks * (_DEFAULT_PRECISION_DB / self._precision_db) ** 2

    def after(self, stage: int) -> int:
        while stage not in self._next_stage:
            self._next_stage[max(self._next_stage.values())] = next(self._later)
        return self._next_stage[stage]

    def stage_from(self, blocks: float) -> int:
        return next(stage for stage in self._layout.stages() if stage >= blocks)

    def past(self, blocks: int, multiple: float) -> bool:
        """Tell whether `blocks` has reached a multiple of the first stage, which grows as 1/precision²."""
        return blocks >= multiple * self._layout.first_stage * self._fineness**2

    def enlarged(
        self, sample: SampleSize, variances: Sequence[float], costs: Sequence[float], excess: float
    ) -> tuple[SampleSize, float]:
        """Return about the cheapest sample with 1/`excess` of the variance, and the factor by which that should fall.

        Args:
            variances: What each count of `sample` adds to it, in any unit.
        """
        total = sum(variances)
        if not self.has_controls or not 0 < total < math.inf or not excess < math.inf:
            blocks = self.stage_from(max(sample.ideal + 1, sample.ideal * min(excess, _LARGEST_GROWTH)))
            return SampleSize(blocks, blocks, blocks), blocks / sample.ideal
        own, control, ideal = sample
        own_cost, control_cost, ideal_cost = costs
        of_own, of_control, of_ideal = (variance * count for variance, count in zip(variances, sample, strict=True))
        left = total
        growth = 1.0
        while left == total or (left > _AIM * total / excess and growth < _LARGEST_GROWTH):
            a = self.after(own)
            b = self.after(control)
            c = self.after(ideal)
            best = -1.0
            for x, y, z in ((a, max(a, control), max(a, ideal)), (own, b, max(b, ideal)), (own, control, c)):
                variance = of_own / x + of_control / y + of_ideal / z
                cost = own_cost * (x - own) + control_cost * (y - control) + ideal_cost * (z - ideal)
                if (gain := (left - variance) / cost) > best:
                    best = gain
                    step = (x, y, z, variance)
            own, control, ideal, left = step
            growth = max(own / sample.design, control / sample.control, ideal / sample.ideal)
        return SampleSize(own, control, ideal), total / left

    def exhausted(self, blocks: int, history: Sequence[tuple[float, float]]) -> bool:
        """Tell whether more blocks would be wasted. Once all of a file is used, fresh noise soon stops helping.

        Args:
            history: For each look, the factor by which the variance should have fallen so far, and the half-width.
        """
        if self._layout.replications < 2 or self.past(blocks, _MOST_STAGES):
            return True
        effort, width = history[-1]
        earlier = [old_width for old_effort, old_width in history if 4 * old_effort <= effort]
        reused = blocks * self._layout.realizations >= 4 * self._layout.available
        stalled = bool(earlier) and width >= 0.85 * earlier[-1]
        return reused and (stalled or blocks >= _MOST_ON_REUSED_DROPS * self._layout.least_blocks * self._fineness**2)
