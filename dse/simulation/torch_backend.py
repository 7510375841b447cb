"""The accelerator for any Torch device. All designs at one SNR and ADC are one product, and it waits for no value.

A batch passes three plans: `Solves` estimates the channel and solves for the L-MMSE matrices, `Matrices` rounds
them, and `Product` converts the samples, multiplies and counts. Shapes have R realizations, U UEs that are heard,
S of them watched, B antennas and T symbols.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dse.environment.batch import Batch, Pilots
from dse.nn import ADC
from dse.nn.linearization import linear_response
from dse.simulation.link import Case, Link
from dse.simulation.metrics import Response
from dse.simulation.torch_matrices import Matrices
from dse.simulation.torch_products import Product, Steps
from dse.simulation.torch_solves import MatrixKey, Solved, Solves

_COMPLEX_BYTES = 8


class TorchBackend:
    """An `Accelerator`. Inside, the cases are columns, which are grouped by SNR and ADC and then sorted by B′."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        keys = _matrix_keys(cases, link)
        order = _column_order(cases)
        column_cases = [cases[index] for index in order]
        column_keys = [keys[index] for index in order]

        self._link = link
        self._solves = Solves(keys, link)
        self._adc_steps = _ADCSteps(column_cases, link)
        self._snrs = [
            _AtOneSNR(columns, column_cases[columns], column_keys[columns], self._solves, link)
            for columns in _equal_runs(case.noise_variance for case in column_cases)
        ]

        column_of_case = np.argsort(order)
        matrix_of_case = self._matrix_of_each_column()[column_of_case]
        on_device = link.numbers([column_of_case, matrix_of_case], torch.int64)  # in one transfer
        self._column_of_case, self._matrix_of_case = on_device.unbind()
        self._noise_variances = link.numbers([case.noise_variance for case in cases])

    def _matrix_of_each_column(self) -> NDArray[np.int64]:
        """The matrices are numbered through all SNRs."""
        numbers: list[int] = []
        earlier = 0
        for snr in self._snrs:
            numbers.extend(earlier + place for place in snr.places)
            earlier += len(snr.matrices.places)
        return np.array(numbers, np.int64)

    def sums(self, batch: Batch) -> Tensor:
        """Return the metric's weighted counts [case, block]."""
        signal = batch.channel @ batch.transmitted
        solved = self._solves(batch)
        steps = self._adc_steps(batch)
        parts = []
        for snr in self._snrs:
            parts.extend(snr.counts(batch, signal, solved, steps[:, snr.columns]))
        counts = torch.cat(parts, 1).transpose(0, 1)  # [column, R, S]
        return batch.weighted_sums(counts)[self._column_of_case]

    def matrices(self, pilots: Pilots) -> Tensor:
        """Return the equalizers' rows [case, R, S, B], with zeros on inactive antennas."""
        solved = self._solves(pilots)
        distinct = torch.cat([snr.scaled_matrices(solved) for snr in self._snrs])
        return distinct[self._matrix_of_case]

    def linear_responses(self, pilots: Pilots) -> Response:
        """Return each row's gain and the variance of all else [case, R, S], were the data not quantized."""
        matrices = self.matrices(pilots)
        noise = self._noise_variances[:, None, None, None].expand(-1, -1, self._link.antennas, -1)
        adc_gain = noise.new_ones(())
        owners = pilots.watched.expand(len(noise), -1, -1)
        gain, variance = linear_response(pilots.channel, matrices, adc_gain, noise, owners)
        return Response(gain, variance)

    def bytes_for_a_block(self, realizations: int, watched: int, vectors: int) -> int:
        """Return about the most memory that `sums` holds for each block. A test compares it with a measurement."""
        solves = self._solves
        most_matrices = max(len(snr.matrices.places) for snr in self._snrs)
        most_cases_in_a_product = max(snr.most_cases_in_a_product for snr in self._snrs)

        # All that follows counts the complex values of one realization.
        samples = self._link.antennas * vectors
        channel = self._link.antennas * self._link.pilot_symbols
        matrix = self._link.antennas * watched
        symbols = watched * vectors

        kept = 3 * samples + 2 * channel + 2 * solves.count * matrix
        estimating = 10 * len(self._snrs) * channel
        rounding = 4 * most_matrices * matrix
        multiplying = most_matrices * matrix + 1.5 * (samples + most_cases_in_a_product * (matrix + 2 * symbols))
        if solves.has_pool:
            estimating += 8 * solves.most_together * channel
        if solves.has_descent:
            kept += solves.count * channel
            rounding += 12 * most_matrices * matrix
        return int(_COMPLEX_BYTES * realizations * (kept + max(estimating, rounding, multiplying)))


