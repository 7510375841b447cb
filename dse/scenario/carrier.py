"""The table [ofdm]."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dse.limits import MAX_FFT_SIZE
from dse.scenario.fields import Positive, Settings, spelled

FFTKind = Literal["exact", "fixed"]


class OFDMSettings(Settings):
    """The bins that are simulated. They may be a slice of the carrier, whose width `power.sampling_rate_hz` gives."""

    later_settings = ("fft", "carrier_occupancy")

    fft_size: int = Field(default=256, ge=1, le=MAX_FFT_SIZE, description="N")
    subcarriers: int = Field(default=192, ge=1, description="S of those bins are used")
    spacing_hz: Positive = 120e3
    group: int = Field(default=4, ge=1, description="subcarriers that share an estimate in the ideal receiver")
    fft: Annotated[FFTKind, spelled(FFTKind)] = Field(default="exact", description="exact, or fixed for real words")
    carrier_occupancy: float | None = Field(
        default=None, gt=0, le=1, description="the carrier's share of used bins; the slice is then a window on it"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.subcarriers > self.fft_size:
            raise ValueError(f"{self.subcarriers} subcarriers do not fit an fft_size of {self.fft_size}")
        return self

    @property
    def used(self) -> float:
        """S/N, the share of the simulated bins that carry data."""
        return self.subcarriers / self.fft_size

    @property
    def occupancy(self) -> float:
        """That share on the whole carrier, which the power and the data rates follow."""
        return self.carrier_occupancy or self.used
