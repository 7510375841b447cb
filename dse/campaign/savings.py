"""What adapting to the load saves over a traffic mix, against one fixed design: the baseline."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from dse.campaign.choices import Budget, NoDesignError
from dse.campaign.picking import pick_design, rivals_note
from dse.campaign.priced_run import PricedRun
from dse.campaign.run_set import RunSet
from dse.errors import InputError
from dse.receivers.design import Design, as_design, condensed
from dse.receivers.domains import mean_of
from dse.receivers.fft_word import with_words_named
from dse.receivers.results import Result, may_meet, meets
from dse.report.notes import MEASURE_PRUNED, missing_loads_note
from dse.search.cheapest import cheapest_fixed_design, fixed_designs

_log = logging.getLogger(__name__)
_IDLE = 0  # the load that stands for idle time


@dataclass(frozen=True)
class Saving:
    """Mean power over a traffic mix, with the controller and with one fixed design.

    `note` is empty, or says where the fixed design is not known to meet the budget, or either side to be the cheapest.
    `idle_power_w` is what both draw at a load of 0, if the mix has one.
    """

    adaptive_power_w: float
    baseline_power_w: float
    baseline: Design
    note: str = ""
    idle_power_w: float | None = None

    @property
    def saved_w(self) -> float:
        return self.baseline_power_w - self.adaptive_power_w

    @property
    def factor(self) -> float:
        return self.baseline_power_w / self.adaptive_power_w


def saving_over_traffic(
    runs: RunSet,
    traffic: Mapping[int, float],
    budget: Budget,
    named_baseline: str | Sequence[float] | None,
    idle_w: float | None,
) -> Saving:
    """Return both mean powers. The arguments are those of `Controller.mean_saving`."""
    _check_traffic(traffic, idle_w)
    total = sum(traffic.values())
    busy_shares = {users: share / total for users, share in traffic.items() if share and users != _IDLE}
    picked_w = {users: pick_design(runs, users, budget).power_w for users in busy_shares}
    adaptive_w = sum(share * picked_w[users] for users, share in busy_shares.items())

    baseline = _read_baseline(runs, named_baseline) if named_baseline else _default_baseline(runs, budget)
    baseline_w = sum(share * _baseline_watts(runs, baseline, users) for users, share in busy_shares.items())

    if _IDLE in traffic:
        if idle_w is None:
            idle_w = runs.first.scenario.power.overhead_w
        mean_idle_w = traffic[_IDLE] / total * idle_w
        adaptive_w += mean_idle_w
        baseline_w += mean_idle_w

    notes = [_baseline_note(runs, baseline, sorted(busy_shares), budget)]
    notes += [rivals_note(runs, users, budget, power_w) for users, power_w in sorted(picked_w.items())]
    if not named_baseline:
        notes.append(_cheaper_baseline_note(runs, baseline, budget))
    note = " ".join(filter(None, notes))
    if note:
        _log.warning("Warning: the saving may not compare like with like. %s", note)
    return Saving(adaptive_w, baseline_w, baseline, note, idle_w)


def _check_traffic(traffic: Mapping[int, float], idle_w: float | None) -> None:
    total = sum(traffic.values())
    is_all_idle = total == traffic.get(_IDLE)
    if not 0 < total < math.inf or min(traffic.values()) < 0 or is_all_idle:
        raise InputError("a traffic mix needs shares that are finite and not negative, and some time with UEs.")
    if idle_w is not None and not (_IDLE in traffic and 0 <= idle_w < math.inf):
        raise InputError("the idle power is a finite number of watts from 0 up, for a traffic mix with a load of 0.")


def _read_baseline(runs: RunSet, named: str | Sequence[float]) -> Design:
    design = as_design(named, runs.first.scenario.antennas, runs.knobs)
    (design,) = with_words_named([design], runs.first.scenario)
    return condensed(design, runs.per_user_knobs)


def _default_baseline(runs: RunSet, budget: Budget) -> Design:
    """Return the one that `dse paper` derived, or the cheapest on all antennas that meets the budget at every load."""
    if runs.missing_loads:
        raise InputError(f"the baseline depends on all loads, so name one. {missing_loads_note(runs.missing_loads)}")
    if runs.first.baseline and not runs.has_several and not budget.margin_db:
        return runs.first.baseline

    at_every_load = _at_every_load(runs)
    if not at_every_load:
        raise NoDesignError("no design was simulated at every load. Name a baseline.")
    baseline = cheapest_fixed_design(at_every_load, budget.limit_db)
    if baseline is None:
        doubt = _cheaper_baseline_note(runs, None, budget)
        raise NoDesignError(f"no fixed design meets {budget} at every load. Name a baseline. {doubt}".strip())
    return baseline


def _at_every_load(runs: RunSet) -> list[Result]:
    rows = [_as_fixed_design(runs, row) for users in runs.loads for row in runs.worst_rows(users)]
    loads_of_design = Counter(row.design for row in rows)
    return [row for row in rows if loads_of_design[row.design] == len(runs.loads)]


def _cheaper_baseline_note(runs: RunSet, baseline: Design | None, budget: Budget) -> str:
    """Say whether the default baseline may be dearer than it need be, which would overstate the saving."""
    if any(run.receiver.is_sampled for run in runs.runs):
        return "The space is large, and the baseline is chosen from the few designs that every load has measured."
    rows = _at_every_load(runs)
    if not any(row.is_pruned for row in rows):
        return ""
    for design, own_rows in fixed_designs(rows).items():
        if design == baseline:
            break
        if all(may_meet(row, budget.limit_db) for row in own_rows):
            return f"The pruned design {design} may be a cheaper baseline. {MEASURE_PRUNED}"
    return ""


def _as_fixed_design(runs: RunSet, row: Result) -> Result:
    """A fixed design serves every load, so it has one number where a load's design has one for each UE."""
    design = condensed(row.design, runs.per_user_knobs)
    return replace(row, k=design.k, knobs=design.knobs)


