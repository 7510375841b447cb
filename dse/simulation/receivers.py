"""The `Uplink` that a scenario means by a design."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import nn

from dse.nn import ADC, BEACHES, FLMMSE, LSEstimator, TunedEqualizer, Uplink
from dse.nn.tuned import coordinate_descent
from dse.receivers.design import Design
from dse.scenario import Scenario
from dse.scenario.tuning import Tuning
from dse.simulation.kernels.descent import fast_descent

UplinkFactory = Callable[[Design], Uplink]
_Entry = TypeVar("_Entry")


def by_bits(table: Sequence[_Entry], bits: float) -> _Entry:
    return table[int(min(bits, len(table))) - 1]


class Receivers:
    """Builds the paper's receiver, or the tuned one. Designs share the modules that they have in common."""

    def __init__(self, scenario: Scenario, tuning: Tuning | None, device: torch.device) -> None:
        self.pilots = scenario.pilots
        self.tuning = tuning
        self.estimator = {"beaches": BEACHES(), "ls": LSEstimator(), "perfect": None}[scenario.estimator]
        self.descent = fast_descent if device.type == "cpu" else coordinate_descent
        self._adcs: dict[float, ADC] = {}
        self._unit_steps: dict[float, float] = {}
        self._equalizers: dict[tuple[float, float], nn.Module] = {}

    def adc(self, q: float) -> ADC:
        if q not in self._adcs:
            self._adcs.setdefault(q, ADC(q, loading=by_bits(self.tuning.loading, q) if self.tuning else 1.0))
        return self._adcs[q]

    def unit_step(self, q: float) -> float:
        """Return the ADC's step at unit variance."""
        if q not in self._unit_steps:
            self._unit_steps[q] = float(self.adc(q).step(torch.ones(())))
        return self._unit_steps[q]

    def equalizer(self, q: float, k: float) -> nn.Module:
        key = (q if self.tuning else 0, k)
        if key not in self._equalizers:
            self._equalizers.setdefault(key, self._tuned(self.tuning, q, k) if self.tuning else FLMMSE(k))
        return self._equalizers[key]

    def _tuned(self, tuning: Tuning, q: float, k: float) -> TunedEqualizer:
        return TunedEqualizer(
            k,
            clipping=by_bits(tuning.clipping, k),
            distortion=by_bits(tuning.distortion, q),
            gain=by_bits(tuning.gain, q),
            sweeps=tuning.sweeps,
            descent=self.descent,
        )

    def __call__(self, design: Design) -> Uplink:
        return Uplink(
            antennas=design.antennas,
            adc=self.adc(design.q),
            estimator=self.estimator or "perfect",
            equalizer=self.equalizer(design.q, design.k),
            pilots=self.pilots,
        )
