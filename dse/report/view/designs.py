"""One load's designs as the view takes them. What `pick` would say is worked out here, not in the browser."""

import math
from collections.abc import Sequence
from typing import Any

from dse.receivers.design import Design
from dse.receivers.domains import KnobValue, Vector, brief
from dse.receivers.results import Result
from dse.report.files import without_infinities
from dse.report.notes import choice_notes
from dse.report.tables import format_loss
from dse.scenario import Scenario
from dse.search.pareto import pareto_front

_COLUMNS = ("power_w", "loss_db", "loss_ci_db", "status", "energy_pj_per_bit")
_LONGEST_VECTOR = 80  # in letters: sixteen values in quarters of a bit


def designs_part(rows: Sequence[Result], scenario: Scenario) -> dict[str, Any]:
    """Return the designs that can be drawn as columns, and their front by rising power. None stands for infinity.

    No number is rounded, so that the view's own rounding is the only one.
    """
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
        "knobs": [(shown, [_label(record[name]) for record in records]) for name, shown in names.items()],
        "parts_w": parts,
        **{name: [getattr(row, name) for row in drawn] for name in _COLUMNS},
        "front": [_choice(row, scenario) | {"index": places[id(row)]} for row in pareto_front(drawn)],
    }
    return without_infinities(part)


def _choice(row: Result, scenario: Scenario) -> dict[str, Any]:
    """`whole` has the values that their labels shorten."""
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
    }


def _label(value: KnobValue) -> str:
    text = str(value)
    if not isinstance(value, Vector) or len(text) <= _LONGEST_VECTOR:
        return text
    low = min(value)
    high = max(value)
    return f"[{len(value)} values, " + (f"all {low}]" if low == high else f"{low} to {high}, {brief(value)}]")
