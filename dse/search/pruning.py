"""Measures fully only those designs that a few blocks do not show to be plainly behind."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.search.validation import LOSS_SLACK_DB
from dse.statistics.evaluator import Evaluator
from dse.statistics.glance import Glance
from dse.statistics.jackknife import Interval, Jackknife, half_width
from dse.statistics.meter import Progress
from dse.statistics.refinement import SURE_WIDTHS, UNBOUNDED

_GLANCES_SHARE = 0.5  # of the time


class Defeat(NamedTuple):
    """Why a design is pruned."""

    rival: Design | None  # it draws no more power. None stands for `unreachable_db`.
    gap: Interval  # by which the design loses more
    blocks: int


def measure_contenders(
    evaluator: Evaluator, designs: Sequence[Design], kept: Collection[Design] = (), progress: Progress | None = None
) -> list[Result]:
    """Return one row for each design, in order: that of `evaluate`, or a pruned one.

    A pruned row's loss is its rival's plus the gap between the two, and their half-widths add. So it lies behind the
    front, however easy its few blocks were.

    Args:
        kept: Designs that are not to be pruned. They still compete.
    """
    report = progress or (lambda _: None)
    defeats = find_defeats(evaluator, designs, kept, lambda share: report(share * _GLANCES_SHARE))
    contenders = [design for design in designs if design not in defeats]
    measured = evaluator.evaluate(contenders, progress=lambda share: report(share * (1 - _GLANCES_SHARE)))
    rows = dict(zip(contenders, measured, strict=True))
    for design, defeat in reversed(defeats.items()):  # a rival may have been pruned itself, on more blocks
        loss = UNBOUNDED
        if defeat.rival is not None:
            rival = rows[defeat.rival]
            loss = Interval(rival.loss_db + defeat.gap.value_db, rival.loss_ci_db + defeat.gap.width_db)
        rows[design] = evaluator.pruned_row(design, loss, defeat.blocks)
    return [rows[design] for design in designs]


def find_defeats(
    evaluator: Evaluator, designs: Sequence[Design], kept: Collection[Design], progress: Progress
) -> dict[Design, Defeat]:
    """Return the designs to prune, in the order in which ever more blocks showed it."""
    sizes = evaluator.glance_sizes
    defeats: dict[Design, Defeat] = {}
    for blocks in sizes:
        contenders = [design for design in designs if design not in defeats]
        if all(design in kept for design in contenders):
            progress(1 / len(sizes))
            continue
        glances = evaluator.glance(contenders, blocks, lambda share: progress(share / len(sizes)))
        power_w = {design: evaluator.assembly.power(design, evaluator.users).total_w for design in glances}
        near_db = LOSS_SLACK_DB * sizes[-1] / blocks  # on fewer blocks, the interval itself is less sure
        found = _defeats(glances, power_w, evaluator.scenario.unreachable_db, near_db, blocks)
        defeats |= {design: defeat for design, defeat in found.items() if design not in kept}
    if not sizes:
        progress(1.0)
    return defeats


def _defeats(
    glances: Mapping[Design, Glance], power_w: Mapping[Design, float], limit_db: float, near_db: float, blocks: int
) -> dict[Design, Defeat]:
    """Return the designs that are surely over `near_db` behind the limit, or behind one that draws no more power."""
    if not glances:
        return {}
    designs = sorted(glances, key=lambda design: (power_w[design], glances[design].loss_db))
    losses_db = np.array([glances[design].losses_db for design in designs])
    has_loss = np.array([not glances[design].is_bound for design in designs])

    defeats = {}
    surest_db = np.full(len(designs), near_db)
    least_db = math.inf
    for place, rival in enumerate(designs):
        if not has_loss[place] or glances[rival].loss_db >= least_db:
            continue
        least_db = glances[rival].loss_db
        gaps = _Gaps(losses_db - losses_db[place])
        is_beaten = has_loss & (gaps.sure_db > surest_db)
        is_beaten[:place] = False
        surest_db[is_beaten] = gaps.sure_db[is_beaten]
        for beaten in np.flatnonzero(is_beaten).tolist():
            defeats[designs[beaten]] = Defeat(rival, gaps.interval(beaten), blocks)

    gaps = _Gaps(losses_db - limit_db)
    rivals = {defeat.rival for defeat in defeats.values()}
    for beaten in np.flatnonzero(gaps.sure_db > near_db).tolist():
        if designs[beaten] not in rivals:
            defeats[designs[beaten]] = Defeat(None, gaps.interval(beaten), blocks)
    return defeats


class _Gaps:
    """Paired differences of losses, from their jackknives [design, 1 + replication]."""

    def __init__(self, jackknives: Jackknife) -> None:
        self._values_db = jackknives[:, 0]
        self._widths_db = half_width(jackknives)
        with np.errstate(invalid="ignore"):
            self.sure_db = self._values_db - SURE_WIDTHS * self._widths_db

    def interval(self, place: int) -> Interval:
        return Interval(float(self._values_db[place]), float(self._widths_db[place]))
