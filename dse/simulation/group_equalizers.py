"""What follows the FFT's quantizer: each group's matrices, their products with its subcarriers, and the counts."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from dse.environment.batch import Pilots
from dse.nn.ofdm import in_groups
from dse.simulation.demodulator import Demodulator
from dse.simulation.group_links import GroupLink
from dse.simulation.kernel_backend import FrontEnd, KernelBackend
from dse.simulation.kernel_plan import plan_rounds
from dse.simulation.kernels.compiling import Array
from dse.simulation.kernels.groups import group_sums, sent_in_lanes, to_codes
from dse.simulation.link import NOT_FINITE, Case


class Codes(NamedTuple):
    """The output of the FFT's quantizer, as the int8 datapath reads it."""

    words: Array  # from `to_codes`
    steps: Array  # [R]

    @classmethod
    def of(cls, bins: Tensor, steps: Array, lift: float, bits: int) -> "Codes":
        """Quantize the FFT's outputs [R, S, ports, T]."""
        parts = torch.view_as_real(bins.contiguous()).numpy()
        return cls(to_codes(parts, steps, lift, bits), steps)


class Subcarriers(Protocol):
    """The data behind the FFT's quantizer. Neighbouring cases with equal ones share a product."""

    def values(self) -> Tensor:
        """Return [R, S, ports, T]."""

    def codes(self, bits: int) -> Codes:
        """Return the same as integers. The quantizer has so many bits."""


class Equalizers(Protocol):
    """A plan for the cases of one `GroupLink`."""

    def counts(self, pilots: Pilots, subcarriers: Sequence[Subcarriers], demodulator: Demodulator) -> Tensor:
        """Return [case, R, served UE], given each case's subcarriers."""


class FloatEqualizers:
    """Any linear equalizer."""

    def __init__(self, cases: Sequence[Case], link: GroupLink) -> None:
        self._link = link
        self._flat = KernelBackend(cases, link)

    def counts(self, pilots: Pilots, subcarriers: Sequence[Subcarriers], demodulator: Demodulator) -> Tensor:
        group = self._link.group
        matrices = self._flat.matrices(pilots)
        levels = _sent_levels(demodulator, group)
        realizations, groups, users, symbols, _ = levels.shape
        counts = []
        for shared, cases in _runs(subcarriers):
            samples = in_groups(shared.values(), group).flatten(0, 1)
            stacked_rows = matrices[cases].transpose(0, 1).flatten(1, 2)
            products = stacked_rows @ samples
            estimates = products.view(realizations, groups, -1, users, symbols).movedim(2, 0)
            is_finite = estimates.sum((2, 4)).isfinite()
            counts.append(self._link.metric.count(estimates, levels).long().where(is_finite, NOT_FINITE))
        return torch.cat(counts)


class IntegerEqualizers:
    """The kernels' int8 datapath."""

    def __init__(self, cases: Sequence[Case], link: GroupLink) -> None:
        self._link = link
        self._case_count = len(cases)
        self._rounds = plan_rounds(cases, link, integers=True)
        for work in self._rounds:  # the cases are in the order in which they share subcarriers
            order = np.argsort(work.job_cases)
            work.jobs = work.jobs[order]
            work.job_cases = work.job_cases[order]

    def counts(self, pilots: Pilots, subcarriers: Sequence[Subcarriers], demodulator: Demodulator) -> Tensor:
        link = self._link
        metric = link.metric
        front = FrontEnd(pilots, link)
        levels = _sent_levels(demodulator, link.group)
        sent = demodulator.once(
            "sent", lambda: sent_in_lanes(demodulator.batch.levels.contiguous().numpy(), metric.qam)
        )
        of_a_case = (*levels.shape[:3], metric.statistics)
        sums = np.empty((self._case_count, *of_a_case), np.float32)
        for work in self._rounds:
            bank = front.fill_bank(work)
            of_the_round = np.empty((len(work.jobs), *of_a_case), np.float32)
            for shared, run in _runs(subcarriers[case] for case in work.job_cases.tolist()):
                jobs = work.jobs[run]
                codes = shared.codes(int(jobs[0]["bits"]))
                group_sums(codes.words, codes.steps, jobs, bank, sent, link.group, of_the_round[run])
            sums[work.job_cases] = of_the_round
        return torch.from_numpy(metric.count_from_sums(sums, lambda: levels))


def _sent_levels(demodulator: Demodulator, group: int) -> Tensor:
    return demodulator.once(("levels", group), lambda: demodulator.batch.sent_levels(group))


def _runs(subcarriers: Iterable[Subcarriers]) -> Iterator[tuple[Subcarriers, slice]]:
    """Yield each run of equal neighbours, with its place."""
    start = 0
    for shared, run in groupby(subcarriers):
        stop = start + len(list(run))
        yield shared, slice(start, stop)
        start = stop
