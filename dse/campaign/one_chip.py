"""Whether several runs describe one chip, so that a design stands for the same hardware in each."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dse.campaign.priced_run import PricedRun
from dse.errors import InputError
from dse.receivers.design import Design
from dse.scenario.nested import flat_settings

_Settings = Mapping[str, Any]


def check_one_chip(runs: Sequence[PricedRun]) -> None:
    """Refuse runs that are plainly of different chips, or that price a design differently."""
    first, *others = runs
    for other in others:
        _require_same("arrays", _array, first, other)
        _require_same("receivers", _receiver_name, first, other)
        _require_same("FFTs", _fft, first, other)
        _require_same("knobs", _knob_names, first, other)
        # A receiver with an estimator of its own has the same modules whatever the scenario's is.
        if _estimator(first) != _estimator(other) and first.modules_digest != other.modules_digest:
            _require_same("estimators", _estimator, first, other)
        _require_same("power models", _power_model, first, other, " Give them one, with --power-model or --set.")


def chip_notes(runs: Sequence[PricedRun]) -> list[str]:
    """Name the differences in hardware that one chip can cover, if it is built for them."""
    first, *others = runs
    notes = []
    for other in others:
        notes += _module_notes(first, other)
        notes += _radio_notes(first, other)
    return notes


def _require_same(
    aspect: str, settings_of: Callable[[PricedRun], _Settings], first: PricedRun, other: PricedRun, remedy: str = ""
) -> None:
    here = settings_of(first)
    there = settings_of(other)
    for key in {**here, **there}:
        if here.get(key) != there.get(key):
            raise InputError(
                f"one design cannot serve runs with different {aspect}: {key} is {here.get(key)} in {first.name} "
                f"and {there.get(key)} in {other.name}.{remedy}"
            )


def _array(run: PricedRun) -> _Settings:
    return {"antennas": run.scenario.antennas, "array_rows": run.scenario.channel.array_rows}


def _receiver_name(run: PricedRun) -> _Settings:
    return {"receiver": run.receiver.name}


def _fft(run: PricedRun) -> _Settings:
    ofdm = run.scenario.ofdm
    return {"ofdm.fft": "fixed" if ofdm and ofdm.fft == "fixed" else "exact"}


def _knob_names(run: PricedRun) -> _Settings:
    return {"the list": sorted(run.receiver.knobs.keys() - set(Design._fields))}


def _estimator(run: PricedRun) -> _Settings:
    return {"estimator": run.scenario.estimator}


def _power_model(run: PricedRun) -> _Settings:
    return flat_settings({"power": run.scenario.power.model_dump()})


def _module_notes(first: PricedRun, other: PricedRun) -> list[str]:
    """A name can stand for other code, other weights, or modules that follow the scenario."""
    name = first.receiver.name
    differs = f"Receiver '{name}' has other modules in {first.name} than in {other.name}, so the chip must hold both."
    if first.has_shipped_receiver and other.has_shipped_receiver:
        return [] if _shipped_variant(first) == _shipped_variant(other) else [differs]
    if first.modules_digest == other.modules_digest:
        return []
    if _digested_cases(first) == _digested_cases(other):
        return [differs]
    return [
        f"Receiver '{name}' may have other modules in {first.name} than in {other.name}: only runs of the same "
        "loads and designs can show that they are the same."
    ]


def _shipped_variant(run: PricedRun) -> tuple[str, ...]:
    """The tuned receiver has its own numbers for each channel model and modulation."""
    scenario = run.scenario
    if scenario.receiver == "tuned":
        return (scenario.receiver, scenario.channel.model, scenario.modulation)
    return (scenario.receiver,)


def _digested_cases(run: PricedRun) -> _Settings:
    """Return the loads and designs that the run's digest of modules covers."""
    return {"users": run.manifest.settings["users"], "space": run.scenario.space, "knobs": run.receiver.knobs}


def _radio_notes(first: PricedRun, other: PricedRun) -> list[str]:
    here = _radio(first)
    there = _radio(other)
    return [
        f"{key} is {here[key]:g} in {first.name} and {there[key]:g} in {other.name}, so the hardware must cover both."
        for key in here
        if key in there and here[key] != there[key]
    ]


def _radio(run: PricedRun) -> Mapping[str, float]:
    """Return the settings that size the antennas, the RF chains and the FFT, as far as the run has them."""
    channel = run.scenario.channel
    settings = {}
    if not channel.file and channel.model != "rayleigh":
        settings["channel.carrier_ghz"] = channel.carrier_ghz
        settings["channel.spacing_wavelengths"] = channel.spacing_wavelengths
    if run.scenario.ofdm:
        settings["ofdm.spacing_hz"] = run.scenario.ofdm.spacing_hz
    return settings
