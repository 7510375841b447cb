"""The power of designs: the scenario's model, with the parts that a receiver defines."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from dse.nn import ADCPower, EqualizerPower, OFDMPower, PowerModel
from dse.nn.beamspace import Operations
from dse.receivers.design import Design
from dse.receivers.domains import NO_KNOBS, Vector, elements_of
from dse.receivers.fft_word import fixed_word, with_word
from dse.receivers.power_tables import TabulatedADCPower, TabulatedEqualizerPower
from dse.receivers.results import Result
from dse.scenario.carrier import OFDMSettings
from dse.scenario.ofdm import FFT_WORD
from dse.scenario.power import PowerSettings

PREPROCESSING = "preprocessing"  # the part that `coherence_samples` adds
COMBINER = "combiner"
_ADDITION_MACS = 0.15  # an addition's energy, in multiply-accumulates
_TRANSFORM_GUARD_BITS = 3


class DesignPower(NamedTuple):
    """In watts. `parts_w` are those beside the ADCs and the equalizer. The total also has the RF and the overhead."""

    total_w: float
    adc_w: float
    equalizer_w: float
    parts_w: dict[str, float]


class Ports(NamedTuple):
    """Without a combiner, both are B′."""

    converted: int  # that have an RF chain and a pair of ADCs
    last: int  # that reach the FFT and the equalizer


PowerOf = Callable[[Design, int], DesignPower]  # of a design at a load


class PowerCalculator:
    """A scenario's power model."""

    def __init__(self, settings: PowerSettings, ofdm: OFDMSettings | None = None) -> None:
        self._mac_w = settings.mac_energy_j * settings.sampling_rate_hz  # of one with 8 bits for each sample
        self._ofdm = _ofdm_model(settings, ofdm) if ofdm else None
        self._has_fixed_fft = ofdm is not None and ofdm.fft == "fixed"
        equalizer = _equalizer_model(settings)
        self.model = PowerModel(
            _adc_model(settings), equalizer, rf_chain_w=settings.rf_chain_w, overhead_w=settings.overhead_w
        )
        self._busy = ofdm.occupancy if ofdm else 1.0  # the equalizer has no work on unused bins
        if isinstance(equalizer, TabulatedEqualizerPower):
            self._busy = equalizer.share_when_busy(self._busy)

    def __call__(
        self, design: Design, users: int, receiver_w: Mapping[str, float] = NO_KNOBS, ports: Ports | None = None
    ) -> DesignPower:
        """`receiver_w` are the parts that a receiver defines. "adc" and "equalizer" replace the model's."""
        ports = ports or Ports(design.antennas, design.antennas)
        if self._ofdm and self._has_fixed_fft:  # one word for all antennas, even if each has its own q
            design = with_word(design, fixed_word(design, self._ofdm.guard_bits))
        for name, bits in (("q", design.q), ("k", design.k)):
            if isinstance(bits, Vector):  # each antenna or UE draws its share at its own width
                counts = Counter(bits)
                powers = [self(design._replace(**{name: width}), users, receiver_w, ports) for width in counts]
                return _mixed(powers, [count / len(bits) for count in counts.values()])
        parts = self._ofdm_parts(design, users, ports.last) | dict(receiver_w)
        adc_w = parts.pop("adc") if "adc" in parts else float(self.model.adc.forward(design.q, ports.converted))
        equalizer_w = parts.pop("equalizer") if "equalizer" in parts else self._equalizer_w(design, users, ports.last)
        total_w = adc_w + equalizer_w + self.model.radio(ports.converted) + sum(parts.values())
        return DesignPower(float(total_w), adc_w, equalizer_w, parts)

    def matrix_product_w(self, sample_bits: float | Vector, matrix_bits: float, inputs: int, outputs: int) -> float:
        """Return the equalizer's formula, for a matrix that works on every sample."""
        widths = elements_of(sample_bits)
        if math.inf in (*widths, matrix_bits):
            return math.inf
        watts = [float(self.model.equalizer.forward(width, matrix_bits, inputs, outputs)) for width in widths]
        return sum(watts) / len(watts)

    def transform_w(self, sample_bits: float | Vector, operations: Operations) -> float:
        """Return the watts of a fixed transform of every sample. It mixes its inputs, so the widest sets its words."""
        word = max(elements_of(sample_bits)) + _TRANSFORM_GUARD_BITS
        if word == math.inf:
            return math.inf
        macs = operations.multiplications + _ADDITION_MACS * operations.additions
        return macs * self._mac_w * (word / 8) ** 2

    def _equalizer_w(self, design: Design, users: int, ports: int) -> float:
        sample_bits = design.value_of("fft_bits") if self._ofdm else design.q
        return self._busy * self.matrix_product_w(sample_bits, design.k, ports, users)

    def _ofdm_parts(self, design: Design, users: int, ports: int) -> dict[str, float]:
        if not self._ofdm:
            return {}
        word = design.value_of(FFT_WORD) if self._has_fixed_fft else None
        fft_w = self._ofdm.fft(design.q, design.value_of("fft_bits"), ports, word)
        memory_w = math.inf
        if design.k != math.inf:
            memory_w = float(self._ofdm.memory(design.k, ports, users, design.value_of("group")))
        return {"fft": float(fft_w), "memory": memory_w}


def _adc_model(settings: PowerSettings) -> ADCPower:
    rate = settings.sampling_rate_hz
    if settings.adc_watts:
        return TabulatedADCPower(settings.adc_watts, rate)
    return ADCPower(figure_of_merit_j=settings.adc_figure_of_merit_j or 0.0, sampling_rate_hz=rate)


def _equalizer_model(settings: PowerSettings) -> EqualizerPower:
    if settings.equalizer_watts:
        return TabulatedEqualizerPower(settings)
    return EqualizerPower(
        slope_w=settings.equalizer_slope_w or 0.0,
        offset_w=settings.equalizer_offset_w or 0.0,
        sampling_rate_hz=settings.sampling_rate_hz,
    )


def _ofdm_model(settings: PowerSettings, ofdm: OFDMSettings) -> OFDMPower:
    return OFDMPower(
        sampling_rate_hz=settings.sampling_rate_hz,
        spacing_hz=ofdm.spacing_hz,
        used=ofdm.occupancy,
        mac_energy_j=settings.mac_energy_j,
        guard_bits=settings.fft_guard_bits,
        bit_energy_j=settings.memory_bit_energy_j,
        fft_memory_bit_energy_j=settings.fft_memory_bit_energy_j,
    )


def _mixed(powers: Sequence[DesignPower], shares: Sequence[float]) -> DesignPower:
    def mean(watts: Iterable[float]) -> float:
        return sum(share * value for share, value in zip(shares, watts, strict=True))

    return DesignPower(
        total_w=mean(power.total_w for power in powers),
        adc_w=mean(power.adc_w for power in powers),
        equalizer_w=mean(power.equalizer_w for power in powers),
        parts_w={name: mean(power.parts_w[name] for power in powers) for name in powers[0].parts_w},
    )


def own_parts_w(row: Result, names: tuple[str, ...]) -> dict[str, float]:
    """Return the watts of the named parts as the row has them."""
    stored = {"adc": row.adc_power_w, "equalizer": row.eq_power_w, **row.power_parts_w}
    return {name: stored[name] for name in names}


def with_power(row: Result, power: DesignPower) -> Result:
    return dataclasses.replace(
        row, power_w=power.total_w, adc_power_w=power.adc_w, eq_power_w=power.equalizer_w, power_parts_w=power.parts_w
    )
