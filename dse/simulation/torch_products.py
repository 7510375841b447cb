"""The Torch backend's datapath: all cases with one SNR and one ADC are converted, multiplied and counted together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dse.environment.batch import Batch
from dse.nn._arguments import take
from dse.nn.quantizers import midrise_levels
from dse.simulation.link import NOT_FINITE, Case, Link
from dse.simulation.torch_matrices import FactoredMatrices

Steps = NDArray[np.float32]  # of the ADC, [R, case], on the host


class _Samples(NamedTuple):
    received: Tensor  # [R, B, T], with the thermal noise
    unit_noise: Tensor | None  # [R, B, T], that noise at unit variance, if the converters add more of it
    levels: Tensor  # [R, S, T, I/Q], that the watched UEs have sent

    def of(self, realizations: Tensor) -> "_Samples":
        """Return the samples of some realizations."""
        unit_noise = None if self.unit_noise is None else take(self.unit_noise, realizations)
        return _Samples(take(self.received, realizations), unit_noise, take(self.levels, realizations))


class _Runs(NamedTuple):
    """Neighbouring cases that have the same step in one realization."""

    realizations: NDArray[np.int64]  # [run]
    cases: NDArray[np.int64]  # [run, longest]. A shorter run repeats its last case.


class Product:
    """A plan for cases in the order of their B′, and the places of their matrices.

    The ADC converts all antennas for all windows. Its step follows a window's strongest antenna, which few
    windows lose. So all cases first take the step of the middle one, and those that have another are repeated.
    """

    def __init__(self, cases: Sequence[Case], places: Sequence[int], link: Link) -> None:
        self._link = link
        self._bits = getattr(link.modules[cases[0].chain.adc], "bits", math.inf)
        self._noise_variance = cases[0].noise_variance
        self._places = link.numbers(places, torch.int64)
        self._may_give_nan = not all(case.chain.has_model for case in cases)

    def counts(self, batch: Batch, received: Tensor, all_matrices: FactoredMatrices, steps: Steps) -> Tensor:
        """Return the counts [R, case, S] on the received samples [R, B, T], given all matrices of their SNR."""
        link = self._link
        case_count = len(self._places)
        matrices = FactoredMatrices(
            all_matrices.entries.index_select(1, self._places),
            all_matrices.factors.index_select(1, self._places),
        )
        if self._bits == math.inf:
            return self._count(matrices, received, batch.watched_levels)

        unit_noise = batch.frame.noise[:, 0] if link.impairments.adds_noise else None
        samples = _Samples(received, unit_noise, batch.watched_levels)
        usual_step = steps[:, case_count // 2]
        counts = self._convert_and_count(matrices, samples, link.numbers(usual_step))
        is_unusual = steps != usual_step[:, None]
        if not is_unusual.any():
            return counts

        # Each run of cases with another step is counted again, as a realization of its own.
        runs = _equal_step_runs(steps, is_unusual)
        flat_places = link.numbers(runs.realizations[:, None] * case_count + runs.cases, torch.int64)
        run_steps = link.numbers(steps[runs.realizations, runs.cases[:, 0]])
        matrices = FactoredMatrices(
            take(matrices.entries.flatten(0, 1), flat_places),
            take(matrices.factors.flatten(0, 1), flat_places),
        )
        samples = samples.of(link.numbers(runs.realizations, torch.int64))
        counts.flatten(0, 1)[flat_places] = self._convert_and_count(matrices, samples, run_steps)
        return counts

    def _convert_and_count(self, matrices: FactoredMatrices, samples: _Samples, step: Tensor) -> Tensor:
        """Return the counts [R, case, S] behind ADCs with one step [R] for each realization."""
        step = step.view(-1, 1, 1, 1)
        received = samples.received
        if samples.unit_noise is not None:
            total_variance = self._link.impairments.noise_variance(self._noise_variance, step[..., 0])
            added_deviation = total_variance.sqrt() - self._noise_variance**0.5
            received = received + added_deviation * samples.unit_noise
        in_steps = torch.view_as_real(received) / step
        codes = midrise_levels(in_steps, 2 ** (self._bits - 1), in_place=True)
        with_the_step = FactoredMatrices(matrices.entries, matrices.factors * step)
        return self._count(with_the_step, torch.view_as_complex(codes), samples.levels)

    def _count(self, matrices: FactoredMatrices, samples: Tensor, levels: Tensor) -> Tensor:
        """Return the counts [R, case, S] for samples [R, B, T] and the sent levels [R, S, T, I/Q]."""
        realizations, cases, watched, _ = matrices.entries.shape
        products = torch.bmm(matrices.entries.flatten(1, 2), samples)
        estimates = products.view(realizations, cases, watched, -1).mul_(matrices.factors)
        counts = self._link.metric.count(estimates, levels[:, None])
        if not self._may_give_nan:
            return counts
        is_finite = estimates.sum(-1).isfinite()
        return counts.long().where(is_finite, NOT_FINITE)


def _equal_step_runs(steps: Steps, wanted: NDArray[np.bool_]) -> _Runs:
    """Return the runs of equal steps that are `wanted` [R, case]."""
    realizations, cases = steps.shape
    is_edge = np.ones((realizations, cases + 1), bool)  # before each case, and behind the last
    is_edge[:, 1:-1] = steps[:, 1:] != steps[:, :-1]
    run_realizations, first = np.nonzero(wanted & is_edge[:, :-1])
    _, last = np.nonzero(wanted & is_edge[:, 1:])
    longest = (last - first).max() + 1
    run_cases = np.minimum(first[:, None] + np.arange(longest), last[:, None])
    return _Runs(run_realizations, run_cases)
