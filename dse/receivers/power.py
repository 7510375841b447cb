"""The power of designs: the scenario's model, with the parts that a receiver defines."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dse.errors import InputError
from dse.nn import ADCPower, EqualizerPower, OFDMPower, PowerModel
from dse.receivers.design import Design
from dse.receivers.domains import NO_KNOBS, Vector
from dse.receivers.results import Result
from dse.scenario.fields import as_range
from dse.scenario.ofdm import KNOBS, OFDMSettings
from dse.scenario.power import PowerSettings

PREPROCESSING = "preprocessing"  # the part that `coherence_samples` adds


class DesignPower(NamedTuple):
    """In watts. `parts_w` are those beside the ADCs and the equalizer."""

    total_w: float
    adc_w: float
    equalizer_w: float
    parts_w: dict[str, float]


PowerOf = Callable[[Design, int], DesignPower]  # of a design at a load


class _TabulatedADCPower(ADCPower):
    """One converter's watts by q."""

    def __init__(self, watts: Mapping[int, float], sampling_rate_hz: float) -> None:
        super().__init__(figure_of_merit_j=math.nan, sampling_rate_hz=sampling_rate_hz)
        self._watts: dict[float, float] = dict([*watts.items(), (math.inf, math.inf)])

    def forward(self, q: Any, antennas: Any) -> Any:
        if q not in self._watts:
            known = ", ".join(map(str, sorted(self._watts)[:-1]))
            raise InputError(f"power.adc_watts has no q = {q}, only {known}. Add it, or set --q.")
        return 2 * antennas * self._watts[q]


class _TabulatedEqualizerPower(EqualizerPower):
    """Watts by (q, k), in proportion to B′·U and, but for their static share, to the rate."""

    def __init__(self, settings: PowerSettings) -> None:
        super().__init__(slope_w=math.nan, offset_w=math.nan, sampling_rate_hz=settings.sampling_rate_hz)
        assert settings.equalizer_watts and settings.equalizer_antennas and settings.equalizer_users
        self._table = {(q, k): watts for q, row in settings.equalizer_watts.items() for k, watts in row.items()}
        self._size = settings.equalizer_antennas * settings.equalizer_users
        self._static = settings.equalizer_static_share
        self._dynamic = (1 - self._static) * settings.sampling_rate_hz / (settings.equalizer_rate_hz or math.nan)

    def share_when_busy(self, time: float) -> float:
        """Return the share of its power that it draws if it works for that share of the time."""
        return (self._static + self._dynamic * time) / (self._static + self._dynamic)

    def _watts(self, q: Any, k: Any, antennas: Any, users: int) -> Any:
        factor = antennas * users / self._size * (self._static + self._dynamic)
        if not (isinstance(q, Tensor) or isinstance(k, Tensor)):
            return factor * self._entry(q, k)
        like = q if isinstance(q, Tensor) else k
        q, k = torch.broadcast_tensors(*(torch.as_tensor(bits, device=like.device) * 1.0 for bits in (q, k)))
        pairs = zip(q.flatten().tolist(), k.flatten().tolist(), strict=True)
        found = [(self._entry(*pair), self._slope(*pair, 1, 0), self._slope(*pair, 0, 1)) for pair in pairs]
        watts, by_q, by_k = q.new_tensor(found).view(*q.shape, 3).unbind(-1)
        return factor * (watts + by_q * (q - q.detach()) + by_k * (k - k.detach()))

    def _entry(self, q: float, k: float) -> float:
        """A fraction of a bit is a mix of the two whole widths beside it, as in a pool."""
        if math.inf in (q, k):
            return math.inf
        mix = [(one, other) for one in {math.floor(q), math.ceil(q)} for other in {math.floor(k), math.ceil(k)}]
        for pair in set(mix) - self._table.keys():
            qs, ks = (as_range(tuple(sorted(set(bits)))) for bits in zip(*self._table, strict=True))
            raise InputError(
                f"the equalizer's power table has no entry for q = {pair[0]}, k = {pair[1]}, and is not extrapolated. "
                f"It covers q = {qs} and k = {ks}; with OFDM, its q is fft_bits. Add the entry, or narrow the designs."
            )
        return sum((1 - abs(q - one)) * (1 - abs(k - other)) * self._table[one, other] for one, other in mix)

    def _slope(self, q: float, k: float, dq: int, dk: int) -> float:
        """For gradients: the difference between the neighbours that the table has."""
        line = [pair for step in (-1, 0, 1) if (pair := (round(q) + step * dq, round(k) + step * dk)) in self._table]
        return (self._table[line[-1]] - self._table[line[0]]) / max(1, len(line) - 1)


