"""The whole OFDM carrier, which the hardware serves and the power is counted for. A slice of it is simulated."""

import math
from typing import NamedTuple

from dse.nn.fixed_fft import is_power_of_two
from dse.scenario import Scenario


class Carrier(NamedTuple):
    fft_size: float  # the sampling rate over the spacing, which need not be whole
    subcarriers: float
    groups: int  # the last one may be short
    spacing_hz: float
    simulated_fft_size: int
    simulated_subcarriers: int

    @property
    def fits_an_integer_fft(self) -> bool:
        return self.fft_size % 1 == 0 and is_power_of_two(int(self.fft_size))


def carrier_of(scenario: Scenario, group: int) -> Carrier | None:
    """Return the carrier for groups of so many subcarriers, or None for a flat link."""
    ofdm = scenario.ofdm
    if ofdm is None:
        return None
    bins = scenario.power.sampling_rate_hz / ofdm.spacing_hz
    subcarriers = bins * ofdm.occupancy
    if ofdm.carrier_occupancy:
        subcarriers = round(subcarriers)
    return Carrier(
        fft_size=_whole_if_close(bins),
        subcarriers=_whole_if_close(subcarriers),
        groups=math.ceil(_whole_if_close(subcarriers / group)),
        spacing_hz=ofdm.spacing_hz,
        simulated_fft_size=ofdm.fft_size,
        simulated_subcarriers=ofdm.subcarriers,
    )


def _whole_if_close(value: float) -> float:
    """Undo the rounding error of a quotient that is whole on paper."""
    return round(value) if math.isclose(value, round(value), rel_tol=1e-9) else value
