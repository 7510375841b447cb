"""The files of `dse paper`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from dse.campaign.folder import RunFolder
from dse.campaign.reproduction.claims import FRONT_PANELS, LOAD_PANELS, SHORT_NAMES, Claim
from dse.campaign.reproduction.decisions import Pick, Tables
from dse.campaign.runs import load_run
from dse.campaign.views import run_title, run_view
from dse.receivers.design import Design
from dse.receivers.results import ENERGY_COLUMN, FIXED_COLUMNS, as_record
from dse.report.events import Events
from dse.report.figures import load_figure
from dse.report.files import write_csv
from dse.report.front_figure import front_figure
from dse.report.tables import format_table
from dse.report.view.page import write_page
from dse.report.wording import loss_name

_ADAPTIVE_COLUMNS = [
    *("scenario", "users", "max_loss_db", "q", "k", "antennas", "power_w", "baseline_power_w", "loss_db", "loss_ci_db"),
    *("saving", "verdict", "adc_power_w", "eq_power_w", "selection_loss_db", "selection_loss_ci_db"),
]


def claims_table(claims: Sequence[Claim]) -> str:
    def value(number: float | str | None, unit: str) -> str:
        if isinstance(number, int | float):
            return f"{number:.3g}{'' if unit.startswith('×') else ' '}{unit}"
        return number or "-"

    def cells(c: Claim) -> list[object]:
        off_by = f"{c.ratio - 1:+.0%}" if c.ratio else ""
        loss = "" if c.loss_db is None else f"{c.loss_db:.3f} ± {c.loss_ci_db:.3f}"
        return [c.claim, value(c.paper, c.unit), value(c.ours, c.unit), off_by, c.design or "", loss, c.note]

    header = ["claim", "paper", "ours", "off by", "design", "loss/dB", "note"]
    return format_table(header, [cells(claim) for claim in claims], left=len(header))


def write_paper_outputs(
    folder: RunFolder, tables: Tables, picks: Sequence[Pick], claims: Sequence[Claim], baseline: Design | None
) -> None:
    path = folder.path
    power_of = folder.experiment.assembly.power
    baseline_w = {users: power_of(baseline, users).total_w for _, users in tables} if baseline else {}
    rows = [(name, row) for (name, _), table in tables.items() for row in table.values()]
    designs = ({"scenario": name, **as_record(row)} for name, row in rows)
    write_csv(path / "designs.csv", ["scenario", *FIXED_COLUMNS, ENERGY_COLUMN], designs)
    write_csv(path / "adaptive.csv", _ADAPTIVE_COLUMNS, (_adaptive_record(p, baseline_w.get(p.users)) for p in picks))
    write_csv(path / "claims.csv", [field.name for field in fields(Claim)], map(vars, claims))
    runs = {
        name: replace(load_run(path, scenario=name), grid=[row for scenario, row in rows if scenario == name])
        for name in SHORT_NAMES
    }
    titles = {name: run_title(run).removeprefix("mmMAGIC UMi ") for name, run in runs.items()}
    events = Events(path)
    for name in FRONT_PANELS:
        events.figure(f"front/{name}", front_figure(titles[name], runs[name].grid, column=True), path / f"front_{name}")
    for name, budget in LOAD_PANELS:
        adaptive = [p.confirmed for p in picks if (p.scenario, p.max_loss_db) == (name, budget) and p.confirmed]
        figure = load_figure(f"{titles[name]}, {budget} dB {loss_name(runs[name].scenario)}", adaptive, baseline_w)
        events.figure(f"load/{name}_{budget}dB", figure, path / f"load_{name}_{budget}dB")
    events.table("claims", claims_table(claims))
    views = {name: run_view(run, folder.manifest, name) for name, run in runs.items()}
    for name, view in views.items():
        events.view_parts(view, name)
    write_page(path / "report.html", list(views.values()))


def _adaptive_record(pick: Pick, baseline_w: float | None) -> dict[str, Any]:
    record = vars(pick) | {"baseline_power_w": baseline_w, "verdict": pick.verdict}
    if pick.chosen and pick.confirmed:
        record |= as_record(pick.confirmed) | {"saving": baseline_w and baseline_w / pick.confirmed.power_w}
        record |= {"selection_loss_db": pick.chosen.loss_db, "selection_loss_ci_db": pick.chosen.loss_ci_db}
    return record
