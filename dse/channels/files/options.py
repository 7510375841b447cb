"""What the user has said about a file's array."""

import math
from dataclasses import dataclass
from typing import get_args

from dse.errors import InputError
from dse.scenario.carrier import OFDMSettings
from dse.scenario.channel import BandOrder


@dataclass(frozen=True)
class ReadingOptions:
    """The arguments of `open_channel_file` that decide how the chosen variable is read."""

    axes: str | None
    antennas: int | None
    require_antennas: bool
    ofdm: OFDMSettings | None
    tap_rate_hz: float | None
    band_order: BandOrder | None
    moving: bool = False

    def __post_init__(self) -> None:
        if self.require_antennas and (self.antennas is None or self.antennas < 1):
            raise InputError(f"the number of antennas must be at least 1, not {self.antennas}.")
        if self.tap_rate_hz is not None and not 0 < self.tap_rate_hz < math.inf:
            raise InputError(f"channel.tap_rate_hz must be above 0 and finite, not {self.tap_rate_hz}.")
        if self.band_order not in (None, *get_args(BandOrder)):
            raise InputError(f"channel.band_order must be 'ascending' or 'fft', not {self.band_order!r}.")
        for name, value in (("tap_rate_hz", self.tap_rate_hz), ("band_order", self.band_order)):
            if value is not None and not self.is_wideband:
                raise InputError(
                    f"channel.{name} acts only with OFDM on several subcarriers. A flat link sums the taps, or reads "
                    "one stored subcarrier. Remove that setting, or add the table [ofdm]."
                )

    @property
    def is_wideband(self) -> bool:
        if self.ofdm is None:
            return False
        return self.ofdm.subcarriers > 1 or self.ofdm.carrier_occupancy is not None
