"""The settings of the channel."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from dse.limits import MAX_ANTENNAS
from dse.scenario.fields import Settings, spelled
from dse.scenario.toml_files import shipped_name, spelling

UserOrder = Literal["stored", "shuffled"]
BandOrder = Literal["ascending", "fft"]


class ChannelSettings(Settings):
    """Where H comes from: a file if one is named, and otherwise a model with its geometry."""

    later_settings = ("tap_rate_hz", "band_order", "speed_kmh")

    model: str = Field(
        default="mmmagic_umi_los", description="mmmagic_umi_los, mmmagic_umi_nlos, rayleigh or a TOML file"
    )
    file: str | None = Field(default=None, description="a file of channels, in place of the model")
    variable: str | None = Field(default=None, description="the variable in that file, if it has several")
    axes: str | None = Field(default=None, description='its axis order, such as "drops,antennas,users"')
    user_order: Annotated[UserOrder, spelled(UserOrder)] = Field(
        default="stored", description="stored, or shuffled for a file whose consecutive UEs are neighbours"
    )
    tap_rate_hz: float | None = Field(
        default=None, gt=0, description="of a file's taps with OFDM, if they are not one sample of the FFT apart"
    )
    band_order: Annotated[BandOrder | None, spelled(BandOrder)] = Field(
        default=None, description="ascending, or fft for a file's subcarriers with DC first, or taps that wrap around"
    )
    carrier_ghz: float = Field(default=60.0, ge=0.1, le=1000)
    array_rows: int = Field(
        default=1, ge=1, le=MAX_ANTENNAS, description="of a planar array, which is numbered column by column"
    )
    spacing_wavelengths: float = Field(default=0.5, gt=0, le=100, description="between neighbouring antennas")
    array_height_m: float = Field(default=25.0, ge=0, le=1e4)
    user_height_m: float = Field(default=1.5, ge=0, le=1e4)
    min_distance_m: float = Field(default=10.0, ge=0.1, description="on the ground")
    max_distance_m: float = Field(default=100.0, le=1e5)
    sector_deg: float = Field(default=120.0, gt=0, le=360, description="centred on broadside")
    min_separation_deg: float = Field(default=1.0, ge=0, description="in azimuth, between any two UEs")
    speed_kmh: float = Field(default=0.0, ge=0, le=1000, description="of each UE; it needs pilot_interval_s")
    taps: int = Field(default=1, ge=1, le=4096, description="of equal power, for Rayleigh fading with OFDM")

    @field_validator("model")
    @classmethod
    def _canonical_name(cls, name: str) -> str:
        if spelling(name) in ("rayleigh", "iidrayleigh"):
            return "rayleigh"
        return shipped_name(name, "models/channels") or name

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_distance_m > self.max_distance_m:
            raise ValueError("min_distance_m is above max_distance_m")
        if self.file is None:
            if self.variable or self.axes or self.user_order != "stored":
                raise ValueError("variable, axes and user_order describe a channel file, but none is given")
            if self.tap_rate_hz or self.band_order:
                raise ValueError("tap_rate_hz and band_order describe a channel file, but none is given")
            if self.model == "rayleigh" and self.array_rows != 1:
                raise ValueError("array_rows has no meaning for Rayleigh fading, which has no geometry")
        if self.taps != 1 and (self.file or self.model != "rayleigh"):
            raise ValueError("taps is for Rayleigh fading. Other channels have their own delays")
        return self
