"""The figures that Castañeda et al. quote, beside ours."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dse.campaign.reproduction.decisions import Case, Pick, Tables
from dse.receivers.design import Design
from dse.receivers.power import PowerOf
from dse.receivers.results import Result
from dse.report.wording import listed
from dse.search.cheapest import BASELINE_BUDGET_DB
from dse.search.pareto import pareto_front


class LoadPanel(NamedTuple):
    """A panel of the paper that shows the power against the load."""

    scenario: str
    max_loss_db: float

    def designs(self, picks: Sequence[Pick]) -> list[Result]:
        """Return its adaptive design at each load that has one."""
        own = [pick for pick in picks if pick.scenario == self.scenario and pick.max_loss_db == self.max_loss_db]
        return [pick.confirmed for pick in own if pick.confirmed]


class _QuotedSaving(NamedTuple):
    case: Case
    max_loss_db: float
    factor: float


SHORT_NAMES = {
    "los_16qam": "LoS, 16-QAM",
    "los_qpsk": "LoS, QPSK",
    "nlos_qpsk": "non-LoS, QPSK",
    "nlos_16qam": "non-LoS, 16-QAM",
}
FRONT_PANELS = ("los_16qam", "los_qpsk", "nlos_qpsk")
LOAD_PANELS = (LoadPanel("los_16qam", 0.1), LoadPanel("los_qpsk", 0.1), LoadPanel("los_qpsk", 0.5))
_SAVINGS = (
    _QuotedSaving(Case("los_16qam", users=16), max_loss_db=0.1, factor=2.2),
    _QuotedSaving(Case("los_16qam", users=1), max_loss_db=0.1, factor=14),
    _QuotedSaving(Case("los_qpsk", users=64), max_loss_db=0.1, factor=1.8),
    _QuotedSaving(Case("los_qpsk", users=16), max_loss_db=0.5, factor=6.7),
    _QuotedSaving(Case("los_qpsk", users=1), max_loss_db=0.5, factor=22),
)
_NOT_IN_RUN = "not in this run"


@dataclass(frozen=True)
class Claim:
    """`ours` is None where the run lacks the load or a design."""

    claim: str
    unit: str
    paper: float | str
    ours: float | str | None
    ratio: float | None = None
    design: Design | None = None
    loss_db: float | None = None
    loss_ci_db: float | None = None
    note: str = ""


def compare_claims(
    tables: Tables, picks: Sequence[Pick], baseline: Design | None, undecided: Sequence[Design], power_of: PowerOf
) -> list[Claim]:
    """Return each figure of the paper with ours beside it, in the order of `claims.csv`."""
    return [
        _baseline_claim(tables, baseline, undecided),
        _power_claim("Baseline at U = 16", 23, _worst_row(tables, baseline, loads=[16])),
        _power_claim("Highest power, U = 64", 83, _dearest_on_fronts(tables, users=64)),
        _power_claim("Lowest power, U = 1", 0.15, _cheapest_on_fronts(tables, users=1)),
        *_range_claims(tables, picks),
        *(_saving_claim(quoted, picks, baseline, power_of) for quoted in _SAVINGS),
        _equalizer_claim(picks),
    ]


def _baseline_claim(tables: Tables, baseline: Design | None, undecided: Sequence[Design]) -> Claim:
    worst = _worst_row(tables, baseline, loads={case.users for case in tables})
    return Claim(
        claim=f"Baseline: within {BASELINE_BUDGET_DB} dB everywhere",
        unit="",
        paper="q = 7, k = 6",
        ours=f"q = {baseline.q}, k = {baseline.k}" if baseline else None,
        design=baseline,
        loss_db=worst.loss_db if worst else None,
        loss_ci_db=worst.loss_ci_db if worst else None,
        note=f"undecided: {listed(undecided)}" if undecided else "",
    )


def _power_claim(text: str, paper_w: float, row: Result | None, note: str = "") -> Claim:
    if row is None:
        return Claim(text, "W", paper_w, None, note=_NOT_IN_RUN)
    return _measured_claim(text, "W", paper_w, row.power_w, row, note)


def _range_claims(tables: Tables, picks: Sequence[Pick]) -> list[Claim]:
    """The paper quotes both ends of one front."""
    case = Case("los_16qam", users=8)
    widest = max(tables.get(case, {}).values(), key=lambda row: row.power_w, default=None)
    pick = _find_pick(picks, case, max_loss_db=1.5)
    return [
        _power_claim("LoS, 16-QAM, U = 8, about 0 dB", 26.6, widest, "the widest design"),
        _power_claim("LoS, 16-QAM, U = 8, 1.5 dB", 1.5, pick.confirmed, _pick_note(pick)),
    ]


def _saving_claim(quoted: _QuotedSaving, picks: Sequence[Pick], baseline: Design | None, power_of: PowerOf) -> Claim:
    case = quoted.case
    text = f"{SHORT_NAMES[case.scenario]}, {quoted.max_loss_db} dB, U = {case.users}"
    pick = _find_pick(picks, case, quoted.max_loss_db)
    if baseline is None or pick.confirmed is None:
        return Claim(text, "× saved", quoted.factor, None, note=_NOT_IN_RUN)
    factor = power_of(baseline, case.users).total_w / pick.confirmed.power_w
    return _measured_claim(text, "× saved", quoted.factor, factor, pick.confirmed, _pick_note(pick))


def _equalizer_claim(picks: Sequence[Pick]) -> Claim:
    rows = [row for panel in LOAD_PANELS for row in panel.designs(picks)]
    exceptions = {row.users for row in rows if row.adc_power_w > row.eq_power_w and math.isfinite(row.power_w)}
    ours = None
    if exceptions:
        ours = f"except for U = {listed(sorted(exceptions))}"
    elif rows:
        ours = "at every load"
    return Claim("The equalizer dominates the power", "", "except for U ≤ 2", ours)


def _measured_claim(text: str, unit: str, paper: float, ours: float, row: Result, note: str) -> Claim:
    return Claim(text, unit, paper, ours, ours / paper, row.design, row.loss_db, row.loss_ci_db, note)


def _worst_row(tables: Tables, design: Design | None, loads: Collection[int]) -> Result | None:
    """Return the design's row with the largest loss, in any scenario at these loads."""
    if design is None:
        return None
    rows = [table[design] for case, table in tables.items() if case.users in loads]
    return max(rows, key=lambda row: row.loss_db, default=None)


def _on_fronts(tables: Tables, users: int) -> list[Result]:
    """Return the designs on the paper's three fronts at a load, cheapest first."""
    rows = []
    for name in FRONT_PANELS:
        rows += pareto_front(tables.get(Case(name, users), {}).values())
    return sorted(rows, key=lambda row: row.power_w)


def _cheapest_on_fronts(tables: Tables, users: int) -> Result | None:
    rows = _on_fronts(tables, users)
    return rows[0] if rows else None


def _dearest_on_fronts(tables: Tables, users: int) -> Result | None:
    rows = _on_fronts(tables, users)
    return rows[-1] if rows else None


def _find_pick(picks: Sequence[Pick], case: Case, max_loss_db: float) -> Pick:
    """Return the pick for that case and budget, or one without a design if the run lacks the load."""
    for pick in picks:
        if Case(pick.scenario, pick.users) == case and pick.max_loss_db == max_loss_db:
            return pick
    return Pick(case.scenario, case.users, max_loss_db, chosen=None, confirmed=None)


def _pick_note(pick: Pick) -> str:
    return "undecided" if pick.verdict == "undecided" else ""
