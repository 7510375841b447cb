"""Runs the chain's stages for many cases, each distinct one once, and hands to an accelerator what that offers."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from dse.environment.batch import Batch
from dse.environment.samples import Samples
from dse.simulation.accelerators import Accelerated, Backend, Offer, offer_for
from dse.simulation.link import NOT_FINITE, Case, Link
from dse.simulation.memo import StageMemo, antennas_and_snr, in_order_of_stages
from dse.simulation.metrics import Metric
from dse.simulation.running import Output, run_chain

_COUNTED: tuple[Offer, ...] = ("counts", "slow counts")


class Executor:
    """A plan that threads can share. Without a backend, every stage runs as it does in `Uplink`."""

    def __init__(self, cases: Sequence[Case], link: Link, backend: Backend | None) -> None:
        self._link = link
        offers = [_offer(case, link, backend) for case in cases]
        fast = [index for index, offer in enumerate(offers) if offer in _COUNTED]
        slow = [index for index, offer in enumerate(offers) if offer not in _COUNTED]
        slow.sort(key=lambda index: in_order_of_stages(cases[index]))
        self._places = np.argsort(fast + slow)
        self.accelerated = None
        if backend and fast:
            self.accelerated = Accelerated(backend, [cases[index] for index in fast], link)
        same_samples = groupby([cases[index] for index in slow], antennas_and_snr)
        self._groups = [_SharedStages(list(some), link, backend) for _, some in same_samples]

    def sums(self, batch: Samples) -> Tensor:
        """Return the metric's weighted counts [case, block]."""
        sums = [self.accelerated.sums(batch)] if self.accelerated else []
        if not self._groups:
            return sums[0]
        counts = [one for group in self._groups for one in group.counts(batch)]
        sums.append(batch.weighted_sums(torch.stack(counts)))
        return torch.cat(sums)[self._link.numbers(self._places, torch.int64)]


def _offer(case: Case, link: Link, backend: Backend | None) -> Offer:
    if backend is None:
        return "nothing"
    return offer_for(case.chain, link.modules, quantized_pilots=link.scenario.pilots == "quantized")


class _SharedStages:
    """Cases with one B′ and one SNR, in the order of their stages."""

    def __init__(self, cases: list[Case], link: Link, backend: Backend | None) -> None:
        self._cases = cases
        self._link = link
        self._window = link.window(cases[0].chain.antennas)
        offered = [case for case in cases if _offer(case, link, backend) == "matrices"]
        distinct = {self._matrix_key(case): case for case in offered}
        places = {key: place for place, key in enumerate(distinct)}
        self._matrix_of = {case: places[self._matrix_key(case)] for case in offered}
        self._accelerator = backend.flat(list(distinct.values()), link) if backend and offered else None

    def _matrix_key(self, case: Case) -> Hashable:
        return self._link.estimate_key(case.chain), case.chain.equalizer

    def counts(self, batch: Samples) -> Iterator[Tensor]:
        """Yield each case's counts [R, UE]."""
        matrices = None
        if self._accelerator:
            assert isinstance(batch, Batch)
            matrices = self._accelerator.matrices(batch)[..., self._window]
        memo = StageMemo()
        for case in self._cases:
            rows = None
            if matrices is not None and case in self._matrix_of:
                rows = matrices[self._matrix_of[case]]
            yield _counts(self._link.metric, run_chain(self._link, case, batch, memo, rows))


def _counts(metric: Metric, output: Output) -> Tensor:
    count = metric.count if output.is_linear else metric.count_any
    is_finite = output.values.flatten(1).sum(-1, keepdim=True).isfinite()
    return count(output.values, output.levels).long().where(is_finite, NOT_FINITE)