def _at_load(runs: RunSet, baseline: Design, run: PricedRun, users: int) -> Design:
    """Return the fixed design as the run has it at a load, with an element for each UE."""
    if not runs.per_user_knobs:
        return baseline
    return as_design(baseline, run.scenario.antennas, run.receiver.knobs, run.simulated(users))


def _baseline_watts(runs: RunSet, baseline: Design, users: int) -> float:
    return max(run.watts(_at_load(runs, baseline, run, users), users) for run in runs.runs)


def _baseline_note(runs: RunSet, baseline: Design, loads: Iterable[int], budget: Budget) -> str:
    """Say where the baseline is not known to meet the budget."""
    sentences = []
    for users in loads:
        for run in runs.runs:
            shortfall = _shortfall(run.rows(users), _at_load(runs, baseline, run, users), budget.limit_db)
            sentence = f"At U = {run.simulated(users)}{runs.in_run(run)}, the baseline {baseline} {shortfall}."
            if shortfall and sentence not in sentences:
                sentences.append(sentence)
    return " ".join(sentences)


def _shortfall(rows: Mapping[Design, Result], design: Design, limit_db: float) -> str | None:
    """Say how a design falls short of the limit, or return None if it is known to meet it."""
    row = rows.get(design)
    if row is None:
        if any(meets(other, limit_db) and _is_coarser(other.design, design) for other in rows.values()):
            return None  # more bits or antennas do no harm
        return "was not simulated, and no coarser design meets the budget"
    if meets(row, limit_db):
        return None
    if row.is_pruned:
        return f"was pruned, and its rough loss is {row.loss_db:.2f} ± {row.loss_ci_db:.2f} dB"
    return f"loses {row.loss_db:.3f} dB" if math.isfinite(row.loss_db) else "never reaches the target"


def _is_coarser(design: Design, other: Design) -> bool:
    """Tell whether it has the other's knobs, and no more bits or antennas."""
    if design.knobs != other.knobs:
        return False
    return all(mean_of(own) <= mean_of(others) for own, others in zip(design, other, strict=True))
