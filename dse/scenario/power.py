"""The settings of the power model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dse.errors import InputError
from dse.limits import MAX_BITS
from dse.scenario.fields import (
    EQUALIZER_FIT,
    EQUALIZER_TABLE,
    Positive,
    Settings,
    merged,
)
from dse.scenario.power_table import read_power_table
from dse.scenario.toml_files import locate, read_toml, shipped

PAPER_SAMPLING_RATE_HZ = 2e9
_Width = Annotated[int, Field(ge=1, le=MAX_BITS)]


def _with_table(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return power settings with the content of the CSV file that they name, so that a run does not need it."""
    if not isinstance(name := values.get("equalizer_watts"), str):
        return dict(values)
    if not (path := folder / Path(name.strip()).expanduser()).is_file():
        raise InputError(f"equalizer_watts: there is no file {path}.")
    return read_power_table(path) | {key: value for key, value in values.items() if key != "equalizer_watts"}


class PowerSettings(Settings):
    """The power model. The key `model` names a file of further values, and the paper supplies the rest."""

    sampling_rate_hz: Positive
    adc_figure_of_merit_j: Positive | None = Field(default=None, description="for each conversion step")
    adc_watts: dict[_Width, Positive] | None = Field(
        default=None, min_length=1, description="in its place, one converter's watts by q, such as { 3 = 0.001 }"
    )
    equalizer_slope_w: float | None = Field(
        default=None, ge=0, description="P_EQ = slope * k + offset at q = 7, B' = 256, U = 16, 2 GS/s"
    )
    equalizer_offset_w: float | None = None
    rf_chain_w: float = Field(ge=0, description="LNA, mixer and local oscillator of one active antenna")
    overhead_w: float = Field(ge=0)
    coherence_samples: int | None = Field(
        default=None, ge=1, description="count estimating the channel and making the matrix, once in so many samples"
    )
    mac_energy_j: Positive = Field(default=0.66e-12, description="of one real multiply-accumulate there or in the FFT")
    fft_guard_bits: int = Field(
        default=3, ge=0, le=MAX_BITS, description="with OFDM: the FFT's beyond max(q, fft_bits)"
    )
    memory_bit_energy_j: float = Field(default=0.1e-12, ge=0, description="with OFDM: of reading a matrix's bit")
    equalizer_watts: dict[_Width, Annotated[dict[_Width, Positive], Field(min_length=1)]] | None = Field(
        default=None, min_length=1, description="in place of slope and offset: watts by q and then k, or a CSV file"
    )
    equalizer_antennas: int | None = Field(default=None, ge=1, description="that this table was measured with")
    equalizer_users: int | None = Field(default=None, ge=1, description="likewise")
    equalizer_rate_hz: Positive | None = Field(default=None, description="likewise, in samples a second")
    equalizer_static_share: float = Field(default=0.0, ge=0, le=1, description="of its watts does not follow the rate")

    @classmethod
    def stated(cls, data: Any) -> Any:
        """Return a table, or a model's name, as the values that it states. They can be laid over other values."""
        data = {"model": data} if isinstance(data, str) else data
        if not isinstance(data, Mapping):
            return data
        values = _with_table(data, Path())
        seen: list[Path] = []
        while "model" in values:
            path = locate(values.pop("model"), "models/power", "power model", seen[-1].parent if seen else None)
            if path.resolve() in seen:
                raise InputError(f"the power model {path} builds on itself.")
            if not seen or path != shipped("models/power")["paper"]:  # to build on the defaults is not to state them
                is_table = path.suffix.lower() in (".csv", ".tsv")
                values = merged(
                    read_power_table(path) if is_table else _with_table(read_toml(path), path.parent), values
                )
            seen.append(path.resolve())
        return values

    @model_validator(mode="before")
    @classmethod
    def _fill_from_model(cls, data: Any) -> Any:
        values = cls.stated(data)
        if not isinstance(values, Mapping):
            return values
        return merged({"sampling_rate_hz": PAPER_SAMPLING_RATE_HZ} | cls.stated("paper"), values)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.adc_figure_of_merit_j is None) == (self.adc_watts is None):
            raise ValueError("give adc_figure_of_merit_j or adc_watts, and not both")
        fit, table = (
            [*self.model_dump(include=set(keys), exclude_defaults=True)] for keys in (EQUALIZER_FIT, EQUALIZER_TABLE)
        )
        if self.equalizer_watts is None and table:
            raise ValueError(f"{table[0]} describes the table equalizer_watts, but none is given")
        if len(fit) != (0 if table else 2):
            raise ValueError("give equalizer_slope_w and equalizer_offset_w, or equalizer_watts, and not both")
        if table and (missing := [key for key in EQUALIZER_TABLE[1:4] if key not in table]):
            raise ValueError(
                f"the equalizer's table needs the size and the rate that it was measured at. Give {', '.join(missing)} "
                f"in its file, or as in --set power.{missing[0]}=VALUE"
            )
        if (self.equalizer_slope_w or 0) + (self.equalizer_offset_w or 0) < 0:
            raise ValueError("equalizer_slope_w + equalizer_offset_w is negative, and so is the power at k = 1")
        return self
