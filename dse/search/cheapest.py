"""The cheapest design within one budget: at one load without the whole front, and fixed for all as a baseline."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from dse.receivers.design import Design
from dse.receivers.results import Result

BASELINE_BUDGET_DB = 0.1
_BATCH = 8
# Antennas that are switched off cost at least their array gain, 10 dB a decade. This leaves a margin.
_LEAST_DB_PER_DECADE = 8.0


def measure_towards_cheapest(
    evaluate: Callable[[Sequence[Design]], list[Result]],
    designs: Sequence[Design],
    watts: Callable[[Design], float],
    budget_db: float,
) -> list[Result]:
    """Return measured rows that hold the cheapest design within the budget, if there is one.

    Designs are measured by rising power, first on all antennas. That tells how many each could give up.
    """
    fewest, most = min(design.antennas for design in designs), max(design.antennas for design in designs)
    rows: list[Result] = []

    def measure(candidates: Sequence[Design], least_w: Callable[[Design], float]) -> None:
        waiting = sorted(candidates, key=least_w)
        while waiting:
            best_w = min((row.power_w for row in rows if row.loss_db <= budget_db), default=math.inf)
            waiting = [design for design in waiting if least_w(design) < best_w]
            rows.extend(evaluate(waiting[:_BATCH]))
            del waiting[:_BATCH]

    measure([design for design in designs if design.antennas == most], lambda d: watts(d._replace(antennas=fewest)))
    spare_db = {row.design: budget_db - row.loss_db + row.loss_ci_db for row in rows if row.loss_db < math.inf}

    def hopeful(design: Design) -> bool:
        cost_db = _LEAST_DB_PER_DECADE * math.log10(most / design.antennas)
        return 0 < cost_db <= spare_db.get(design._replace(antennas=most), 0)

    measure([design for design in designs if hopeful(design)], watts)
    return rows


def fixed_designs(rows: Iterable[Result]) -> dict[Design, list[Result]]:
    """Return the designs on all antennas that every case has, with their rows, cheapest first."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.design].append(row)
    widest, cases = max(design.antennas for design in groups), max(map(len, groups.values()))
    complete = [design for design, group in groups.items() if design.antennas == widest and len(group) == cases]
    return {design: groups[design] for design in sorted(complete, key=lambda d: sum(row.power_w for row in groups[d]))}


def cheapest_fixed_design(rows: Iterable[Result], max_loss_db: float) -> Design | None:
    """Return the cheapest design on all antennas that is within the budget in every scenario and load."""
    worst_db = {design: max(row.loss_db for row in group) for design, group in fixed_designs(rows).items()}
    return next((design for design, loss_db in worst_db.items() if loss_db <= max_loss_db), None)
