"""One load's designs as the view takes them. What `pick` would say is worked out here, not in the browser."""

import math
from collections.abc import Sequence
from typing import Any

from dse.receivers.design import Design
from dse.receivers.domains import KnobValue, Vector, brief
from dse.receivers.results import Result
from dse.report.files import without_infinities
from dse.report.notes import choice_notes
from dse.report.power_parts import power_parts
from dse.report.tables import format_loss
from dse.scenario import Scenario
from dse.search.pareto import pareto_front

_LONGEST_VECTOR = 80  # in letters: sixteen values in quarters of a bit


def designs_part(rows: Sequence[Result], scenario: Scenario) -> dict[str, Any]:
    """Return the designs that can be drawn as columns, and their front by rising power. None stands for infinity.

    No number is rounded, so that the view's own rounding is the only one.
    """
    drawn = [row for row in rows if math.isfinite(row.loss_db) and math.isfinite(row.power_w)]
    index_of = {id(row): index for index, row in enumerate(drawn)}  # the front holds these very rows
    part = {
        "count": len(rows),
        "ideal_snr_db": rows[0].ideal_snr_db,
        "knobs": _knob_columns(drawn, list(rows[0].design._asdict())),
        "parts_w": power_parts(drawn),
        "power_w": [row.power_w for row in drawn],
        "loss_db": [row.loss_db for row in drawn],
        "loss_ci_db": [row.loss_ci_db for row in drawn],
        "status": [row.status for row in drawn],
        "energy_pj_per_bit": [row.energy_pj_per_bit for row in drawn],
        "front": [_choice(row, index_of[id(row)], scenario) for row in pareto_front(drawn)],
    }
    return without_infinities(part)


def _knob_columns(rows: Sequence[Result], knobs: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Return each knob's shown name, with its label in each row."""
    designs = [row.design._asdict() for row in rows]
    columns = []
    for knob in knobs:
        shown_name = "B′" if knob == "antennas" else knob
        columns.append((shown_name, [_label(design[knob]) for design in designs]))
    return columns


def _choice(row: Result, index: int, scenario: Scenario) -> dict[str, Any]:
    """Return a design of the front as the table shows it. `whole` has the values that their labels shorten."""
    values = row.design._asdict()
    labels: dict[str, Any] = {name: _label(value) for name, value in values.items()}
    return {
        "design": str(Design(**labels)),
        "whole": [(name, str(value)) for name, value in values.items() if str(value) != labels[name]],
        "power_w": row.power_w,
        "loss_db": row.loss_db,
        "loss_ci_db": row.loss_ci_db,
        "power": f"{row.power_w:.3f}",
        "loss": format_loss(row),
        "note": " ".join(choice_notes(row, math.inf, scenario)),
        "note_if_straddling": " ".join(choice_notes(row, row.loss_db, scenario)),
        "index": index,
    }


def _label(value: KnobValue) -> str:
    """Return the value as text, and a long vector by its range and mean."""
    text = str(value)
    if not isinstance(value, Vector) or len(text) <= _LONGEST_VECTOR:
        return text
    low = min(value)
    high = max(value)
    if low == high:
        return f"[{len(value)} values, all {low}]"
    return f"[{len(value)} values, {low} to {high}, {brief(value)}]"
