"""When to stop taking blocks."""

from collections.abc import Mapping

from dse.simulation.blocks import Blocks

_DEFAULT_PRECISION_DB = 0.03
_RELATIVE_PRECISION = 0.05


class SamplingRules:
    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._precision_db = blocks, blocks.scenario.precision_db
        self._fineness = max(1.0, _DEFAULT_PRECISION_DB / self._precision_db)
        self.first_stage = next(blocks.stages())

    def tolerance_db(self, loss_db: float) -> float:
        """Return the widest allowed half-width: the precision or 5% of the loss. A finer precision scales both."""
        return max(self._precision_db, _RELATIVE_PRECISION / self._fineness * abs(loss_db))

    def stage_above(self, blocks: float) -> int:
        return next(stage for stage in self._blocks.stages() if stage > blocks)

    def past(self, blocks: int, multiple: float) -> bool:
        """Tell whether `blocks` has reached a multiple of the first stage, which grows as 1/precision²."""
        return blocks >= multiple * self.first_stage * self._fineness**2

    def exhausted(self, widths: Mapping[int, float]) -> bool:
        """Tell from the half-widths at each stage so far whether more blocks would be wasted.

        Once a file's channels have all been used, fresh noise soon stops narrowing the interval.
        """
        blocks = max(widths)
        if self._blocks.groups < 2 or self.past(blocks, 512):
            return True
        earlier = max((stage for stage in widths if 4 * stage <= blocks), default=None)
        reused = blocks * self._blocks.realizations >= 4 * self._blocks.available
        return reused and earlier is not None and widths[blocks] >= 0.85 * widths[earlier]
