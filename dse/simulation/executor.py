"""Runs the chain's stages for many cases, each distinct one once, and hands to an accelerator what that offers."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from dse.environment.batch import Batch
from dse.environment.samples import Samples
from dse.nn.front_end import Key
from dse.simulation.accelerators import Accelerated, Backend, Offer, offer_for
from dse.simulation.link import NOT_FINITE, Case, Link
from dse.simulation.metrics import Metric
from dse.simulation.running import Output, run_chain

_Result = TypeVar("_Result")


class Executor:
    """A plan that threads can share. Without a backend, every stage runs as it does in `Uplink`."""

    def __init__(self, cases: Sequence[Case], link: Link, backend: Backend | None) -> None:
        self._link = link
        offers = [_offer(case, link, backend) for case in cases]
        fast = [index for index, offer in enumerate(offers) if offer == "counts"]
        slow = [index for index, offer in enumerate(offers) if offer != "counts"]
        slow.sort(key=lambda index: _sharing_order(cases[index]))
        self._places = np.argsort(fast + slow)
        self.accelerated = None
        if backend and fast:
            self.accelerated = Accelerated(backend, [cases[index] for index in fast], link)
        same_samples = groupby([cases[index] for index in slow], _antennas_and_snr)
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


def _antennas_and_snr(case: Case) -> tuple[int, float]:
    return case.chain.antennas, case.noise_variance


def _sharing_order(case: Case) -> tuple[Hashable, ...]:
    """In the order of the front end's list, so that chains with the same first stages are neighbours."""
    chain = case.chain
    return (*_antennas_and_snr(case), chain.analog, chain.adc, chain.digital, chain.fft_word, chain.fft, chain.group)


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
        memo = _Memo()
        for case in self._cases:
            rows = None
            if matrices is not None and case in self._matrix_of:
                rows = matrices[self._matrix_of[case]]
            yield _counts(self._link.metric, run_chain(self._link, case, batch, memo, rows))


class _Memo:
    """Keeps estimates and matrices. Samples are large, so of those it keeps the last at each place in the list."""

    def __init__(self) -> None:
        self._keys: dict[Hashable, Key] = {}
        self._results: dict[Hashable, Any] = {}

    def __call__(self, key: Key, compute: Callable[[], _Result], /) -> _Result:
        kind, *inputs = key
        slot = (kind, inputs[0], len(key)) if kind == "samples" else key  # the first input names the burst
        if slot not in self._results or self._keys[slot] != key:
            self._results[slot] = compute()
            self._keys[slot] = key
        return self._results[slot]


def _counts(metric: Metric, output: Output) -> Tensor:
    count = metric.count if output.is_linear else metric.count_any
    is_finite = output.values.flatten(1).sum(-1, keepdim=True).isfinite()
    return count(output.values, output.levels).long().where(is_finite, NOT_FINITE)
