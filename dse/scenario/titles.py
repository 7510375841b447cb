"""A scenario in plain words: what differs from the paper's system. The settings' table has all the numbers."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from dse.scenario.channel_use import GEOMETRY, has_geometry
from dse.scenario.definition import ScenarioSettings
from dse.scenario.impairments import Impairments
from dse.scenario.power import PowerSettings
from dse.scenario.toml_files import shipped

_LONGEST_TITLE = 110
_CHANNELS = {"mmmagic_umi_los": "mmMAGIC UMi LoS", "mmmagic_umi_nlos": "mmMAGIC UMi non-LoS", "rayleigh": "Rayleigh"}
_TRACKING = {"common": "common tracking", "none": "no tracking"}
_ESTIMATORS = {"ls": "least-squares estimator", "perfect": "perfect channel knowledge"}


def short_line(phrases: Sequence[str]) -> str:
    """Join the phrases that fit in a line, and count the others."""
    kept = list(phrases)
    while len(kept) > 2 and len(", ".join(kept)) > _LONGEST_TITLE:
        kept.pop()
    line = ", ".join(kept)
    left_out = len(phrases) - len(kept)
    return f"{line} and {left_out} more" if left_out else line


def phrases(scenario: ScenarioSettings, environment: str = "") -> list[str]:
    """Return the channel, the modulation, and then each difference, the weightiest first."""
    source = Path(scenario.channel.file or scenario.channel.model).name
    words = [_CHANNELS.get(source, source), scenario.modulation.replace("qam", "-qam").upper()]
    words += _receiver(scenario)
    if environment:
        words.append(f"{environment} environment")
    words += _waveform(scenario)
    words += _target(scenario)
    words += _motion(scenario)
    words += _impairments(scenario.impairments)
    words += _estimation(scenario)
    words += _carrier(scenario)
    words += _site(scenario)
    words += _power(scenario)
    return words


def _receiver(scenario: ScenarioSettings) -> Iterator[str]:
    if scenario.evaluator == "analytic":
        yield "analytic estimate"
    if scenario.receiver.lower().endswith(".toml"):
        yield f"{Path(scenario.receiver).name} receiver"
    elif not scenario.is_default("receiver"):
        yield f"{scenario.receiver} receiver"
    if scenario.estimator in _ESTIMATORS:
        yield _ESTIMATORS[scenario.estimator]
    if not scenario.is_default("antennas") and not scenario.awaits_antennas:
        yield f"{scenario.antennas} antennas"


def _waveform(scenario: ScenarioSettings) -> Iterator[str]:
    if scenario.ofdm:
        yield f"OFDM at {scenario.ofdm.spacing_hz / 1e3:g} kHz"
    if scenario.channel.taps > 1:
        yield f"{scenario.channel.taps} taps"


def _carrier(scenario: ScenarioSettings) -> Iterator[str]:
    ofdm = scenario.ofdm
    if ofdm and ofdm.fft == "fixed":
        yield "fixed-point FFT"
    if ofdm and ofdm.carrier_occupancy:
        yield f"carrier {100 * ofdm.carrier_occupancy:.4g}% occupied"


def scheme_name(scenario: ScenarioSettings) -> str:
    """Name the scheme of a scenario that has `mcs`."""
    table = "" if scenario.is_default("mcs_table") else f" of table {scenario.mcs_table}"
    return f"MCS {scenario.mcs}{table}"


def block_errors_text(coverage: float) -> str:
    return f"{100 * (1 - coverage):g}% block errors"


def _target(scenario: ScenarioSettings) -> Iterator[str]:
    scheme = scenario.scheme
    if scheme:
        yield scheme_name(scenario)
    if scheme and scenario.coverage and scenario.target_rate == scheme.target_rate:
        yield block_errors_text(scenario.coverage)
    elif scenario.coverage:
        yield f"rate {scenario.target_rate:g} for {100 * scenario.coverage:g}% of UEs"
    elif scenario.target_rate:
        yield f"rate {scenario.target_rate:g}"
    elif not scenario.is_default("target_ber"):
        yield f"{100 * scenario.target_ber:g}% BER"


def _motion(scenario: ScenarioSettings) -> Iterator[str]:
    if scenario.channel.speed_kmh:
        yield f"{scenario.channel.speed_kmh:g} km/h"
    if scenario.pilot_interval_s:
        yield f"pilots every {1e6 * scenario.pilot_interval_s:g} µs"
    if scenario.tracking in _TRACKING:
        yield _TRACKING[scenario.tracking]


def _impairments(impairments: Impairments) -> Iterator[str]:
    if impairments.interferers:
        yield f"{_counted(impairments.interferers, 'interferer')} at {impairments.interferer_db:+g} dB"
    if impairments.blocker_db is not None:
        yield f"blocker at {impairments.blocker_db:+g} dB"
    if impairments.gain_error_db:
        yield f"gain error {impairments.gain_error_db:+g} dB"
    if impairments.lost_bits:
        yield _counted(impairments.lost_bits, "lost bit")


def _estimation(scenario: ScenarioSettings) -> Iterator[str]:
    is_quantized = scenario.pilots == "quantized"
    if scenario.pilot_symbols:
        yield _counted(scenario.pilot_symbols, "quantized pilot" if is_quantized else "pilot")
    elif is_quantized:
        yield "quantized pilots"
    if not scenario.is_default("covariance_samples"):
        yield f"covariance from {_counted(scenario.covariance_samples, 'sample')}"


def _site(scenario: ScenarioSettings) -> Iterator[str]:
    channel = scenario.channel
    if has_geometry(channel):  # other channels keep an inherited geometry, but do not follow it
        if not channel.is_default("carrier_ghz"):
            yield f"{channel.carrier_ghz:g} GHz"
        if channel.array_rows > 1:
            yield f"{channel.array_rows} × {scenario.antennas // channel.array_rows} panel"
        if not all(channel.is_default(name) for name in GEOMETRY if name != "carrier_ghz"):
            yield "own geometry"
    elif channel.speed_kmh:  # the Doppler shift follows the carrier
        yield f"{channel.carrier_ghz:g} GHz"
    if scenario.power_control_ratio == math.inf:
        yield "no power control"
    elif not scenario.is_default("power_control_ratio"):
        yield f"UE gains within {scenario.power_control_ratio:g}:1"


def _power(scenario: ScenarioSettings) -> Iterator[str]:
    model = _built_in_power_model(scenario)
    if model is None:
        yield "own power model"
    elif model == "todays_adcs":
        yield "today's ADCs"
    elif model != "paper":
        yield f"{1000 * scenario.power.rf_chain_w:g} mW RF chains"
    if scenario.preprocessing_samples:
        yield "with preprocessing"
    if scenario.power.fft_memory_bit_energy_j:
        yield f"FFT memory at {1e12 * scenario.power.fft_memory_bit_energy_j:g} pJ a bit"


def _built_in_power_model(scenario: ScenarioSettings) -> str | None:
    """Return the name of the model that has the scenario's numbers, but for the preprocessing's and a carrier's."""
    free = {"coherence_samples", "mac_energy_j"}
    if scenario.ofdm:
        free.update(("sampling_rate_hz", "fft_memory_bit_energy_j"))
    numbers = scenario.power.model_dump(exclude=free)
    for name in shipped("models/power"):
        if PowerSettings.model_validate(name).model_dump(exclude=free) == numbers:
            return name
    return None


def _counted(number: float, noun: str) -> str:
    digits = str(number) if isinstance(number, int) else f"{number:g}"
    return f"{digits} {noun}" if number == 1 else f"{digits} {noun}s"
