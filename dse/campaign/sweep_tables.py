"""The tables of a sweep: `sweep.csv`, and the cells that are printed and set in LaTeX."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dse.receivers.results import ENERGY_COLUMN, FIXED_COLUMNS, RESERVED_COLUMNS, as_record
from dse.report.files import read_column, write_csv
from dse.report.sweep_figure import Cheapest
from dse.report.tables import Cells, format_energy, format_loss
from dse.report.wording import design_heading
from dse.scenario.ranges import setting_text


def write_sweep_csv(path: Path, answers: Sequence[Cheapest], max_loss_db: float) -> None:
    """Write a row for each answer: the varied settings, the cheapest design's result, and the point's run."""
    results = [_result_record(answer) for answer in answers]
    result_columns = _result_columns(results)
    # A setting may have a column's name: the setting `antennas` is B, and the column is B′.
    taken = {*result_columns, *RESERVED_COLUMNS}
    setting_columns = {key: f"scenario.{key}" if key in taken else key for key in answers[0].point}

    records = []
    for answer, result in zip(answers, results, strict=True):
        settings = {setting_columns[key]: _setting_cell(value) for key, value in answer.point.items()}
        records.append(settings | result | {"max_loss_db": max_loss_db, "note": answer.note, "run": answer.run})
    write_csv(path, [*setting_columns.values(), *result_columns, "max_loss_db", "note", "run"], records)


def swept_runs(folder: Path) -> list[str]:
    """Return the names of the runs in a sweep's folder, in the order of its points. Other folders have none."""
    path = folder / "sweep.csv"
    return list(dict.fromkeys(read_column(path, "run"))) if path.is_file() else []


def _result_record(answer: Cheapest) -> dict[str, Any]:
    if answer.row is None:
        return {"users": answer.users, "status": "unserved"}
    return as_record(answer.row)


def _result_columns(results: Sequence[dict[str, Any]]) -> list[str]:
    """Return the columns of all results, which may differ in their knobs and parts. The energy comes last."""
    columns = dict.fromkeys(FIXED_COLUMNS)
    for result in results:
        columns.update(dict.fromkeys(result))
    columns.pop(ENERGY_COLUMN, None)
    return [*columns, ENERGY_COLUMN]


def _setting_cell(value: object) -> float | str:
    return value if isinstance(value, int | float) else setting_text(value)


def sweep_cells(answers: Sequence[Cheapest]) -> Cells:
    """Return the header, and a row for each answer."""
    keys = [key for key in answers[0].point if key != "users"]
    rows: list[list[object]] = []
    for answer in answers:
        settings = [setting_text(answer.point[key]) for key in keys]
        rows.append([*settings, answer.users, *_design_cells(answer)])
    knobs = [name for answer in answers if answer.row for name in answer.row.knobs]
    return [*keys, "users", design_heading(knobs), "power/W", "loss/dB", "pJ/bit"], rows


def _design_cells(answer: Cheapest) -> list[object]:
    row = answer.row
    if row is None:
        return ["none", "", "", ""]
    return [row.design, f"{row.power_w:.3f}", format_loss(row), format_energy(row)]
