"""How many blocks a design takes next, and when it stops."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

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

    @classmethod
    def uniform(cls, blocks: int) -> Self:
        return cls(blocks, blocks, blocks)


class PerCount(NamedTuple):
    """A number for each count of a `SampleSize`."""

    design: float
    control: float
    ideal: float


class Look(NamedTuple):
    """One measurement on the way to a narrow interval."""

    effort: float  # the variance should have fallen in proportion to it
    width_db: float  # the half-width


class Enlargement(NamedTuple):
    sample: SampleSize
    gain: float  # the factor by which the variance should fall


def relative_costs(offer: Offer) -> PerCount:
    """Return what a block costs for each count of a `SampleSize`, given that many designs share the last two."""
    if offer == "counts":
        return PerCount(design=1, control=0.3, ideal=0.25)
    return PerCount(design=1, control=0.03, ideal=0.02)  # the design is slow, and its controls are not


def _variance(sample: SampleSize, of_one_block: PerCount) -> float:
    return (
        of_one_block.design / sample.design + of_one_block.control / sample.control + of_one_block.ideal / sample.ideal
    )


def _added_cost(sample: SampleSize, larger: SampleSize, costs: PerCount) -> float:
    return (
        costs.design * (larger.design - sample.design)
        + costs.control * (larger.control - sample.control)
        + costs.ideal * (larger.ideal - sample.ideal)
    )


def _growth(sample: SampleSize, larger: SampleSize) -> float:
    return max(larger.design / sample.design, larger.control / sample.control, larger.ideal / sample.ideal)


class SamplingRules:
    """The sample sizes of one load at one precision. All numbers of blocks are the layout's stages."""

    def __init__(self, layout: BlockLayout, precision_db: float) -> None:
        self._layout = layout
        self._precision_db = precision_db
        self._fineness = max(1.0, _DEFAULT_PRECISION_DB / precision_db)
        self._later_stages = layout.stages()
        self._next_stage: dict[int, int] = {0: next(self._later_stages)}
        self.is_fine = precision_db < _DEFAULT_PRECISION_DB
        self.has_controls = layout.replications >= _MIN_REPLICATIONS
        self.first = SampleSize.uniform(layout.first_stage)
        self.usual_shared = self.stage_from(min(_USUAL_SHARED_BLOCKS, self.scaled(_USUAL_SHARED_BLOCKS)))

    def tolerance_db(self, loss_db: float) -> float:
        """Return the widest allowed half-width: the precision or 5% of the loss. A finer precision scales both."""
        return max(self._precision_db, _RELATIVE_PRECISION / self._fineness * abs(loss_db))

    def scaled(self, blocks: int) -> float:
        """Return as many blocks for this precision as those are for the default."""
        return blocks * (_DEFAULT_PRECISION_DB / self._precision_db) ** 2

    def after(self, stage: int) -> int:
        """Return the stage that follows `stage`."""
        while stage not in self._next_stage:
            last_known = max(self._next_stage.values())
            self._next_stage[last_known] = next(self._later_stages)
        return self._next_stage[stage]

    def stage_from(self, blocks: float) -> int:
        """Return the first stage with at least so many blocks."""
        return next(stage for stage in self._layout.stages() if stage >= blocks)

    def past(self, blocks: int, multiple: float) -> bool:
        """Tell whether `blocks` has reached a multiple of the first stage, which grows as 1/precision²."""
        return blocks >= multiple * self._layout.first_stage * self._fineness**2

    def enlarged(self, sample: SampleSize, variances: PerCount | None, costs: PerCount, excess: float) -> Enlargement:
        """Return about the cheapest sample with 1/`excess` of the variance.

        Args:
            variances: What each count of `sample` adds to it, in any unit. Without them, all counts grow alike.
        """
        if variances is None or not 0 < sum(variances) < math.inf or not math.isfinite(excess):
            blocks = self.stage_from(max(sample.ideal + 1, sample.ideal * min(excess, _LARGEST_GROWTH)))
            return Enlargement(SampleSize.uniform(blocks), blocks / sample.ideal)
        of_one_block = PerCount(
            design=variances.design * sample.design,
            control=variances.control * sample.control,
            ideal=variances.ideal * sample.ideal,
        )
        total = sum(variances)
        larger = sample
        left = total
        while left == total or (left > _AIM * total / excess and _growth(sample, larger) < _LARGEST_GROWTH):
            larger = self._best_step(larger, left, of_one_block, costs)
            left = _variance(larger, of_one_block)
        return Enlargement(larger, total / left)

    def _best_step(self, sample: SampleSize, variance: float, of_one_block: PerCount, costs: PerCount) -> SampleSize:
        """Take one count to its next stage: the one that removes the most variance for its cost."""
        design = self.after(sample.design)
        control = self.after(sample.control)
        ideal = self.after(sample.ideal)
        steps = (
            SampleSize(design, max(design, sample.control), max(design, sample.ideal)),
            SampleSize(sample.design, control, max(control, sample.ideal)),
            SampleSize(sample.design, sample.control, ideal),
        )

        def worth(larger: SampleSize) -> float:
            return (variance - _variance(larger, of_one_block)) / _added_cost(sample, larger, costs)

        return max(steps, key=worth)

    def exhausted(self, blocks: int, history: Sequence[Look]) -> bool:
        """Tell whether more blocks would be wasted. Once all of a file is used, fresh noise soon stops helping."""
        layout = self._layout
        if layout.replications < 2 or self.past(blocks, _MOST_STAGES):
            return True
        reuses_drops = blocks * layout.realizations >= 4 * layout.available
        if not reuses_drops:
            return False
        return _has_stalled(history) or blocks >= _MOST_ON_REUSED_DROPS * layout.least_blocks * self._fineness**2


def _has_stalled(history: Sequence[Look]) -> bool:
    """Tell whether four times the effort, which should halve the interval, has hardly narrowed it."""
    latest = history[-1]
    earlier = [look for look in history if 4 * look.effort <= latest.effort]
    return bool(earlier) and latest.width_db >= 0.85 * earlier[-1].width_db
