"""A scenario's settings, and the values that follow from them. The defaults are the paper's.

A new setting is a field here or in one of the tables, and its name in that class's `later_settings`. What it asks of
other settings goes into `rules.py` or `ofdm.py`, and its phrase into `titles.py`.
"""

import re
from typing import Annotated, Literal

from pydantic import Field, field_validator

from dse.limits import MAX_ANTENNAS, MAX_DESIGNS, MAX_USERS
from dse.scenario.carrier import OFDMSettings
from dse.scenario.channel import ChannelSettings
from dse.scenario.fields import Loads, Settings, spelled
from dse.scenario.impairments import Impairments
from dse.scenario.mcs import DEFAULT_TABLE, Scheme, scheme_of
from dse.scenario.power import PowerSettings
from dse.scenario.space import DEFAULT_FFT_BITS, Space, default_active_antennas

Modulation = Literal["qpsk", "16qam", "64qam", "256qam"]
Estimator = Literal["beaches", "ls", "perfect"]
Pilots = Literal["ideal", "quantized"]
EvaluatorName = Literal["bit-true", "analytic"]
MetricName = Literal["ber", "rate", "coverage"]
Tracking = Literal["ideal", "common", "none"]
SamplerName = Literal["guided", "tpe", "nsga2", "gp", "random"]

BUILT_IN_RECEIVERS = ("paper", "tuned", "learned", "pooled", "learned-pooled", "delay", "ports")
_QAM_ALIASES = {"4qam": "qpsk", "qam4": "qpsk", "qam16": "16qam", "qam64": "64qam", "qam256": "256qam"}
_NAMES_CODE = re.compile(r"\.py$|:[A-Za-z_][\w.]*$")


class ScenarioSettings(Settings):
    """The fields of `Scenario`, which adds the checks across them."""

    later_settings = ("covariance_samples", "tracking", "pilot_interval_s", "mcs", "mcs_table")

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
    pilot_interval_s: float | None = Field(
        default=None, gt=0, le=1, description="the time between pilots; preprocessing is counted once in each"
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
        default=None,
        ge=0.05,
        le=0.99,
        description="a mean rate is no block error rate, see mcs; information per coded bit, in place of target_ber",
    )
    mcs: int | None = Field(
        default=None, ge=0, description="NR's scheme at 10% block errors; it sets modulation, target_rate and coverage"
    )
    mcs_table: int = Field(default=DEFAULT_TABLE, ge=1, le=2, description="of TS 38.214: 1 up to 64-QAM, 2 to 256-QAM")
    coverage: float | None = Field(
        default=None,
        ge=0.5,
        le=0.999,
        description="the share of the UEs that must reach target_rate, in place of their mean",
    )
    tracking: Annotated[Tracking, spelled(Tracking)] = Field(
        default="ideal",
        description="which gain a decoder knows: each group's (ideal), each UE's (common), or none",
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
        if _NAMES_CODE.search(name) and not name.lower().endswith(".toml"):
            raise ValueError(f"a scenario imports no code. Give '{name}' as --receiver, or the object as receiver=")
        return name.lower() if name.lower() in BUILT_IN_RECEIVERS else name

    def heard(self, users: int) -> int:
        """Return the number of UEs that reach the antennas at a load: the served ones, and the interferers."""
        return users + self.impairments.interferers

    def load_text(self, users: int) -> str:
        """Name a load in a message."""
        if interferers := self.impairments.interferers:
            return f"a load of {users} users with {interferers} interfering"
        return f"a load of {users} users"

    @property
    def awaits_antennas(self) -> bool:
        """Whether a channel file has yet to tell the array's size. Until then, `antennas` is only the likeliest."""
        return bool(self.channel.file) and "antennas" not in self.model_fields_set

    @property
    def active_antennas(self) -> tuple[int, ...]:
        """The values of B′ in the design space. By default there are at most 25, down to 29/32 of B."""
        return self.space.antennas or default_active_antennas(self.antennas)

    @property
    def knobs(self) -> dict[str, tuple[int, ...]]:
        """The values of what the waveform adds to a design."""
        if self.ofdm is None:
            return {}
        knobs = {"fft_bits": self.space.fft_bits or DEFAULT_FFT_BITS, "group": self.space.group or (self.ofdm.group,)}
        if self.space.fft_word:
            knobs["fft_word"] = self.space.fft_word
        return knobs

    @property
    def least_group(self) -> int:
        """The fewest subcarriers that share an estimate, in a design or in the ideal receiver."""
        return min(self.ofdm.group, *self.knobs["group"]) if self.ofdm else 1

    @property
    def preprocessing_samples(self) -> float | None:
        """The samples from one estimate and its matrices to the next, or None if their power is not counted."""
        if self.pilot_interval_s:
            return self.pilot_interval_s * self.power.sampling_rate_hz
        return self.power.coherence_samples

    @property
    def has_own_gains(self) -> bool:
        """Whether a frame's channel holds more than power control on that frame alone would leave."""
        is_a_window = bool(self.ofdm and self.ofdm.carrier_occupancy)
        return is_a_window or bool(self.impairments.interferers or self.channel.speed_kmh)

    @property
    def scheme(self) -> Scheme | None:
        """The modulation and coding scheme that `mcs` names, with today's calibration."""
        return None if self.mcs is None else scheme_of(self.mcs, self.mcs_table)

    @property
    def qam_order(self) -> int:
        return 4 if self.modulation == "qpsk" else int(self.modulation.removesuffix("qam"))

    @property
    def bits_per_symbol(self) -> int:
        return self.qam_order.bit_length() - 1

    @property
    def metric(self) -> MetricName:
        if self.coverage:
            return "coverage"
        return "rate" if self.target_rate else "ber"

    @property
    def target_share(self) -> float:
        """The share of its bits, or with `coverage` of its UEs, that a receiver may lose."""
        if self.target_rate is None:
            return self.target_ber
        return 1 - (self.coverage or self.target_rate)
