"""The settings of an OFDM carrier, and what they ask of a scenario's others."""

from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from dse.errors import InputError
from dse.limits import MAX_FFT_SIZE, MAX_OFDM_ENTRIES
from dse.scenario.fields import Positive, Settings

if TYPE_CHECKING:
    from dse.scenario.settings import Scenario

KNOBS = ("fft_bits", "group")  # that OFDM adds to a design
_ONLY_WITH_OFDM = {
    "channel": ("taps",),
    "impairments": ("blocker_db",),
    "space": KNOBS,
    "power": ("fft_guard_bits", "memory_bit_energy_j"),
}


class OFDMSettings(Settings):
    """The bins that are simulated. They may be a slice of the carrier, whose width `power.sampling_rate_hz` gives."""

    fft_size: int = Field(default=256, ge=1, le=MAX_FFT_SIZE, description="N")
    subcarriers: int = Field(default=192, ge=1, description="S of those bins are used")
    spacing_hz: Positive = 120e3
    group: int = Field(default=4, ge=1, description="subcarriers that share an estimate in the ideal receiver")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.subcarriers > self.fft_size:
            raise ValueError(f"{self.subcarriers} subcarriers do not fit an fft_size of {self.fft_size}")
        return self

    @property
    def used(self) -> float:
        return self.subcarriers / self.fft_size


def group_fault(scenario: "Scenario", group: int) -> str | None:
    """Say why the subcarriers cannot be served in groups of that size."""
    assert scenario.ofdm
    subcarriers = scenario.ofdm.subcarriers
    users = scenario.users[-1]
    pilots = scenario.pilot_symbols
    if group < 1 or subcarriers % group:
        return f"a group of {group} does not divide the {subcarriers} subcarriers"
    if pilots and group * pilots < (heard := scenario.heard(users)):
        return (
            f"{scenario.load_text(users)} needs {heard} pilots, but a group of {group} with {pilots} pilot_symbols "
            f"has {group * pilots}"
        )
    return None


def check_waveform(scenario: "Scenario") -> None:
    """Raise `ValueError` for a setting that the scenario's waveform would ignore, or cannot take."""
    ofdm = scenario.ofdm
    power = scenario.power
    if ofdm is None:
        for table, names in _ONLY_WITH_OFDM.items():
            for name in getattr(scenario, table).model_dump(include=set(names), exclude_defaults=True):
                raise ValueError(f"{table}.{name} acts only with OFDM. Add the table [ofdm], or start from fr2_nlos")
        if not power.coherence_samples and power.model_dump(include={"mac_energy_j"}, exclude_defaults=True):
            raise ValueError("mac_energy_j is for the preprocessing, which is counted only with coherence_samples")
        return
    for name, groups in (("ofdm.group", [ofdm.group]), ("space.group", scenario.space.group or ())):
        for fault in filter(None, (group_fault(scenario, group) for group in groups)):
            raise ValueError(f"{name}: {fault}")
    if scenario.impairments.blocker_db is not None and ofdm.used == 1:
        raise ValueError("blocker_db is the power on the unused bins, but the subcarriers fill the FFT")
    if ofdm.fft_size * ofdm.spacing_hz > power.sampling_rate_hz * (1 + 1e-9):
        raise ValueError(
            f"{ofdm.fft_size} bins of {ofdm.spacing_hz:g} Hz are wider than power.sampling_rate_hz, "
            f"{power.sampling_rate_hz:g}"
        )
    if scenario.evaluator == "analytic":
        raise ValueError("the analytic estimate does not follow OFDM. Use the bit-true evaluator")


def check_size(scenario: "Scenario") -> None:
    heard = scenario.heard(scenario.users[-1])
    bins = scenario.ofdm.fft_size if scenario.ofdm else 0
    if (size := bins * scenario.antennas * (heard + (scenario.pilot_symbols or heard) + 16)) > MAX_OFDM_ENTRIES:
        raise ValueError(
            f"bins × antennas × (UEs + pilot symbols + 16) is {size:,}, above the limit of {MAX_OFDM_ENTRIES:,}. "
            "Simulate a slice of the carrier, with a smaller fft_size"
        )


def require_flat(scenario: "Scenario", task: str, advice: str) -> None:
    if scenario.ofdm:
        raise InputError(f"{task} takes a flat link, not OFDM. {advice}")