class PowerCalculator:
    """A scenario's power model."""

    def __init__(self, settings: PowerSettings, ofdm: OFDMSettings | None = None) -> None:
        rate = settings.sampling_rate_hz
        self._ofdm = ofdm and OFDMPower(
            sampling_rate_hz=rate,
            spacing_hz=ofdm.spacing_hz,
            used=ofdm.used,
            mac_energy_j=settings.mac_energy_j,
            guard_bits=settings.fft_guard_bits,
            bit_energy_j=settings.memory_bit_energy_j,
        )
        table = _TabulatedEqualizerPower(settings) if settings.equalizer_watts else None
        slope_w = settings.equalizer_slope_w or 0.0
        offset_w = settings.equalizer_offset_w or 0.0
        used = ofdm.used if ofdm else 1.0
        self._busy = table.share_when_busy(used) if table else used
        self.model = PowerModel(
            _TabulatedADCPower(settings.adc_watts, rate)
            if settings.adc_watts
            else ADCPower(figure_of_merit_j=settings.adc_figure_of_merit_j or 0.0, sampling_rate_hz=rate),
            table or EqualizerPower(slope_w=slope_w, offset_w=offset_w, sampling_rate_hz=rate),
            rf_chain_w=settings.rf_chain_w,
            overhead_w=settings.overhead_w,
        )

    def __call__(self, design: Design, users: int, receiver_w: Mapping[str, float] = NO_KNOBS) -> DesignPower:
        """`receiver_w` are the parts that a receiver defines. "adc" and "equalizer" replace the model's."""
        for name, bits in (("q", design.q), ("k", design.k)):
            if isinstance(bits, Vector):  # each antenna or UE draws its share at its own width
                shares = [count / len(bits) for count in Counter(bits).values()]
                return _mixed(
                    [self(design._replace(**{name: one}), users, receiver_w) for one in Counter(bits)], shares
                )
        q, k, antennas = design
        parts = dict(receiver_w)
        model = self.model
        adc = parts.pop("adc") if "adc" in parts else float(model.adc.forward(q, antennas))
        word_bits = q
        if self._ofdm:
            word_bits, group = map(design._asdict().__getitem__, KNOBS)
            fft = self._ofdm.fft(q, word_bits, antennas)
            memory = self._ofdm.memory(k, antennas, users, group)
            parts = {"fft": float(fft), "memory": math.inf if k == math.inf else float(memory)} | parts
        if "equalizer" in parts:
            equalizer = parts.pop("equalizer")
        elif math.inf in (word_bits, k):
            equalizer = math.inf
        else:
            equalizer = self._busy * float(model.equalizer.forward(word_bits, k, antennas, users))
        total = adc + equalizer + model.radio(antennas) + sum(parts.values())
        return DesignPower(float(total), float(adc), float(equalizer), parts)


def _mixed(powers: Sequence[DesignPower], shares: Sequence[float]) -> DesignPower:
    def mean(watts: Iterable[float]) -> float:
        return sum(share * value for share, value in zip(shares, watts, strict=True))

    total, adc, equalizer, parts = zip(*powers, strict=True)
    return DesignPower(
        mean(total), mean(adc), mean(equalizer), {name: mean(p[name] for p in parts) for name in parts[0]}
    )


def own_parts_w(row: Result, names: tuple[str, ...]) -> dict[str, float]:
    """Return the watts of the named parts as the row has them."""
    stored = {"adc": row.adc_power_w, "equalizer": row.eq_power_w, **row.power_parts_w}
    return {name: stored[name] for name in names}


def with_power(row: Result, power: DesignPower) -> Result:
    return dataclasses.replace(
        row, power_w=power.total_w, adc_power_w=power.adc_w, eq_power_w=power.equalizer_w, power_parts_w=power.parts_w
    )
