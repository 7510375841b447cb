"""A result row, and how a design is priced."""

import math
from dataclasses import dataclass
from typing import Literal

from dse.nn import ADCPower, EqualizerPower, PowerModel
from dse.receivers.design import Design
from dse.scenario.settings import PowerSettings

Status = Literal["ok", "unreachable", "imprecise", "estimate"]


@dataclass(frozen=True)
class Result:
    """One design at one load. Whatever is unreachable or unbounded is `math.inf`.

    The `_ci_db` fields are half-widths of 95% intervals. `snr_db` is the ideal receiver's SNR plus the loss.
    `status` is "imprecise" if the interval is wider than asked, and "estimate" for the analytic evaluator.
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

    @property
    def design(self) -> Design:
        return Design(self.q, self.k, self.antennas)


def power_model(settings: PowerSettings) -> PowerModel:
    rate = settings.sampling_rate_hz
    return PowerModel(
        ADCPower(figure_of_merit_j=settings.adc_figure_of_merit_j, sampling_rate_hz=rate),
        EqualizerPower(slope_w=settings.equalizer_slope_w, offset_w=settings.equalizer_offset_w, sampling_rate_hz=rate),
        rf_chain_w=settings.rf_chain_w,
        overhead_w=settings.overhead_w,
    )


def price(model: PowerModel, design: Design, users: int) -> tuple[float, float, float]:
    """Return the total, ADC and equalizer power in watts."""
    adc = model.adc(design.q, design.antennas)
    if math.inf in design:
        return math.inf, adc, math.inf
    return model(*design, users), adc, model.equalizer(*design, users)
