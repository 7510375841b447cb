"""The backend for any Torch device. All designs at one SNR and ADC are one product, and nothing waits for a value."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dse.nn._arguments import take
from dse.nn.adc import digitize
from dse.nn.linearization import linear_response
from dse.nn.quantizers import midrise_levels
from dse.receivers.assembly import is_own
from dse.simulation.backend import NOT_FINITE, Case, Link
from dse.simulation.batch import Batch, Pilots
from dse.simulation.torch_matrices import MatrixKey, Solutions


class TorchBackend:
    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        self._cases, self._link = cases, link
        self._keys = [MatrixKey(variance, link.estimate_key(chain), chain.equalizer) for chain, variance in cases]
        self._by_snr: dict[float, list[int]] = defaultdict(list)
        for index, case in enumerate(cases):
            self._by_snr[case.noise_variance].append(index)
        self._may_fail = any(is_own(key) for chain, _ in cases for key in chain[1:])

    def _indices(self, values: Sequence[int] | NDArray[np.int64]) -> Tensor:
        return torch.from_numpy(np.asarray(values, np.int64)).to(self._link.device, non_blocking=True)

    def _by_snr_with_matrices(self, pilots: Pilots) -> Iterator[tuple[float, dict[int, int], Tensor, Tensor]]:
        """Yield each N0, the slot of each of its cases, and the slots' entries and factors."""
        solutions = Solutions(list(dict.fromkeys(self._keys)), pilots, self._link)
        for variance, indices in self._by_snr.items():
            order, entries, factors = solutions.finished(list(dict.fromkeys(self._keys[index] for index in indices)))
            slots = {key: slot for slot, key in enumerate(order)}
            yield variance, {index: slots[self._keys[index]] for index in indices}, entries, factors

    def _in_case_order(self, parts: list[Tensor], cases: list[int]) -> Tensor:
        return torch.cat(parts)[self._indices(np.argsort(cases))]

    def matrices(self, pilots: Pilots) -> Tensor:
        parts, order = [], list[int]()
        for _, slots, entries, factors in self._by_snr_with_matrices(pilots):
            parts.append((entries * factors)[self._indices(list(slots.values()))])
            order += slots
        return self._in_case_order(parts, order)

    def linear_responses(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        noise = torch.tensor([case.noise_variance for case in self._cases], dtype=torch.float32, device="cpu")
        noise = noise.to(self._link.device, non_blocking=True)[:, None, None, None].expand(
            -1, -1, self._link.antennas, -1
        )
        owners = pilots.watched.expand(len(self._cases), -1, -1)
        return linear_response(pilots.channel, self.matrices(pilots), noise.new_ones(()), noise, owners)

    def sums(self, batch: Batch) -> Tensor:
        peaks, link = batch.peaks.numpy(), self._link
        signal, levels = batch.channel @ link.metric.qam.from_levels(batch.levels), batch.watched_levels
        parts, order = [], []
        for variance, slots, entries, factors in self._by_snr_with_matrices(batch):
            received, by_adc = batch.received(signal, variance), defaultdict(list)
            for index in slots:
                chain = self._cases[index].chain
                by_adc[chain.adc, chain.antennas if is_own(chain.adc) else 0].append(index)
            for (adc, antennas), indices in by_adc.items():
                wanted = self._indices([slots[index] for index in indices])
                if is_own(adc):
                    window = link.window(antennas)
                    samples = digitize(link.modules[adc], received[:, window], batch.channel[:, window], variance)
                    rows, scales = (values.transpose(0, 1)[:, wanted] for values in (entries[..., window], factors))
                    parts.append(self._count(rows, scales, samples, levels).transpose(0, 1))
                else:
                    variances = peaks[:, [self._cases[index].chain.antennas for index in indices]] + np.float32(
                        variance
                    )
                    parts.append(self._through_stock_adc(adc, received, variances, entries, factors, wanted, levels))
                order += indices
        return batch.weighted_sums(self._in_case_order(parts, order))

    def _through_stock_adc(
        self,
        key: str,
        received: Tensor,
        variances: NDArray[np.float32],
        entries: Tensor,
        factors: Tensor,
        wanted: Tensor,
        levels: Tensor,
    ) -> Tensor:
        """Return counts [case, R, S], for the gain control's variances [R, case].

        A realization is converted once for each step that a case needs. Mostly that is one, because few windows
        lose the strongest antenna. Every conversion meets all matrices, and each case then takes its own.
        """
        adc = self._link.stock_adc(key)
        assert adc
        tagged = np.arange(len(variances))[:, None] << 32 | (variances.view(np.int32) if adc.bits < math.inf else 0)
        conversions, used = np.unique(np.broadcast_to(tagged, variances.shape), return_inverse=True)
        drops = self._indices(conversions >> 32)
        places = wanted * len(received) + drops[:, None]
        rows, scales = (take(values.flatten(0, 1), places) for values in (entries, factors))
        if adc.bits < math.inf:
            settings = torch.from_numpy(conversions.astype(np.int32).view(np.float32))
            step = adc.step(settings.to(received.device, non_blocking=True))[:, None, None, None]
            parts = torch.view_as_real(received)
            scaled = parts / step if len(drops) == len(received) else parts.index_select(0, drops).div_(step)
            received = torch.view_as_complex(midrise_levels(scaled, 2 ** (adc.bits - 1), in_place=True))
            scales = scales * step
        counts = self._count(rows, scales, received, levels[drops])
        return counts[self._indices(used.reshape(variances.shape).T), self._indices(range(len(wanted)))[:, None]]

    def _count(self, rows: Tensor, scales: Tensor, samples: Tensor, levels: Tensor) -> Tensor:
        """Return counts [R, case, S] for rows [R, case, S, B] and samples [R, B, T]."""
        estimates = (rows.flatten(1, 2) @ samples).unflatten(1, rows.shape[1:3]).mul_(scales)
        counts = self._link.metric.count(estimates, levels[:, None]).long()
        return counts.where(estimates.sum(-1).isfinite(), NOT_FINITE) if self._may_fail else counts

    def bytes_for_a_block(self, realizations: int, watched: int, vectors: int) -> int:
        """Return about the most memory that `sums` holds for each block. A test compares it with a measurement."""
        link, chains = self._link, [case.chain for case in self._cases]
        samples, channel, rows = link.antennas * vectors, link.antennas * link.users, link.antennas * watched
        solves = len({(key[:2], link.regularization(key.equalizer, key.noise_variance)) for key in self._keys})
        matrices = max(len({self._keys[index] for index in some}) for some in self._by_snr.values())
        products = max(np.unique([(chain.adc, str(v)) for chain, v in self._cases], axis=0, return_counts=True)[1])
        descends = any(getattr(link.modules[chain.equalizer], "sweeps", 0) for chain in chains)
        kept = 3 * samples + 2 * channel + solves * (2 * rows + descends * channel)
        estimating = 10 * len(self._by_snr) * channel
        finishing = (4 + 12 * descends) * matrices * rows
        multiplying = matrices * rows + 1.5 * (samples + products * (rows + 2 * watched * vectors))
        return int(8 * realizations * (kept + max(estimating, finishing, multiplying)))
