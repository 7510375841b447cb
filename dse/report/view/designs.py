"""One load's designs as the view takes them. What `pick` would say is worked out here, not in the browser."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from dse.receivers.results import Result
from dse.report.files import without_infinities
from dse.report.notes import choice_notes
from dse.report.tables import format_loss
from dse.scenario import Scenario
from dse.search.pareto import pareto_front


def designs_part(rows: Sequence[Result], scenario: Scenario) -> dict[str, Any]:
    """Return the designs that can be drawn as columns, and their front by rising power. None stands for infinity."""
    drawn = [row for row in rows if math.isfinite(row.loss_db) and math.isfinite(row.power_w)]
    places = {id(row): index for index, row in enumerate(drawn)}
    records = [row.design._asdict() for row in drawn]
    names = {name: name for name in rows[0].design._asdict()} | {"antennas": "B′"}
    parts = [
        ("ADCs", [row.adc_power_w for row in drawn]),
        ("equalizer", [row.eq_power_w for row in drawn]),
        *((name, [row.power_parts_w[name] for row in drawn]) for name in rows[0].power_parts_w),
    ]
    rest = [row.power_w - row.adc_power_w - row.eq_power_w - sum(row.power_parts_w.values()) for row in drawn]
    if any(watts > 1e-9 * row.power_w for watts, row in zip(rest, drawn, strict=True)):
        parts.append(("RF and overhead", rest))
    part = {
        "count": len(rows),
        "ideal_snr_db": rows[0].ideal_snr_db,
        "knobs": [(shown, [str(record[name]) for record in records]) for name, shown in names.items()],
        "parts_w": [(name, _rounded(watts)) for name, watts in parts],
        "power_w": _rounded(row.power_w for row in drawn),
        "loss_db": _rounded(row.loss_db for row in drawn),
        "loss_ci_db": _rounded(row.loss_ci_db for row in drawn),
        "status": [row.status for row in drawn],
        "front": [_choice(row, scenario) | {"index": places[id(row)]} for row in pareto_front(drawn)],
    }
    return without_infinities(part)


def _choice(row: Result, scenario: Scenario) -> dict[str, Any]:
    """The numbers are unrounded, since they decide which side of a budget a design is on."""
    return {
        "design": str(row.design),
        "power_w": row.power_w,
        "loss_db": row.loss_db,
        "loss_ci_db": row.loss_ci_db,
        "power": f"{row.power_w:.3f}",
        "loss": format_loss(row),
        "note": " ".join(choice_notes(row, math.inf, scenario)),
        "note_if_straddling": " ".join(choice_notes(row, row.loss_db, scenario)),
    }


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.6g}") for value in values]
