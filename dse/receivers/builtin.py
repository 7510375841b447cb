"""The receivers that a scenario can name. They are built as any user's is."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import nn

from dse.errors import InputError
from dse.nn import ADC, FLMMSE, TunedEqualizer
from dse.receivers.receiver import Receiver
from dse.receivers.weights import load_estimator
from dse.scenario import Scenario
from dse.scenario.tuning import TuningFile, load_tuning, tuning_path

_Entry = TypeVar("_Entry")
_log = logging.getLogger(__name__)

PAPER = Receiver(
    "paper", estimator=lambda scenario: scenario.estimator, equalizer=lambda k: FLMMSE(k), adc=lambda q: ADC(q)
)


def tuned_receiver(numbers: TuningFile) -> Receiver:
    def adc(q: float, users: int) -> ADC:
        return ADC(q, loading=_by_bits(numbers.for_load(users).loading, q))

    def equalizer(q: float, k: float, users: int) -> TunedEqualizer:
        tuning = numbers.for_load(users)
        return TunedEqualizer(
            k,
            clipping=_by_bits(tuning.clipping, k),
            distortion=_by_bits(tuning.distortion, q),
            gain=_by_bits(tuning.gain, q),
            sweeps=tuning.sweeps,
        )

    return replace(PAPER, name="tuned", adc=adc, equalizer=equalizer)


def learned_receiver(numbers: TuningFile, estimator: nn.Module) -> Receiver:
    tuned = tuned_receiver(numbers)

    def equalizer(q: float, k: float, users: int, scenario: Scenario) -> TunedEqualizer:
        assert tuned.equalizer
        module = tuned.equalizer(q, k, users)
        if scenario.pilots == "quantized":  # the estimate then has the ADC's gain already
            module.gain = 1.0
        return module

    return replace(tuned, name="learned", estimator=lambda: estimator, equalizer=equalizer)


def _named_by(scenario: Scenario) -> Receiver:
    if scenario.receiver == PAPER.name:
        return PAPER
    numbers = load_tuning(scenario)
    if numbers.format_version == 1:
        return tuned_receiver(numbers)
    return learned_receiver(numbers, load_estimator(tuning_path(scenario).parent))


def _by_bits(table: Sequence[_Entry], bits: float) -> _Entry:
    return table[int(min(bits, len(table))) - 1]


def receiver_of(scenario: Scenario, own: Receiver | None = None) -> Receiver:
    """Return the scenario's receiver, or `own` with the scenario's parts wherever it has none."""
    base = _named_by(scenario)
    if own is None:
        return base
    if not isinstance(own, Receiver):
        raise InputError(
            f"receiver must be a dse.Receiver, not {own!r}. A built-in one is a setting of the scenario, "
            "such as load_scenario(..., receiver='tuned')."
        )
    if base is not PAPER and (own.uplink or all(getattr(own, part) for part in own.parts)):
        _log.warning("Receiver '%s' has all its own parts, so the scenario's '%s' is not used.", own.name, base.name)
    return (
        own if own.uplink else replace(own, **{part: getattr(own, part) or getattr(base, part) for part in own.parts})
    )


def stored_receiver(tunings: Mapping[str, Any] | None, scenario: Scenario) -> Receiver:
    """Return the receiver of a run of format 1, which holds the tuned receiver's numbers by load if it used them."""
    if tunings is None:
        return PAPER
    numbers = {"format_version": 1, "modulation": scenario.modulation, "users": tunings}
    return tuned_receiver(TuningFile.checked(numbers, "the run's manifest"))
