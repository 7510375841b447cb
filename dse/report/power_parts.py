"""The power of designs by part, as tables, figures and the view name the parts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dse.receivers.results import Result

_SHOWN_NAMES = {"fft": "FFT"}
_ROUNDING = 1e-9  # the share of a design's power that adding up its parts may leave


class PowerPart(NamedTuple):
    name: str
    watts: list[float]  # for each row


def power_parts(rows: Sequence[Result]) -> list[PowerPart]:
    """Return the parts that add up to each row's power."""
    adcs = PowerPart("ADCs", [row.adc_power_w for row in rows])
    equalizer = PowerPart("equalizer", [row.eq_power_w for row in rows])
    return [adcs, equalizer, *further_parts(rows)]


def further_parts(rows: Sequence[Result]) -> list[PowerPart]:
    """Return the parts beside the ADCs and the equalizer. The RF chains and the overhead are last, if they count."""
    names = dict.fromkeys(name for row in rows for name in row.power_parts_w)
    parts = []
    for name in names:
        watts = [row.power_parts_w.get(name, 0.0) for row in rows]
        parts.append(PowerPart(_SHOWN_NAMES.get(name, name), watts))
    rest = PowerPart("RF and overhead", [_rest_w(row) for row in rows])
    if draws_power(rest, rows):
        parts.append(rest)
    return parts


def draws_power(part: PowerPart, rows: Sequence[Result]) -> bool:
    return any(watts > _ROUNDING * row.power_w for watts, row in zip(part.watts, rows, strict=True))


def _rest_w(row: Result) -> float:
    """Return what the named parts leave of the total, which is NaN if that is infinite."""
    if math.isinf(row.power_w):
        return math.nan
    return row.power_w - row.adc_power_w - row.eq_power_w - sum(row.power_parts_w.values())
