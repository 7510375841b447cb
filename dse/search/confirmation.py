"""After a descent: measure its end bit-true, and the few designs around it that may be better."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.search.cheapest import Evaluate
from dse.search.gradient import Budget, Descent
from dse.search.surrogate import Beliefs, Values

MAX_CONFIRMATIONS = 15
_LEAST_PROMISE = 0.004
_GAIN_WEIGHT = 4 * _LEAST_PROMISE  # under a power budget, a design is tried if its chance to be better is a quarter


class _Corrected(Beliefs):
    """The descent's predictions err together, more so for designs that differ only in B′, and more far from its end."""

    def __init__(self, designs: Sequence[Design], predicted_db: Values, end_db: float, precision_db: float) -> None:
        corners: dict[object, int] = {}
        self._corner = np.array([corners.setdefault(d._replace(antennas=0), len(corners)) for d in designs])
        self._noise = precision_db / 3
        self._scale = precision_db / 2 + 0.1 * np.abs(predicted_db - end_db)
        super().__init__(predicted_db)

    def _covariance(self, other: int | slice) -> Values:
        own = np.arange(len(self._corner)) == np.arange(len(self._corner))[other]
        shared = self._scale * self._scale[other] * (0.5 + 0.5 * (self._corner == self._corner[other]))
        return self._noise**2 * (4 + own) + shared


def best_within(rows: Sequence[Result], budget: Budget) -> Result | None:
    allowed = [row for row in rows if row.loss_db < math.inf and not budget.rank(row.power_w, row.loss_db)[0]]
    return min(allowed, key=lambda row: budget.rank(row.power_w, row.loss_db), default=None)


def confirm(
    descent: Descent, budget: Budget, evaluate: Evaluate, power_w: Callable[[Design], float], precision_db: float
) -> list[Result]:
    """Return the rows of the descent's end, and then of its most promising neighbours until none promises a gain."""
    end = descent.steps[-1]
    designs = list(dict.fromkeys([end.design, *(d for d in descent.nearby_db if power_w(d) <= budget.power_w)]))
    beliefs = _Corrected(designs, np.array([descent.nearby_db[d] for d in designs]), end.loss_db, precision_db)
    log_power = np.log([power_w(design) for design in designs])
    untried = np.ones(len(designs))
    index = 0
    rows: list[Result] = []
    while len(rows) < MAX_CONFIRMATIONS:
        rows += evaluate([designs[index]])
        beliefs.condition(index, min(rows[-1].loss_db, beliefs.mean[index] + 1))
        untried[index], best = 0, best_within(rows, budget)
        if budget.loss_db < math.inf:
            saving = (math.log(best.power_w) if best else log_power.max() + 0.01) - log_power
            # The root favours likely savings over long shots, since there are few tries.
            worth = np.sqrt(np.maximum(saving, 0))
            limit_db = budget.loss_db
        else:
            worth = np.array(_GAIN_WEIGHT)
            limit_db = best.loss_db - precision_db / 3 if best else math.inf
        promise = untried * worth * beliefs.chance_within(np.array([limit_db]))[:, 0]
        if promise.max() < _LEAST_PROMISE * (1 if best else 0.01):
            break
        index = int(promise.argmax())
    return rows
