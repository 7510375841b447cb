"""The receivers that a scenario can name. They are built as any user's is."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import ADC, FLMMSE, Beamspace, Combiner, DelayDenoiser, Eigenbeams, PooledEqualizer, TunedEqualizer
from dse.nn.pool import WIDTHS
from dse.receivers.domains import Range
from dse.receivers.receiver import STAGES, Function, Receiver, parameters, with_waveform
from dse.receivers.weights import load_estimator
from dse.scenario import Scenario
from dse.scenario.tuning import TuningFile, load_tuning, tuning_path

SUBBAND = 192  # subcarriers that the `delay` receiver estimates together: 16 of NR's resource blocks
_log = logging.getLogger(__name__)


def _flmmse(k: float | Tensor, scenario: Scenario) -> FLMMSE:
    if isinstance(k, Tensor) and k.dim():  # the interferers' rows need a width too, though they are dropped
        k = torch.cat([k, k[-1:].expand(scenario.impairments.interferers)])
    return FLMMSE(k)


def _delay_denoiser(group: int) -> DelayDenoiser:
    return DelayDenoiser(width=max(1, SUBBAND // group))


def _combiner(combiner: str, ports: int, combiner_bits: int, antennas: int) -> Combiner | None:
    """B′ antennas have at most B′ ports."""
    if combiner == "eigenbeams":
        return Eigenbeams(min(ports, antennas), combiner_bits)
    if combiner == "beamspace":
        return Beamspace(min(ports, antennas))
    return None


PAPER = Receiver("paper", estimator=lambda scenario: scenario.estimator, equalizer=_flmmse, adc=lambda q: ADC(q))
DELAY = replace(PAPER, name="delay", estimator=_delay_denoiser)
PORTS = replace(
    DELAY,
    name="ports",
    knobs={
        "combiner": ["none", "eigenbeams", "beamspace"],
        "ports": [1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32],
        "combiner_bits": [2, 3, 4],
    },
    digital=_combiner,
)
POOLED = replace(
    PAPER,
    name="pooled",
    knobs={"k": Range(WIDTHS[0], WIDTHS[-1], step=0.25)},
    equalizer=lambda k, users, scenario: PooledEqualizer(k, users, 2**scenario.bits_per_symbol),
)


def tuned_receiver(numbers: TuningFile, estimator: nn.Module | None = None, *, pooled: bool = False) -> Receiver:
    """With an `estimator` it is the learned receiver."""

    def adc(q: float, users: int) -> ADC:
        return ADC(q, loading=_by_bits(numbers.for_load(users).loading, q))

    def equalizer(q: float, k: float, users: int, scenario: Scenario) -> TunedEqualizer | PooledEqualizer:
        tuning = numbers.for_load(users)
        estimate_has_gain = estimator is not None and scenario.pilots == "quantized"  # the ADC's
        rules: dict[str, Any] = {
            "distortion": _by_bits(tuning.distortion, q),
            "gain": 1.0 if estimate_has_gain else _by_bits(tuning.gain, q),
            "sweeps": tuning.sweeps,
        }
        if not pooled:
            return TunedEqualizer(k, clipping=_by_bits(tuning.clipping, k), **rules)
        clipping = [_by_bits(tuning.clipping, width) for width in WIDTHS]
        return PooledEqualizer(k, users, 2**scenario.bits_per_symbol, clipping=clipping, **rules)

    name = "tuned" if estimator is None else "learned"
    if pooled:
        name += "-pooled"
    tuned = replace(POOLED if pooled else PAPER, name=name, adc=adc, equalizer=equalizer)
    return tuned if estimator is None else replace(tuned, estimator=lambda: estimator)


def _named_by(scenario: Scenario) -> Receiver:
    for receiver in (PAPER, POOLED):
        if scenario.receiver == receiver.name:
            return receiver
    for receiver in (DELAY, PORTS):
        if scenario.receiver == receiver.name:
            _check_estimates_across_subcarriers(scenario)
            return receiver
    numbers = load_tuning(scenario)
    estimator = None if numbers.format_version == 1 else load_estimator(tuning_path(scenario).parent)
    return tuned_receiver(numbers, estimator, pooled=scenario.receiver == "learned-pooled")


def _check_estimates_across_subcarriers(scenario: Scenario) -> None:
    if not scenario.ofdm:
        raise InputError(
            f"receiver '{scenario.receiver}' estimates across subcarriers, and scenario '{scenario.name}' has none. "
            "Choose one with OFDM, such as fr2_nlos."
        )
    if scenario.estimator != "beaches":
        raise InputError(
            f"receiver '{scenario.receiver}' has its own estimator, so estimator = '{scenario.estimator}' would have "
            "no effect. Leave out one of the two."
        )


def _by_bits(table: Sequence[float], bits: float) -> float:
    return table[int(min(bits, len(table))) - 1]


def receiver_of(scenario: Scenario, given: Receiver | None = None) -> Receiver:
    """Return the scenario's receiver, or the given one with the scenario's parts wherever it has none."""
    base = _named_by(scenario)
    if given is None:
        return with_waveform(base, scenario.knobs)
    if not isinstance(given, Receiver):
        raise InputError(
            f"receiver must be a dse.Receiver, not {given!r}. A built-in one is a setting of the scenario, "
            "such as load_scenario(..., receiver='tuned')."
        )
    taken = _parts_to_take(given, base)
    if base.name != PAPER.name and not taken:
        _log.warning("Receiver '%s' defines all its parts, so the scenario's '%s' is not used.", given.name, base.name)
    elif "k" in base.knobs and "equalizer" not in taken:
        _log.warning("Receiver '%s' replaces the equalizer, so the scenario's pool of bits is not used.", given.name)
    elif base.digital and "digital" not in taken:
        _log.warning("Receiver '%s' has its own digital stages, so the scenario's combiner is not used.", given.name)
    _check_vectors(given, base, taken)
    named = {name for function in taken.values() for name in parameters(function, base.knobs)}
    knobs = {name: domain for name, domain in base.knobs.items() if name in named}  # as a pool's k in quarters
    knobs |= given.knobs
    changes: dict[str, Any] = {"knobs": knobs, **taken}
    return with_waveform(replace(given, **changes), scenario.knobs)


def _parts_to_take(given: Receiver, base: Receiver) -> dict[str, Function]:
    if given.uplink:
        return {}
    parts = [part for part in (*given.parts, *STAGES) if getattr(base, part)]
    return {part: getattr(base, part) for part in parts if not getattr(given, part)}


def _check_vectors(given: Receiver, base: Receiver, taken: Mapping[str, Function]) -> None:
    """Of the built-in parts, only the paper's take a width for each antenna or UE."""
    for part, function in taken.items():
        if function == getattr(PAPER, part):
            continue
        for name in parameters(function, base.knobs):
            domain = given.knobs.get(name)
            if isinstance(domain, Range) and domain.size:
                raise InputError(
                    f"receiver '{given.name}' makes {name} a vector, but the {part} of '{base.name}' takes one {name} "
                    f"for all. Give it its own {part}, or let the scenario's receiver be 'paper'."
                )


def stored_receiver(tunings: Mapping[str, Any] | None, scenario: Scenario) -> Receiver:
    """Return the receiver of a run of format 1, which holds the tuned receiver's numbers by load if it used them."""
    if tunings is None:
        return PAPER
    numbers = {"format_version": 1, "modulation": scenario.modulation, "users": tunings}
    return tuned_receiver(TuningFile.checked(numbers, "the run's manifest"))
