"""Everything that defines an experiment, as typed objects. The defaults are the paper's."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dse.limits import MAX_ANTENNAS, MAX_DESIGNS, MAX_USERS
from dse.scenario.channel import ChannelSettings
from dse.scenario.fields import (
    Antennas,
    Bits,
    Groups,
    Loads,
    Settings,
    as_range,
    merged,
    spelled,
)
from dse.scenario.ofdm import OFDMSettings, check_size, check_waveform
from dse.scenario.power import PowerSettings
from dse.scenario.titles import phrases, short_line

Modulation = Literal["qpsk", "16qam", "64qam", "256qam"]
Estimator = Literal["beaches", "ls", "perfect"]
Pilots = Literal["ideal", "quantized"]
EvaluatorName = Literal["bit-true", "analytic"]
MetricName = Literal["ber", "rate", "coverage"]
SamplerName = Literal["guided", "tpe", "nsga2", "gp", "random"]

BUILT_IN_RECEIVERS = ("paper", "tuned", "learned", "pooled", "learned-pooled")
_QAM_ALIASES = {"4qam": "qpsk", "qam4": "qpsk", "qam16": "16qam", "qam64": "64qam", "qam256": "256qam"}
_PAPER_LOADS = (1, 2, 4, 8, 16, 32, 64)


def flat_settings(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested settings by their dotted names."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": item for inner, item in flat_settings(value).items()}
        else:
            flat[name] = value
    return flat


def setting_text(value: Any) -> str:
    """Spell a value as a flag would take it, with evenly spaced whole numbers as a range."""
    if not isinstance(value, tuple | list):
        return f"{value:.12g}" if isinstance(value, float) else str(value)
    whole = all(type(item) is int for item in value) and list(value) == sorted(set(value))
    return as_range(tuple(value)) if whole else ",".join(map(setting_text, value))


class Impairments(Settings):
    """What a clean link does not have. The ideal receiver hears the interferers, but has no ADCs."""

    interferers: int = Field(
        default=0, ge=0, le=MAX_USERS, description="further UEs, heard and estimated but not served"
    )
    interferer_db: float = Field(default=0.0, ge=-60, le=60, description="each above the mean served UE")
    gain_error_db: float = Field(
        default=0.0, ge=-40, le=40, description="of the gain control; positive values clip more"
    )
    lost_bits: float = Field(default=0.0, ge=0, le=8, description="the ADCs have so many effective bits fewer than q")
    blocker_db: float | None = Field(
        default=None, ge=-60, le=80, description="with OFDM: on the unused bins, above all served UEs together"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.interferer_db and not self.interferers:
            raise ValueError("interferer_db is the strength of the interferers, but their number is 0")
        return self


class Space(Settings):
    """The designs to explore. Each setting is a list of values or a range."""

    q: Bits = Field(default=tuple(range(1, 9)), description="ADC bits")
    k: Bits = Field(default=tuple(range(1, 7)), description="equalizer bits")
    antennas: Antennas | None = Field(default=None, description="active antennas; by default up to 3/32 are off")
    fft_bits: Bits | None = Field(default=None, description="with OFDM: bits behind the FFT; by default 2..8")
    group: Groups | None = Field(default=None, description="with OFDM: subcarriers for a matrix; by default ofdm.group")


class Scenario(Settings):
    """One experiment: the system, the design space, the precision and the search.

    Get one from `load_scenario`, or construct it, and derive others with `replace`.
    """

    later_settings = ("covariance_samples",)

    name: str = Field(default="custom", min_length=1, max_length=200)
    description: str = Field(default="", description="free text")
    antennas: int = Field(default=256, ge=1, le=MAX_ANTENNAS, description="B")
    users: Loads = Field(default=(), description="the loads U")
    modulation: Annotated[Modulation, spelled(Modulation, **_QAM_ALIASES)] = Field(
        default="qpsk", description="qpsk, 16qam, 64qam or 256qam"
    )
    estimator: Annotated[Estimator, spelled(Estimator)] = Field(default="beaches", description="beaches, ls or perfect")
    pilots: Annotated[Pilots, spelled(Pilots)] = Field(
        default="ideal", description="ideal (bypass the ADCs) or quantized"
    )
    pilot_symbols: int | None = Field(
        default=None, ge=1, le=MAX_USERS, description="the pilots' length; by default one for each UE that is heard"
    )
    covariance_samples: int = Field(
        default=4096, ge=1, description="time samples from which a combiner estimates the antennas' covariance"
    )
    receiver: str = Field(
        default="paper", description=f"{', '.join(BUILT_IN_RECEIVERS)}, or what `dse tune --train` or `dse train` made"
    )
    power_control_ratio: float = Field(
        default=4.0, ge=1, allow_inf_nan=True, description="strongest to weakest UE: 4 is +-3 dB, inf is none"
    )
    target_ber: float = Field(default=0.01, ge=1e-5, le=0.1)
    target_rate: float | None = Field(
        default=None, ge=0.05, le=0.99, description="information per coded bit, in place of target_ber"
    )
    coverage: float | None = Field(
        default=None,
        ge=0.5,
        le=0.999,
        description="the share of the UEs that must reach target_rate, in place of their mean",
    )
    unreachable_db: float = Field(default=10.0, ge=0.5, le=30, description="a larger loss counts as unreachable")
    evaluator: Annotated[EvaluatorName, spelled(EvaluatorName)] = Field(default="bit-true", description="or analytic")
    precision_db: float = Field(default=0.03, ge=0.001, le=10, description="half-width of the 95% interval")
    min_realizations: int | None = Field(
        default=None, ge=1, le=10**7, description="for each design, to catch rare failures; by default about 2048/U"
    )
    snr_step_db: float = Field(default=1.0, ge=0.05, le=2, description="spacing of the SNRs where BER is measured")
    seed: int = Field(default=0, ge=0, lt=2**63)
    sampler: Annotated[SamplerName, spelled(SamplerName, nsgaii="nsga2")] = Field(
        default="guided", description="guided, tpe, nsga2, gp or random"
    )
    trials: int = Field(
        default=120, ge=1, le=MAX_DESIGNS, description="distinct designs that the search tries for each load"
    )
    channel: ChannelSettings = ChannelSettings()
    ofdm: OFDMSettings | None = None
    impairments: Impairments = Impairments()
    space: Space = Space()
    power: PowerSettings = Field(default_factory=lambda: PowerSettings.model_validate({}))

    @field_validator("receiver")
    @classmethod
    def _canonical_receiver(cls, name: str) -> str:
        if re.search(r"\.py$|:[A-Za-z_][\w.]*$", name) and not name.lower().endswith(".toml"):
            raise ValueError(f"a scenario imports no code. Give '{name}' as --receiver, or the object as receiver=")
        return name.lower() if name.lower() in BUILT_IN_RECEIVERS else name

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.target_rate is not None and "target_ber" in self.model_fields_set:
            raise ValueError("give target_ber or target_rate, not both")
        if self.coverage and not self.target_rate:
            raise ValueError("coverage is the share of the UEs that reach target_rate, so give that too")
        # These defaults follow other settings, and still count as not set.
        if self.coverage and "snr_step_db" not in self.model_fields_set:
            vars(self)["snr_step_db"] = 0.25  # at a low load, coverage goes from none to all within 1 dB
        if not self.users:
            room = min(self.antennas, (self.pilot_symbols or self.antennas) * self._least_group)
            vars(self)["users"] = tuple(users for users in _PAPER_LOADS if self.heard(users) <= room) or (1,)
        heard = self.heard(self.users[-1])
        check_waveform(self)
        if self.pilot_symbols and self.pilot_symbols * self._least_group < heard:
            raise ValueError(f"{self.load_text(self.users[-1])} needs {heard} pilot_symbols, not {self.pilot_symbols}")
        if self.channel.file and "antennas" not in self.model_fields_set:
            return self  # checked once the file has told its antenna count
        if heard > self.antennas:
            raise ValueError(f"{self.load_text(self.users[-1])} is above the {self.antennas} antennas")
        if self.active_antennas[-1] > self.antennas:
            raise ValueError(
                f"space.antennas goes up to {self.active_antennas[-1]}, but the array has {self.antennas} antennas"
            )
        check_size(self)
        size = math.prod(map(len, (self.space.q, self.space.k, self.active_antennas, *self.knobs.values())))
        if size > MAX_DESIGNS:
            raise ValueError(f"the space has {size:,} designs, above the limit of {MAX_DESIGNS:,}")
        return self

    def heard(self, users: int) -> int:
        """Return the number of UEs that reach the antennas at a load: the served ones, and the interferers."""
        return users + self.impairments.interferers

    def load_text(self, users: int) -> str:
        interferers = self.impairments.interferers
        return f"a load of {users} users" + f" with {interferers} interfering" * bool(interferers)

    @property
    def active_antennas(self) -> tuple[int, ...]:
        """The values of B′ in the design space. By default there are at most 25, down to 29/32 of B."""
        if self.space.antennas:
            return self.space.antennas
        off = self.antennas * 3 // 32
        return tuple(range(self.antennas, self.antennas - off - 1, -max(1, -(-off // 24))))[::-1]

    @property
    def knobs(self) -> dict[str, tuple[int, ...]]:
        """The values of what the waveform adds to a design."""
        if self.ofdm is None:
            return {}
        return {"fft_bits": self.space.fft_bits or tuple(range(2, 9)), "group": self.space.group or (self.ofdm.group,)}

    @property
    def _least_group(self) -> int:
        return min(self.ofdm.group, *self.knobs["group"]) if self.ofdm else 1

    @property
    def qam_order(self) -> int:
        return 4 if self.modulation == "qpsk" else int(self.modulation.removesuffix("qam"))

    @property
    def bits_per_symbol(self) -> int:
        return self.qam_order.bit_length() - 1

    @property
    def metric(self) -> MetricName:
        return "coverage" if self.coverage else "rate" if self.target_rate else "ber"

    @property
    def target_share(self) -> float:
        """The share of its bits, or with `coverage` of its UEs, that a receiver may lose."""
        return self.target_ber if self.target_rate is None else 1 - (self.coverage or self.target_rate)

    @property
    def summary(self) -> str:
        """The channel, the modulation, and in a short line what else differs from the paper's system."""
        return short_line(phrases(self))

    def replace(self, **changes: Any) -> "Scenario":
        """Return a validated copy with some settings changed. A dictionary changes part of a table."""
        if "power" in changes:
            changes["power"] = PowerSettings.stated(changes["power"])
        return Scenario.checked(merged(self.model_dump(exclude_unset=True), changes), f"scenario {self.name}")
