"""The table [power], and the files of power models that it may name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, model_validator

from dse.errors import InputError
from dse.limits import MAX_BITS
from dse.scenario.fields import Mistake, Positive, Settings
from dse.scenario.nested import EQUALIZER_FIT, EQUALIZER_MEASURED_AT, EQUALIZER_TABLE, merged
from dse.scenario.power_table import read_power_table
from dse.scenario.toml_files import locate, read_toml, shipped

_PAPER_SAMPLING_RATE_HZ = 2e9
_FIT_OR_TABLE = "give equalizer_slope_w and equalizer_offset_w, or equalizer_watts, and not both"
_Width = Annotated[int, Field(ge=1, le=MAX_BITS)]


class PowerSettings(Settings):
    """The power model. The key `model` names a file of further values, and the paper supplies the rest."""

    later_settings = ("fft_memory_bit_energy_j",)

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
    fft_memory_bit_energy_j: float = Field(default=0.0, ge=0, description="with OFDM: of a bit to or from the FFT's")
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
        if isinstance(data, str):
            data = {"model": data}
        if not isinstance(data, Mapping):
            return data
        values = _with_table(data, Path())
        seen: list[Path] = []
        while "model" in values:
            folder = seen[-1].parent if seen else None
            path = locate(values.pop("model"), "models/power", "power model", folder)
            if path.resolve() in seen:
                raise InputError(f"the power model {path} builds on itself.")
            # To build on the defaults is not to state them.
            is_only_the_base = bool(seen) and path == _paper_model()
            if not is_only_the_base:
                values = merged(_read_model(path), values)
            seen.append(path.resolve())
        return values

    @model_validator(mode="before")
    @classmethod
    def _fill_from_model(cls, data: Any) -> Any:
        values = cls.stated(data)
        if not isinstance(values, Mapping):
            return values
        # The rate is the link's, so the paper's file does not state it.
        defaults = {"sampling_rate_hz": _PAPER_SAMPLING_RATE_HZ} | read_toml(_paper_model())
        return merged(defaults, values)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.adc_figure_of_merit_j is None) == (self.adc_watts is None):
            raise ValueError("give adc_figure_of_merit_j or adc_watts, and not both")
        if self.equalizer_watts is None:
            self._check_equalizer_fit()
        else:
            self._check_equalizer_table()
        return self

    def _check_equalizer_fit(self) -> None:
        for name in EQUALIZER_TABLE:
            if not self.is_default(name):
                raise ValueError(f"{name} describes the table equalizer_watts, but none is given")
        if self.equalizer_slope_w is None or self.equalizer_offset_w is None:
            raise ValueError(_FIT_OR_TABLE)
        if self.equalizer_slope_w + self.equalizer_offset_w < 0:
            raise ValueError("equalizer_slope_w + equalizer_offset_w is negative, and so is the power at k = 1")

    def _check_equalizer_table(self) -> None:
        if not all(self.is_default(name) for name in EQUALIZER_FIT):
            raise ValueError(_FIT_OR_TABLE)
        missing = [name for name in EQUALIZER_MEASURED_AT if self.is_default(name)]
        if missing:
            raise ValueError(
                f"the equalizer's table needs the size and the rate that it was measured at. Give {', '.join(missing)} "
                f"in its file, or as in --set power.{missing[0]}=VALUE"
            )


def _paper_model() -> Path:
    return shipped("models/power")["paper"]


def _read_model(path: Path) -> dict[str, Any]:
    """Return what a TOML file or a table states."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return _checked(read_power_table(path), path)
    values = read_toml(path)
    if not values:
        raise InputError(f"the power model {path} has no settings.")
    return _checked(_with_table(values, path.parent), path)


def _with_table(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return power settings with the content of the CSV file that they name, so that a run does not need it."""
    name = values.get("equalizer_watts")
    if not isinstance(name, str):
        return dict(values)
    path = folder / Path(name.strip()).expanduser()
    if not path.is_file():
        raise InputError(f"equalizer_watts: there is no file {path}.")
    others = {key: value for key, value in values.items() if key != "equalizer_watts"}
    return _checked(read_power_table(path), path) | others


def _checked(values: dict[str, Any], path: Path) -> dict[str, Any]:
    """Blame a file for its wrong keys and values. What it lacks may still come from the scenario or a flag."""
    own = {key: value for key, value in values.items() if key != "model"}
    try:
        PowerSettings.model_validate(own)
    except ValidationError as error:
        mistake = Mistake.first_in(error)
        has_unknown_key = not own.keys() <= PowerSettings.model_fields.keys()
        if mistake.setting or has_unknown_key:
            raise mistake.as_error(path) from None
    return values
