"""The Torch backend's datapath: all cases with one SNR and one ADC are converted, multiplied and counted together."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dse.environment.batch import Batch
from dse.nn._arguments import take
from dse.nn.quantizers import midrise_levels
from dse.simulation.link import NOT_FINITE, Case, Link

Steps = NDArray[np.float32]


class Product:
    """A plan for cases in the order of their B′, and the places of their matrices.

    The ADC converts all antennas for all windows. Its step follows a window's strongest antenna, which few
    windows lose. So all cases first take the step of the middle one, and those that have another are repeated.
    """

    def __init__(self, cases: Sequence[Case], places: Sequence[int], link: Link) -> None:
        self._link = link
        self._bits = getattr(link.modules[cases[0].chain.adc], "bits", math.inf)
        self._variance = cases[0].noise_variance
        self._places = link.numbers(places, torch.int64)
        self._may_fail = not all(chain.has_model for chain, _ in cases)

    def counts(self, batch: Batch, received: Tensor, entries: Tensor, factors: Tensor, steps: Steps) -> Tensor:
        """Return [R, case, S], for the matrices [R, key, S, ...] and the ADC's steps [R, case]."""
        link = self._link
        levels = batch.watched_levels
        rows, scales = (values.index_select(1, self._places) for values in (entries, factors))
        if self._bits == math.inf:
            return self._count(rows, scales, received, levels)
        noise = batch.frame.noise[:, 0] if link.impairments.adds_noise else None

        def converted(rows: Tensor, scales: Tensor, step: Tensor, of: Callable[[Tensor], Tensor]) -> Tensor:
            """Return the counts of the realizations that `of` takes, each with one step."""
            samples = of(received)
            step = step.view(-1, 1, 1, 1)
            if noise is not None:
                more = link.impairments.noise_variance(self._variance, step[..., 0]).sqrt() - self._variance**0.5
                samples = samples + more * of(noise)
            codes = midrise_levels(torch.view_as_real(samples) / step, 2 ** (self._bits - 1), in_place=True)
            return self._count(rows, scales * step, torch.view_as_complex(codes), of(levels))

        usual = steps[:, len(self._places) // 2]
        counts = converted(rows, scales, link.numbers(usual), lambda values: values)
        if (unusual := steps != usual[:, None]).any():
            drops, cases = _runs(steps, unusual)
            table = link.numbers(drops[:, None] * len(self._places) + cases, torch.int64)
            chosen = link.numbers(drops, torch.int64)
            step = link.numbers(steps[drops, cases[:, 0]])
            rows, scales = (take(values.flatten(0, 1), table) for values in (rows, scales))
            counts.flatten(0, 1)[table] = converted(rows, scales, step, lambda values: take(values, chosen))
        return counts

    def _count(self, rows: Tensor, scales: Tensor, samples: Tensor, levels: Tensor) -> Tensor:
        """Return counts [R, case, S] for rows [R, case, S, B] and samples [R, B, T]."""
        estimates = torch.bmm(rows.flatten(1, 2), samples).view(*rows.shape[:3], -1).mul_(scales)
        counts = self._link.metric.count(estimates, levels[:, None])
        return counts.long().where(estimates.sum(-1).isfinite(), NOT_FINITE) if self._may_fail else counts


def _runs(steps: Steps, wanted: NDArray[np.bool_]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the row [n] and the columns [n, longest] of each run of equal wanted steps, padded with its last."""
    edges = np.ones((len(steps), steps.shape[1] + 1), bool)
    edges[:, 1:-1] = steps[:, 1:] != steps[:, :-1]
    rows, first = (wanted & edges[:, :-1]).nonzero()
    _, last = (wanted & edges[:, 1:]).nonzero()
    return rows, np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