class _PlacedProduct(NamedTuple):
    product: Product
    columns: slice  # among those of its SNR


class _AtOneSNR:
    """The plan for the columns with one SNR: their matrices, and a product for each ADC."""

    def __init__(
        self, columns: slice, cases: Sequence[Case], keys: Sequence[MatrixKey], solves: Solves, link: Link
    ) -> None:
        self.columns = columns
        self.matrices = Matrices(keys, solves, link)
        self.places = [self.matrices.places[key] for key in keys]  # of each column's matrix
        self._noise_variance = cases[0].noise_variance
        runs = list(_equal_runs(case.chain.adc for case in cases))
        self._products = [_PlacedProduct(Product(cases[run], self.places[run], link), run) for run in runs]
        self.most_cases_in_a_product = max(run.stop - run.start for run in runs)

    def scaled_matrices(self, solved: Solved) -> Tensor:
        """Return the distinct matrices [matrix, R, S, B]."""
        matrices = self.matrices(solved)
        return (matrices.entries * matrices.factors).transpose(0, 1)

    def counts(self, batch: Batch, signal: Tensor, solved: Solved, steps: Steps) -> list[Tensor]:
        """Return each product's counts [R, case, S], for the signal H·s [R, B, T] and these columns' steps."""
        by_block = signal.unflatten(0, (len(batch.noise), -1))  # the realizations of a block share its noise
        deviation = self._noise_variance**0.5
        received = torch.add(by_block, batch.noise[:, None], alpha=deviation).flatten(0, 1)
        matrices = self.matrices(solved)
        return [product.counts(batch, received, matrices, steps[:, columns]) for product, columns in self._products]


class _ADCColumns(NamedTuple):
    adc: ADC
    columns: NDArray[np.intp]


class _ADCSteps:
    """Computes the built-in ADCs' steps on the host, which needs them to plan the conversions."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        self._impairments = link.impairments
        self._antennas = np.array([case.chain.antennas for case in cases])
        self._noise_variances = np.array([case.noise_variance for case in cases], np.float32)
        self._adcs = []
        keys = np.array([case.chain.adc for case in cases])
        for key in set(keys):
            adc = link.builtin_adc(key)
            if adc is not None:
                self._adcs.append(_ADCColumns(adc, np.flatnonzero(keys == key)))

    def __call__(self, batch: Batch) -> Steps:
        """Return [R, column]. The columns of a user's ADC are zero."""
        strongest = batch.peaks.numpy()[:, self._antennas] + self._noise_variances
        steps = np.zeros_like(strongest)
        for adc, columns in self._adcs:
            setting = self._impairments.setting(torch.from_numpy(strongest[:, columns]))
            steps[:, columns] = adc.step(setting).numpy()
        return steps


def _matrix_keys(cases: Sequence[Case], link: Link) -> list[MatrixKey]:
    # Many cases share each key, so each is made once.
    estimate_key = cache(link.estimate_key)
    matrix_key = cache(MatrixKey)
    return [matrix_key(case.noise_variance, estimate_key(case.chain), case.chain.equalizer) for case in cases]


def _column_order(cases: Sequence[Case]) -> list[int]:
    """Return the cases' indices, grouped by SNR, within that by ADC, and within that sorted by B′."""
    by_antennas = sorted(range(len(cases)), key=lambda index: cases[index].chain.antennas)
    by_snr: dict[float, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index in by_antennas:
        case = cases[index]
        by_snr[case.noise_variance][case.chain.adc].append(index)
    order = []
    for by_adc in by_snr.values():
        for indices in by_adc.values():
            order.extend(indices)
    return order


def _equal_runs(values: Iterable[Hashable]) -> Iterator[slice]:
    """Yield the place of each run of equal neighbours."""
    start = 0
    for _, run in groupby(values):
        stop = start + len(list(run))
        yield slice(start, stop)
        start = stop
