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
_LEAST_FIRST_PROMISE = 0.01 * _LEAST_PROMISE  # while no design is within the budget
_GAIN_WEIGHT = 4 * _LEAST_PROMISE  # under a power budget, a design is tried if its chance to be better is a quarter
_LARGEST_MISS_DB = 1.0  # a loss further above its prediction, such as an infinite one, counts as this far


class _Corrected(Beliefs):
    """The descent's predictions err together, more so for designs that differ only in B′, and more far from its end."""

    def __init__(self, designs: Sequence[Design], predicted_db: Values, end_db: float, precision_db: float) -> None:
        families: dict[Design, int] = {}  # of designs that differ only in B′
        self._family = np.array([families.setdefault(one._replace(antennas=0), len(families)) for one in designs])
        self._noise = precision_db / 3
        self._scale = precision_db / 2 + 0.1 * np.abs(predicted_db - end_db)
        super().__init__(predicted_db)

    def _covariance(self, other: int | slice) -> Values:
        indices = np.arange(len(self._family))
        correlation = np.where(self._family == self._family[other], 1.0, 0.5)
        prediction = self._scale * self._scale[other] * correlation
        # All designs are measured on the same samples, so they share most of their sampling error.
        sampling = self._noise**2 * np.where(indices == indices[other], 5, 4)
        return sampling + prediction


def best_within(rows: Sequence[Result], budget: Budget) -> Result | None:
    """Return the best row that meets the budget, if there is one."""
    allowed = [row for row in rows if row.loss_db < math.inf and budget.allows(row.power_w, row.loss_db)]
    return min(allowed, key=lambda row: budget.rank(row.power_w, row.loss_db), default=None)


def confirm(
    descent: Descent, budget: Budget, evaluate: Evaluate, power_w: Callable[[Design], float], precision_db: float
) -> list[Result]:
    """Return the rows of the descent's end, and then of its most promising neighbours until none promises a gain."""
    end = descent.steps[-1]
    affordable = [design for design in descent.nearby_db if power_w(design) <= budget.power_w]
    designs = list(dict.fromkeys([end.design, *affordable]))
    predicted_db = np.array([descent.nearby_db[design] for design in designs])
    beliefs = _Corrected(designs, predicted_db, end.loss_db, precision_db)
    log_power = np.log([power_w(design) for design in designs])
    is_tried = np.zeros(len(designs), bool)
    index = 0
    rows: list[Result] = []
    while len(rows) < MAX_CONFIRMATIONS:
        (row,) = evaluate([designs[index]])
        rows.append(row)
        is_tried[index] = True
        beliefs.condition(index, min(row.loss_db, beliefs.mean[index] + _LARGEST_MISS_DB))
        best = best_within(rows, budget)
        if budget.is_for_loss:
            promise = _promise_of_less_power(beliefs, log_power, best, budget.loss_db)
        else:
            promise = _promise_of_less_loss(beliefs, best, precision_db)
        promise[is_tried] = 0
        if promise.max() < (_LEAST_PROMISE if best else _LEAST_FIRST_PROMISE):
            break
        index = int(promise.argmax())
    return rows


def _promise_of_less_power(beliefs: Beliefs, log_power: Values, best: Result | None, budget_db: float) -> Values:
    to_beat = math.log(best.power_w) if best else log_power.max() + 0.01
    saving = np.maximum(to_beat - log_power, 0)
    # The root favours likely savings over long shots, since there are few tries.
    return np.sqrt(saving) * _chance_within(beliefs, budget_db)


def _promise_of_less_loss(beliefs: Beliefs, best: Result | None, precision_db: float) -> Values:
    to_beat_db = best.loss_db - precision_db / 3 if best else math.inf
    return _GAIN_WEIGHT * _chance_within(beliefs, to_beat_db)


def _chance_within(beliefs: Beliefs, loss_db: float) -> Values:
    return beliefs.chance_within(np.array([loss_db]))[:, 0]
