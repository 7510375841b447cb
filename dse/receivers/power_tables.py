"""Power models that look their watts up in a user's table."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor

from dse.errors import InputError
from dse.nn import ADCPower, EqualizerPower
from dse.scenario.power import PowerSettings
from dse.scenario.ranges import as_range


class TabulatedADCPower(ADCPower):
    """One converter's watts by q."""

    def __init__(self, watts: Mapping[int, float], sampling_rate_hz: float) -> None:
        super().__init__(figure_of_merit_j=math.nan, sampling_rate_hz=sampling_rate_hz)
        self._watts = dict(watts)

    def forward(self, q: Any, antennas: Any) -> Any:
        if q == math.inf:
            return math.inf
        if q not in self._watts:
            known = ", ".join(str(bits) for bits in sorted(self._watts))
            raise InputError(f"power.adc_watts has no q = {q}, only {known}. Add it, or set --q.")
        return 2 * antennas * self._watts[q]


class TabulatedEqualizerPower(EqualizerPower):
    """Watts by (q, k), in proportion to B′·U and, but for their static share, to the rate."""

    def __init__(self, settings: PowerSettings) -> None:
        super().__init__(slope_w=math.nan, offset_w=math.nan, sampling_rate_hz=settings.sampling_rate_hz)
        assert settings.equalizer_watts and settings.equalizer_rate_hz
        assert settings.equalizer_antennas and settings.equalizer_users
        self._table = {(q, k): watts for q, row in settings.equalizer_watts.items() for k, watts in row.items()}
        self._size = settings.equalizer_antennas * settings.equalizer_users
        self._static = settings.equalizer_static_share
        self._dynamic = (1 - self._static) * settings.sampling_rate_hz / settings.equalizer_rate_hz

    def share_when_busy(self, time: float) -> float:
        """Return the share of its power that it draws if it works for that share of the time."""
        return (self._static + self._dynamic * time) / (self._static + self._dynamic)

    def _watts(self, q: Any, k: Any, antennas: Any, users: int) -> Any:
        factor = antennas * users / self._size * (self._static + self._dynamic)
        if isinstance(q, Tensor) or isinstance(k, Tensor):
            return factor * self._entries_with_gradients(q, k)
        return factor * self._entry(q, k)

    def _entries_with_gradients(self, q: Any, k: Any) -> Tensor:
        device = q.device if isinstance(q, Tensor) else k.device
        q, k = torch.broadcast_tensors(torch.as_tensor(q, device=device) * 1.0, torch.as_tensor(k, device=device) * 1.0)
        found = []
        for one_q, one_k in zip(q.flatten().tolist(), k.flatten().tolist(), strict=True):
            along_q = self._slope(one_q, one_k, dq=1, dk=0)
            along_k = self._slope(one_q, one_k, dq=0, dk=1)
            found.append((self._entry(one_q, one_k), along_q, along_k))
        watts, by_q, by_k = q.new_tensor(found).view(*q.shape, 3).unbind(-1)
        return watts + by_q * (q - q.detach()) + by_k * (k - k.detach())

    def _entry(self, q: float, k: float) -> float:
        """A fraction of a bit is a mix of the two whole widths beside it, as in a pool."""
        if math.inf in (q, k):
            return math.inf
        watts = 0.0
        for whole_q, whole_k in product({math.floor(q), math.ceil(q)}, {math.floor(k), math.ceil(k)}):
            if (whole_q, whole_k) not in self._table:
                raise InputError(self._missing(whole_q, whole_k))
            share = (1 - abs(q - whole_q)) * (1 - abs(k - whole_k))
            watts += share * self._table[whole_q, whole_k]
        return watts

    def _missing(self, q: int, k: int) -> str:
        known_q = as_range(tuple(sorted({q for q, _ in self._table})))
        known_k = as_range(tuple(sorted({k for _, k in self._table})))
        return (
            f"the equalizer's power table has no entry for q = {q}, k = {k}, and is not extrapolated. It covers "
            f"q = {known_q} and k = {known_k}; with OFDM, its q is fft_bits. Add the entry, or narrow the designs."
        )

    def _slope(self, q: float, k: float, *, dq: int, dk: int) -> float:
        """For gradients: the difference between the neighbours that the table has."""
        neighbours = [(round(q) + step * dq, round(k) + step * dk) for step in (-1, 0, 1)]
        line = [self._table[pair] for pair in neighbours if pair in self._table]
        return (line[-1] - line[0]) / max(1, len(line) - 1)
