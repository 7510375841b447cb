"""A scenario in plain words: what differs from the paper's system. The settings' table has all the numbers."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dse.scenario.toml_files import shipped

if TYPE_CHECKING:
    from dse.scenario.settings import Scenario

_LONGEST_TITLE = 110
_CHANNELS = {"mmmagic_umi_los": "mmMAGIC UMi LoS", "mmmagic_umi_nlos": "mmMAGIC UMi non-LoS", "rayleigh": "Rayleigh"}
_ESTIMATORS = {"ls": "least-squares estimator", "perfect": "perfect channel knowledge"}
_POWER_MODELS = {"paper": "", "todays_adcs": "today's ADCs"}
_NAMED_CHANNEL_SETTINGS = {"model", "file", "variable", "axes", "user_order", "carrier_ghz", "array_rows", "taps"}


def short_line(phrases: Sequence[str]) -> str:
    """Join the phrases that fit in a line, and count the others."""
    kept = list(phrases)
    while len(kept) > 2 and len(", ".join(kept)) > _LONGEST_TITLE:
        kept.pop()
    return ", ".join(kept) + f" and {len(phrases) - len(kept)} more" * (len(kept) < len(phrases))


def phrases(scenario: "Scenario", environment: str = "") -> list[str]:
    """Return the channel, the modulation, and then each difference, the weightiest first."""
    source = Path(scenario.channel.file or scenario.channel.model).name
    words = [*_receiver(scenario), environment and f"{environment} environment", *_link(scenario), *_site(scenario)]
    return [_CHANNELS.get(source, source), scenario.modulation.replace("qam", "-qam").upper(), *filter(None, words)]


def _receiver(scenario: "Scenario") -> Iterator[str]:
    name = Path(scenario.receiver).name if scenario.receiver.lower().endswith(".toml") else scenario.receiver
    yield "analytic estimate" * (scenario.evaluator == "analytic")
    yield f"{name} receiver" * (name != "paper")
    yield _ESTIMATORS.get(scenario.estimator, "")
    yield f"{scenario.antennas} antennas" * (scenario.antennas != 256)


def _link(scenario: "Scenario") -> Iterator[str]:
    flaws = scenario.impairments
    pilots = scenario.pilot_symbols
    quantized = "quantized " * (scenario.pilots == "quantized")
    served = f" for {100 * scenario.coverage:g}% of UEs" if scenario.coverage else ""
    yield f"OFDM at {scenario.ofdm.spacing_hz / 1e3:g} kHz" if scenario.ofdm else ""
    yield f"{scenario.channel.taps} taps" * (scenario.channel.taps > 1)
    yield f"rate {scenario.target_rate:g}{served}" if scenario.target_rate else ""
    yield f"{100 * scenario.target_ber:g}% BER" * (scenario.target_ber != 0.01)
    yield f"{_counted(flaws.interferers, 'interferer')} at {flaws.interferer_db:+g} dB" * bool(flaws.interferers)
    yield "" if flaws.blocker_db is None else f"blocker at {flaws.blocker_db:+g} dB"
    yield f"gain error {flaws.gain_error_db:+g} dB" * bool(flaws.gain_error_db)
    yield _counted(flaws.lost_bits, "lost bit") * bool(flaws.lost_bits)
    yield _counted(pilots, f"{quantized}pilot") if pilots else quantized and "quantized pilots"
    if scenario.covariance_samples != 4096:
        yield f"covariance from {_counted(scenario.covariance_samples, 'sample')}"


def _site(scenario: "Scenario") -> Iterator[str]:
    channel = scenario.channel
    ratio = scenario.power_control_ratio
    power = scenario.power
    yield f"{channel.carrier_ghz:g} GHz" * (channel.carrier_ghz != 60)
    yield f"{channel.array_rows} × {scenario.antennas // channel.array_rows} panel" * (channel.array_rows > 1)
    yield "own geometry" * bool(channel.model_dump(exclude=_NAMED_CHANNEL_SETTINGS, exclude_defaults=True))
    yield "no power control" if ratio == float("inf") else f"UE gains within {ratio:g}:1" * (ratio != 4)
    numbers = {"coherence_samples", "mac_energy_j", *["sampling_rate_hz"] * bool(scenario.ofdm)}
    models = {name: type(power).model_validate(name).model_dump(exclude=numbers) for name in shipped("models/power")}
    model = next((name for name, values in models.items() if values == power.model_dump(exclude=numbers)), None)
    yield "own power model" if model is None else _POWER_MODELS.get(model, f"{1000 * power.rf_chain_w:g} mW RF chains")
    yield "with preprocessing" * bool(power.coherence_samples)


def _counted(number: float, noun: str) -> str:
    return f"{number:.12g} {noun}" + "s" * (number != 1)
