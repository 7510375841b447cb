"""The files of `dse paper`."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from dse.campaign.folder import RunFolder
from dse.campaign.reproduction.claims import FRONT_PANELS, LOAD_PANELS, SHORT_NAMES, Claim
from dse.campaign.reproduction.decisions import Pick, Tables
from dse.campaign.runs import Run, load_run
from dse.campaign.views import run_title, run_view
from dse.receivers.design import Design
from dse.receivers.results import ENERGY_COLUMN, FIXED_COLUMNS, Result, as_record
from dse.report.events import Events
from dse.report.figures import load_figure
from dse.report.files import write_csv
from dse.report.front_figure import front_figure
from dse.report.tables import format_table
from dse.report.view.page import write_page
from dse.report.wording import loss_name

_ADAPTIVE_COLUMNS = [
    "scenario",
    "users",
    "max_loss_db",
    "q",
    "k",
    "antennas",
    "power_w",
    "baseline_power_w",
    "loss_db",
    "loss_ci_db",
    "saving",
    "verdict",
    "adc_power_w",
    "eq_power_w",
    "selection_loss_db",
    "selection_loss_ci_db",
]


def claims_table(claims: Sequence[Claim]) -> str:
    header = ["claim", "paper", "ours", "off by", "design", "loss/dB", "note"]
    return format_table(header, [_claim_cells(claim) for claim in claims], left=len(header))


def _claim_cells(claim: Claim) -> list[object]:
    paper = _with_unit(claim.paper, claim.unit)
    ours = _with_unit(claim.ours, claim.unit)
    off_by = f"{claim.ratio - 1:+.0%}" if claim.ratio else ""
    loss = "" if claim.loss_db is None else f"{claim.loss_db:.3f} ± {claim.loss_ci_db:.3f}"
    return [claim.claim, paper, ours, off_by, claim.design or "", loss, claim.note]


def _with_unit(value: float | str | None, unit: str) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return value
    space = "" if unit.startswith("×") else " "
    return f"{value:.3g}{space}{unit}"


def write_paper_outputs(
    folder: RunFolder, tables: Tables, picks: Sequence[Pick], claims: Sequence[Claim], baseline: Design | None
) -> None:
    """Write the three tables, the six panels, the events and the page."""
    path = folder.path
    baseline_w = {}
    if baseline:
        power_of = folder.experiment.assembly.power
        baseline_w = {case.users: power_of(baseline, case.users).total_w for case in tables}
    grids: dict[str, list[Result]] = {name: [] for name in SHORT_NAMES}
    for case, table in tables.items():
        grids[case.scenario].extend(table.values())

    designs = [{"scenario": name, **as_record(row)} for name, grid in grids.items() for row in grid]
    write_csv(path / "designs.csv", ["scenario", *FIXED_COLUMNS, ENERGY_COLUMN], designs)
    adaptive = [_adaptive_record(pick, baseline_w.get(pick.users)) for pick in picks]
    write_csv(path / "adaptive.csv", _ADAPTIVE_COLUMNS, adaptive)
    write_csv(path / "claims.csv", [field.name for field in fields(Claim)], [vars(claim) for claim in claims])

    runs = {name: replace(load_run(path, scenario=name), grid=grid) for name, grid in grids.items()}
    events = Events(path)
    _draw_panels(path, events, runs, picks, baseline_w)
    events.table("claims", claims_table(claims))
    views = {name: run_view(run, folder.manifest, name) for name, run in runs.items()}
    for name, view in views.items():
        events.view_parts(view, name)
    write_page(path / "report.html", list(views.values()))


def _adaptive_record(pick: Pick, baseline_w: float | None) -> dict[str, Any]:
    record = vars(pick) | {"baseline_power_w": baseline_w, "verdict": pick.verdict}
    if pick.chosen and pick.confirmed:
        record |= as_record(pick.confirmed)
        record["saving"] = baseline_w / pick.confirmed.power_w if baseline_w else None
        record["selection_loss_db"] = pick.chosen.loss_db
        record["selection_loss_ci_db"] = pick.chosen.loss_ci_db
    return record


def _draw_panels(
    path: Path, events: Events, runs: Mapping[str, Run], picks: Sequence[Pick], baseline_w: Mapping[int, float]
) -> None:
    titles = {name: run_title(run).removeprefix("mmMAGIC UMi ") for name, run in runs.items()}
    for name in FRONT_PANELS:
        figure = front_figure(titles[name], runs[name].grid, column=True)
        events.figure(f"front/{name}", figure, path / f"front_{name}")
    for panel in LOAD_PANELS:
        name = panel.scenario
        title = f"{titles[name]}, {panel.max_loss_db} dB {loss_name(runs[name].scenario)}"
        figure = load_figure(title, panel.designs(picks), baseline_w)
        stem = f"{name}_{panel.max_loss_db}dB"
        events.figure(f"load/{stem}", figure, path / f"load_{stem}")
