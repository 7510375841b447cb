"""What OFDM asks of a scenario's other settings, and which of them have no meaning without it."""

import logging
from collections.abc import Sequence

from dse.errors import InputError
from dse.limits import MAX_OFDM_ENTRIES
from dse.scenario.carrier import OFDMSettings
from dse.scenario.definition import ScenarioSettings
from dse.scenario.layers import Author, Layer, deciding_layer

_log = logging.getLogger(__name__)
KNOBS = ("fft_bits", "group")  # that OFDM adds to a design
FFT_WORD = "fft_word"  # and the one that a fixed-point FFT adds, which a design may leave out
_ONLY_WITH_OFDM = {
    "channel": ("taps",),
    "impairments": ("blocker_db",),
    "space": (*KNOBS, FFT_WORD),
    "power": ("fft_guard_bits", "memory_bit_energy_j", "fft_memory_bit_energy_j"),
}


def has_fixed_fft(scenario: ScenarioSettings) -> bool:
    return scenario.ofdm is not None and scenario.ofdm.fft == "fixed"


def carrier_size(scenario: ScenarioSettings) -> float:
    """Return M, the number of points of the whole carrier's FFT."""
    assert scenario.ofdm
    return round(scenario.power.sampling_rate_hz / scenario.ofdm.spacing_hz, 6)


def simulated_power_settings(scenario: ScenarioSettings) -> dict[str, float]:
    """Return those settings of [power] that the losses of the space's designs depend on, so that none is re-priced."""
    settings: dict[str, float] = {}
    if has_fixed_fft(scenario) and not scenario.space.fft_word:
        settings["fft_guard_bits"] = scenario.power.fft_guard_bits
    if has_fixed_fft(scenario) or (scenario.ofdm and scenario.ofdm.carrier_occupancy):
        settings["sampling_rate_hz"] = scenario.power.sampling_rate_hz
    return settings


def warn_of_unused_guard_bits(scenario: ScenarioSettings, layers: Sequence[Layer]) -> None:
    """Guard bits that are given beside a list of words act on no design of the space."""
    layer = deciding_layer(layers, "power.fft_guard_bits")
    were_just_given = layer is not None and layer.author in (Author.FILE, Author.CALLER)
    if were_just_given and scenario.space.fft_word and not scenario.power.is_default("fft_guard_bits"):
        _log.warning(
            "Warning: power.fft_guard_bits = %d acts only on a design that names no fft_word, and all of this space "
            "name one. To explore those guard bits, run a study with space.fft_word set to none.",
            scenario.power.fft_guard_bits,
        )


def group_fault(scenario: ScenarioSettings, group: int) -> str | None:
    """Say why the subcarriers cannot be served in groups of that size."""
    assert scenario.ofdm
    subcarriers = scenario.ofdm.subcarriers
    if group < 1 or subcarriers % group:
        return f"a group of {group} does not divide the {subcarriers} subcarriers"
    users = scenario.users[-1]
    heard = scenario.heard(users)
    pilots = scenario.pilot_symbols
    if pilots and group * pilots < heard:
        return (
            f"{scenario.load_text(users)} needs {heard} pilots, but a group of {group} with {pilots} pilot_symbols "
            f"has {group * pilots}"
        )
    return None


def check_waveform(scenario: ScenarioSettings) -> None:
    """Raise `ValueError` for a setting that the scenario's waveform would ignore, or cannot take."""
    if scenario.ofdm is None:
        _check_flat(scenario)
    else:
        _check_groups(scenario, scenario.ofdm)
        _check_carrier(scenario, scenario.ofdm)


def _check_flat(scenario: ScenarioSettings) -> None:
    for table, names in _ONLY_WITH_OFDM.items():
        for name in names:
            if not getattr(scenario, table).is_default(name):
                raise ValueError(f"{table}.{name} acts only with OFDM. Add the table [ofdm], or start from fr2_nlos")
    if not scenario.preprocessing_samples and not scenario.power.is_default("mac_energy_j"):
        raise ValueError("mac_energy_j is for the preprocessing, which is counted only with coherence_samples")


def _check_groups(scenario: ScenarioSettings, ofdm: OFDMSettings) -> None:
    if fault := group_fault(scenario, ofdm.group):
        raise ValueError(f"ofdm.group: {fault}")
    for group in scenario.space.group or ():
        if fault := group_fault(scenario, group):
            raise ValueError(f"space.group: {fault}")


def _check_carrier(scenario: ScenarioSettings, ofdm: OFDMSettings) -> None:
    if scenario.impairments.blocker_db is not None and ofdm.used == 1:
        raise ValueError("blocker_db is the power on the unused bins, but the subcarriers fill the FFT")
    rate_hz = scenario.power.sampling_rate_hz
    if ofdm.fft_size * ofdm.spacing_hz > rate_hz * (1 + 1e-9):
        raise ValueError(
            f"{ofdm.fft_size} bins of {ofdm.spacing_hz:g} Hz are wider than power.sampling_rate_hz, {rate_hz:g}"
        )
    carrier_subcarriers = round(ofdm.occupancy * rate_hz / ofdm.spacing_hz)
    if ofdm.carrier_occupancy and ofdm.subcarriers > carrier_subcarriers:
        raise ValueError(
            f"ofdm.carrier_occupancy leaves the carrier {carrier_subcarriers} subcarriers, fewer than the "
            f"{ofdm.subcarriers} that are simulated"
        )
    if scenario.space.fft_word and ofdm.fft != "fixed":
        raise ValueError("space.fft_word is the word of a fixed-point FFT. Set ofdm.fft = 'fixed'")
    if scenario.evaluator == "analytic":
        raise ValueError("the analytic estimate does not follow OFDM. Use the bit-true evaluator")


def check_size(scenario: ScenarioSettings) -> None:
    """Raise `ValueError` if one OFDM realization would not fit in memory."""
    if scenario.ofdm is None:
        return
    heard = scenario.heard(scenario.users[-1])
    pilots = scenario.pilot_symbols or heard
    size = scenario.ofdm.fft_size * scenario.antennas * (heard + pilots + 16)
    if size > MAX_OFDM_ENTRIES:
        raise ValueError(
            f"bins × antennas × (UEs + pilot symbols + 16) is {size:,}, above the limit of {MAX_OFDM_ENTRIES:,}. "
            "Simulate a slice of the carrier, with a smaller fft_size"
        )


def require_flat(scenario: ScenarioSettings, task: str, advice: str) -> None:
    if scenario.ofdm:
        raise InputError(f"{task} takes a flat link, not OFDM. {advice}")
