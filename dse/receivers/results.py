"""A result row."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from dse.receivers.design import Design
from dse.receivers.domains import KnobValue
from dse.scenario.airtime import data_share
from dse.scenario.definition import MetricName
from dse.scenario.settings import Scenario

Status = Literal["ok", "unreachable", "imprecise", "estimate", "pruned"]


@dataclass(frozen=True)
class Result:
    """One design at one load. Whatever is unreachable or unbounded is `math.inf`.

    The `_ci_db` fields are half-widths of 95% intervals. `snr_db` is the ideal receiver's SNR plus the loss.
    `status` is "imprecise" if the interval is wider than asked, and "estimate" for the analytic evaluator. It is
    "pruned" if a few blocks showed the design to be plainly behind the front. Its loss is then rough.
    `metric` says whether the SNR is the one for a target BER, rate or coverage. `knobs` are the receiver's,
    and `power_parts_w` are its parts of `power_w` beside the ADCs and the equalizer. `bit_rate_bps` is that of all
    served UEs together, and `energy_pj_per_bit` is the power over it.
    """

    users: int
    q: float
    k: float
    antennas: int
    power_w: float
    adc_power_w: float
    eq_power_w: float
    snr_db: float
    loss_db: float
    loss_ci_db: float
    snr_ci_db: float
    ideal_snr_db: float
    symbols: int
    status: Status
    metric: MetricName = "ber"
    knobs: dict[str, KnobValue] = field(default_factory=dict, hash=False)
    power_parts_w: dict[str, float] = field(default_factory=dict, hash=False)
    bit_rate_bps: float = field(default=math.nan, compare=False)

    @property
    def energy_pj_per_bit(self) -> float:
        return 1e12 * self.power_w / self.bit_rate_bps

    @property
    def is_pruned(self) -> bool:
        return self.status == "pruned"

    @property
    def design(self) -> Design:
        return Design(self.q, self.k, self.antennas, **self.knobs)


@dataclass(frozen=True)
class CurvePoint:
    """The BER, or the rate, of a design at one SNR. `design` is as it is printed, or "ideal"."""

    users: int
    design: str
    snr_db: float
    metric: MetricName
    value: float


@dataclass(frozen=True)
class BoundedPoint(CurvePoint):
    """With the limits of its 95% interval."""

    low: float
    high: float


_NO_COLUMNS = ("knobs", "power_parts_w", "bit_rate_bps")
FIXED_COLUMNS = tuple(column.name for column in fields(Result) if column.name not in _NO_COLUMNS)
ENERGY_COLUMN = "energy_pj_per_bit"
_LOOK_UP_COLUMNS = ("max_loss_db", "simulated_users", "note", "run")  # of tables that list the knobs too
RESERVED_COLUMNS = (*FIXED_COLUMNS, ENERGY_COLUMN, "knobs", "power_parts_w", *_LOOK_UP_COLUMNS)


def bit_rate_bps(scenario: Scenario, users: int) -> float:
    """Return the bits that the UEs send in a second: coded ones, or with `target_rate` those of information.

    With `mcs` they follow its code rate, in the time that pilots and the cyclic prefix leave, lost blocks included.
    """
    used_share = scenario.ofdm.occupancy if scenario.ofdm else 1
    symbol_rate_hz = scenario.power.sampling_rate_hz * used_share
    coded_rate_bps = users * symbol_rate_hz * scenario.bits_per_symbol
    if scheme := scenario.scheme:
        return coded_rate_bps * scheme.code_rate * data_share(scenario, users)
    return coded_rate_bps * (scenario.target_rate or 1)


def power_column(part: str) -> str:
    return f"{part}_power_w"


def as_record(row: Result) -> dict[str, Any]:
    """Return the row by the columns of its CSV file."""
    parts = {power_column(part): watts for part, watts in row.power_parts_w.items()}
    fixed = {column: getattr(row, column) for column in FIXED_COLUMNS}
    return fixed | row.knobs | parts | {ENERGY_COLUMN: row.energy_pj_per_bit}


def straddles(loss_db: float, loss_ci_db: float, budget_db: float) -> bool:
    """Tell whether an interval leaves open which side of the budget the loss is on."""
    return abs(loss_db - budget_db) < loss_ci_db


def meets(row: Result, limit_db: float) -> bool:
    """Tell whether a loss is within the limit. Of a pruned row, the whole interval must be."""
    return row.loss_db + (row.loss_ci_db if row.is_pruned else 0) <= limit_db


def may_meet(row: Result, limit_db: float) -> bool:
    """Tell whether a row `meets` the limit, or might once it is no longer pruned."""
    return meets(row, limit_db) or (row.is_pruned and straddles(row.loss_db, row.loss_ci_db, limit_db))
