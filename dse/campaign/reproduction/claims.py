"""The figures that Castañeda et al. quote, beside ours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dse.campaign.reproduction.decisions import Pick, Tables
from dse.receivers.design import Design
from dse.receivers.power import PowerOf
from dse.receivers.results import Result
from dse.report.wording import listed
from dse.search.cheapest import BASELINE_BUDGET_DB
from dse.search.pareto import pareto_front

SHORT_NAMES = {
    "los_16qam": "LoS, 16-QAM",
    "los_qpsk": "LoS, QPSK",
    "nlos_qpsk": "non-LoS, QPSK",
    "nlos_16qam": "non-LoS, 16-QAM",
}
FRONT_PANELS = ("los_16qam", "los_qpsk", "nlos_qpsk")
LOAD_PANELS = (("los_16qam", 0.1), ("los_qpsk", 0.1), ("los_qpsk", 0.5))
_SAVINGS = [
    ("los_16qam", 0.1, 16, 2.2),
    ("los_16qam", 0.1, 1, 14),
    ("los_qpsk", 0.1, 64, 1.8),
    ("los_qpsk", 0.5, 16, 6.7),
    ("los_qpsk", 0.5, 1, 22),
]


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


def _claim(text: str, unit: str, paper: float, ours: float | None, row: Result | None, note: str = "") -> Claim:
    if row is None or ours is None:
        return Claim(text, unit, paper, None, note="not in this run")
    return Claim(text, unit, paper, ours, ours / paper, row.design, row.loss_db, row.loss_ci_db, note)


def compare_claims(
    tables: Tables, picks: Sequence[Pick], baseline: Design | None, undecided: Sequence[Design], power_of: PowerOf
) -> list[Claim]:
    picked = {
        (p.scenario, p.max_loss_db, p.users): (p.confirmed, "undecided" if p.verdict == "undecided" else "")
        for p in picks
    }

    def power(text: str, paper: float, row: Result | None, note: str = "") -> Claim:
        return _claim(text, "W", paper, row.power_w if row else None, row, note)

    def front_ends(users: int, end: int) -> list[Result]:
        fronts = (pareto_front(tables.get((name, users), {}).values()) for name in FRONT_PANELS)
        return sorted((front[end] for front in fronts if front), key=lambda row: row.power_w)

    def worst_baseline(loads: Sequence[int]) -> Result | None:
        rows = [table[baseline] for (_, users), table in tables.items() if baseline and users in loads]
        return max(rows, key=lambda row: row.loss_db, default=None)

    worst = worst_baseline([users for _, users in tables])
    widest = max(tables.get(("los_16qam", 8), {}).values(), key=lambda row: row.power_w, default=None)
    claims = [
        Claim(
            f"Baseline: within {BASELINE_BUDGET_DB} dB everywhere",
            "",
            "q = 7, k = 6",
            baseline and f"q = {baseline.q}, k = {baseline.k}",
            None,
            baseline,
            worst.loss_db if worst else None,
            worst.loss_ci_db if worst else None,
            f"undecided: {listed(undecided)}" if undecided else "",
        ),
        power("Baseline at U = 16", 23, worst_baseline([16])),
        power("Highest power, U = 64", 83, next(reversed(front_ends(64, -1)), None)),
        power("Lowest power, U = 1", 0.15, next(iter(front_ends(1, 0)), None)),
        power("LoS, 16-QAM, U = 8, about 0 dB", 26.6, widest, "the widest design"),
        power("LoS, 16-QAM, U = 8, 1.5 dB", 1.5, *picked.get(("los_16qam", 1.5, 8), (None, ""))),
    ]
    for scenario, budget, users, paper in _SAVINGS:
        row, note = picked.get((scenario, budget, users), (None, ""))
        saving = power_of(baseline, users).total_w / row.power_w if baseline and row else None
        claims.append(_claim(f"{SHORT_NAMES[scenario]}, {budget} dB, U = {users}", "× saved", paper, saving, row, note))
    rows = [p.confirmed for p in picks if (p.scenario, p.max_loss_db) in LOAD_PANELS and p.confirmed]
    exceptions = sorted({row.users for row in rows if row.adc_power_w > row.eq_power_w and math.isfinite(row.power_w)})
    ours = f"except for U = {listed(exceptions)}" if exceptions else "at every load"
    return [*claims, Claim("The equalizer dominates the power", "", "except for U ≤ 2", ours if rows else None)]
