"""Tables: their cells, and those as plain text for the terminal."""

import math
from collections.abc import Sequence

from dse.receivers.results import Result
from dse.report.power_parts import further_parts
from dse.report.wording import LACKING, design_heading
from dse.search.pareto import at_load, cheapest_within, pareto_front

CLOSING_BUDGETS_DB = (0.1, 0.5, 1.0)
_MOST_KNOBS_IN_A_CELL = 2  # beside q, k and B′
Cells = tuple[list[str], list[list[object]]]  # a header and rows


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 0) -> str:
    """Align columns to the right, except for the first `left` of them."""
    body = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    rule = ["-" * width for width in widths]

    def aligned(cells: Sequence[str]) -> str:
        padded = []
        for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
            padded.append(cell.ljust(width) if column < left else cell.rjust(width))
        return "  ".join(padded).rstrip()

    return "\n".join(aligned(cells) for cells in (header, rule, *body))


def with_footnotes(header: Sequence[str], rows: Sequence[Sequence[object]], notes: Sequence[str]) -> str:
    """Return the table with a number for each row's note, and each distinct note once below it."""
    distinct_notes = dict.fromkeys(note for note in notes if note)
    marks = {note: f"[{number}]" for number, note in enumerate(distinct_notes, 1)}
    marked_rows = [[*row, marks.get(note, "")] for row, note in zip(rows, notes, strict=True)]
    table = format_table([*header, "note" if marks else ""], marked_rows)
    footnotes = [f"{mark} {note}" for note, mark in marks.items()]
    return "\n".join([table, *footnotes])


def format_loss(row: Result) -> str:
    if row.status == "estimate":
        return f"{row.loss_db:.2f} (estimate)" if math.isfinite(row.loss_db) else "unreachable (estimate)"
    if row.status == "unreachable":
        return "unreachable"
    if row.is_pruned and math.isinf(row.loss_db):
        return "unreachable (pruned)"
    measured = f"{row.loss_db:.3f} ± {row.loss_ci_db:.3f}"
    return measured if row.status == "ok" else f"{measured} ({row.status})"


def format_energy(row: Result) -> str:
    energy = row.energy_pj_per_bit
    return f"{energy:.2f}" if energy < 10 else f"{energy:.1f}"


def _format_snr(row: Result) -> str:
    if math.isfinite(row.snr_ci_db):
        return f"{row.snr_db:.2f} ± {row.snr_ci_db:.2f}"
    return f"{row.snr_db:.2f}"


def _format_watts(watts: float) -> str:
    return "" if math.isnan(watts) else f"{watts:.3f}"


def results_cells(rows: Sequence[Result]) -> Cells:
    """Return a line for each row, with a column for each knob and for each part of the power."""
    knobs = list(rows[0].design._asdict()) if rows else []
    further = further_parts(rows)
    power_headings = ["power/W", "ADC/W", "equalizer/W", *(f"{part.name}/W" for part in further)]
    lines: list[list[object]] = []
    for index, row in enumerate(rows):
        design = row.design._asdict().values()
        watts = [row.power_w, row.adc_power_w, row.eq_power_w, *(part.watts[index] for part in further)]
        measured = [_format_snr(row), format_loss(row), format_energy(row)]
        lines.append([row.users, *design, *map(_format_watts, watts), *measured])
    return ["users", *knobs, *power_headings, "SNR/dB", "loss/dB", "pJ/bit"], lines


def results_table(rows: Sequence[Result]) -> str:
    return format_table(*results_cells(rows))


class DesignColumns:
    """The columns that give these rows' designs.

    That is one, as `--design` takes it. With `may_split`, many knobs get a column each, which is far narrower.
    """

    def __init__(self, rows: Sequence[Result], *, may_split: bool = False) -> None:
        self._knobs = list(dict.fromkeys(name for row in rows for name in row.knobs))
        self._is_split = may_split and len(self._knobs) > _MOST_KNOBS_IN_A_CELL
        self.headings = ["q", "k", "B′", *self._knobs] if self._is_split else [design_heading(self._knobs)]

    def cells(self, row: Result | None) -> list[object]:
        if row is None:
            return ["none", *("" for _ in self.headings[1:])]
        if not self._is_split:
            return [row.design]
        return [*row.design, *(row.knobs.get(name, LACKING) for name in self._knobs)]


def closing_table(rows: Sequence[Result], loads: Sequence[int]) -> str:
    columns = DesignColumns(rows)
    return format_table(cheapest_header(columns), cheapest_lines(rows, loads, columns))


def cheapest_header(columns: DesignColumns) -> list[str]:
    return ["users", "within", *columns.headings, "power/W", "loss/dB"]


def cheapest_lines(
    rows: Sequence[Result],
    loads: Sequence[int],
    columns: DesignColumns,
    budgets_db: Sequence[float] = CLOSING_BUDGETS_DB,
) -> list[list[object]]:
    """Return each load's cheapest design within each budget, and the one with the least loss if none meets any."""
    lines: list[list[object]] = []
    for users in loads:
        own_rows = at_load(rows, users)
        for index, budget_db in enumerate(budgets_db):
            load_cell = users if index == 0 else ""
            cheapest = cheapest_within(own_rows, budget_db)
            lines.append([load_cell, f"{budget_db:g} dB", *_result_cells(cheapest, columns)])
        front = pareto_front(own_rows)
        if front and front[-1].loss_db > budgets_db[-1]:
            lines.append(["", "least loss", *_result_cells(front[-1], columns)])
    return lines


def _result_cells(row: Result | None, columns: DesignColumns) -> list[object]:
    measured = [f"{row.power_w:.3f}", format_loss(row)] if row else ["", ""]
    return [*columns.cells(row), *measured]
