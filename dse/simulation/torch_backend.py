"""The accelerator for any Torch device. All designs at one SNR and ADC are one product, and it waits for no value."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dse.environment.batch import Batch, Pilots
from dse.nn.linearization import linear_response
from dse.simulation.link import Case, Link
from dse.simulation.torch_matrices import Matrices
from dse.simulation.torch_products import Product, Steps
from dse.simulation.torch_solves import MatrixKey, Solved, Solves


class _AtOneSNR(NamedTuple):
    noise_variance: float
    matrices: Matrices
    products: list[tuple[Product, slice]]  # with their cases' columns


class TorchBackend:
    """Inside, the cases are columns in the order of their SNR, ADC and B′."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        estimate_key, key = cache(link.estimate_key), cache(MatrixKey)  # many cases share each
        keys = [key(variance, estimate_key(chain), chain.equalizer) for chain, variance in cases]
        self._link = link
        self._solves = Solves(keys, link)
        self._snrs = list[_AtOneSNR]()
        sharing: dict[float, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for index, (chain, variance) in sorted(enumerate(cases), key=lambda pair: pair[1].chain.antennas):
            sharing[variance][chain.adc].append(index)
        order = list[int]()
        matrix_of = np.empty(len(cases), np.int64)
        made = 0
        for variance, by_adc in sharing.items():
            matrices = Matrices([keys[index] for some in by_adc.values() for index in some], self._solves, link)
            self._snrs.append(_AtOneSNR(variance, matrices, []))
            for some in by_adc.values():
                places = [matrices.places[keys[index]] for index in some]
                product = Product([cases[index] for index in some], places, link)
                self._snrs[-1].products.append((product, slice(len(order), len(order) + len(some))))
                matrix_of[some] = np.add(places, made)
                order += some
            made += len(matrices.places)
        self._matrix_of, self._column_of = link.numbers(np.stack([matrix_of, np.argsort(order)]), torch.int64)
        self._noise = link.numbers([case.noise_variance for case in cases])
        columns = [cases[index] for index in order]
        self._antennas = np.array([case.chain.antennas for case in columns])
        self._variances = np.array([case.noise_variance for case in columns], np.float32)
        adcs = np.array([case.chain.adc for case in columns])
        self._builtin_adcs = [(adc, np.flatnonzero(adcs == key)) for key in set(adcs) if (adc := link.builtin_adc(key))]

    def matrices(self, pilots: Pilots) -> Tensor:
        solved = self._solves(pilots)
        return torch.cat([torch.mul(*snr.matrices(solved)).transpose(0, 1) for snr in self._snrs])[self._matrix_of]

    def linear_responses(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        noise = self._noise[:, None, None, None].expand(-1, -1, self._link.antennas, -1)
        owners = pilots.watched.expand(len(noise), -1, -1)
        return linear_response(pilots.channel, self.matrices(pilots), noise.new_ones(()), noise, owners)

    def sums(self, batch: Batch) -> Tensor:
        signal = batch.channel @ batch.transmitted
        solved = self._solves(batch)
        steps = self._steps(batch)
        counts = torch.cat([part for snr in self._snrs for part in self._counts(snr, batch, signal, solved, steps)], 1)
        return batch.weighted_sums(counts.transpose(0, 1))[self._column_of]

    @staticmethod
    def _counts(snr: _AtOneSNR, batch: Batch, signal: Tensor, solved: Solved, steps: Steps) -> list[Tensor]:
        by_block = signal.unflatten(0, (len(batch.noise), -1))
        received = torch.add(by_block, batch.noise[:, None], alpha=snr.noise_variance**0.5).flatten(0, 1)
        matrices = snr.matrices(solved)
        return [product.counts(batch, received, *matrices, steps[:, columns]) for product, columns in snr.products]

    def _steps(self, batch: Batch) -> Steps:
        """Return the built-in ADCs' steps [R, column]. The host has them, so that it can plan the conversions."""
        steps = batch.peaks.numpy()[:, self._antennas] + self._variances
        for adc, columns in self._builtin_adcs:
            steps[:, columns] = adc.step(self._link.impairments.setting(torch.from_numpy(steps[:, columns]))).numpy()
        return steps

    def bytes_for_a_block(self, realizations: int, watched: int, vectors: int) -> int:
        """Return about the most memory that `sums` holds for each block. A test compares it with a measurement."""
        link = self._link
        descends = self._solves.descends
        samples = link.antennas * vectors
        channel = link.antennas * link.pilot_symbols
        rows = link.antennas * watched
        matrices = max(len(snr.matrices.places) for snr in self._snrs)
        products = max(columns.stop - columns.start for snr in self._snrs for _, columns in snr.products)
        kept = 3 * samples + 2 * channel + self._solves.count * (2 * rows + descends * channel)
        estimating = (10 * len(self._snrs) + 8 * self._solves.pools * self._solves.most_together) * channel
        finishing = (4 + 12 * descends) * matrices * rows
        multiplying = matrices * rows + 1.5 * (samples + products * (rows + 2 * watched * vectors))
        return int(8 * realizations * (kept + max(estimating, finishing, multiplying)))
