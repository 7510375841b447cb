"""The accelerators for OFDM. A flat accelerator makes the groups' matrices, and designs share the FFTs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dse.environment.wideband import WidebandBatch
from dse.nn.ofdm import in_groups
from dse.receivers.chain import PERFECT
from dse.simulation.demodulator import Conversion, Demodulator, GroupLink, GroupPilots
from dse.simulation.kernel_backend import FrontEnd, KernelBackend
from dse.simulation.kernel_plan import exact_run_of, plan_rounds
from dse.simulation.kernels.compiling import Array
from dse.simulation.kernels.groups import Sent, group_sums, sent_in_lanes, to_codes
from dse.simulation.link import NOT_FINITE, Case, Link
from dse.simulation.torch_backend import TorchBackend

MATRIX_ENTRIES = 2**22  # of one realization's matrices that are held at a time


class _Part:
    """Cases with one SNR and one size of group, and the same kind of pilots."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        chain, variance = cases[0]
        self._cases = cases
        self._link = GroupLink(link.scenario, link.users, link.metric, link.modules, link.device, chain.group, variance)
        self._kind = {"perfect": chain.estimator == PERFECT, "quantized": bool(link.estimate_key(chain).pilot_adc)}

    def _pilots(self, demodulator: Demodulator) -> GroupPilots:
        return demodulator.pilots(self._link.group, **self._kind)

    def _sharing(self, indices: Sequence[int], demodulator: Demodulator) -> Iterator[tuple[Conversion, str, int, int]]:
        """Yield each run of these cases that has the same quantized samples, with its start and end."""

        def samples(index: int) -> tuple[Conversion, str]:
            chain, variance = self._cases[index]
            return demodulator.conversion(variance, chain.adc, chain.antennas, chain.fft_word), chain.fft

        start = 0
        for key, some in groupby(indices, samples):
            yield *key, start, (start := start + len(list(some)))

    def counts(self, demodulator: Demodulator) -> Tensor:
        """Return [case, R, served UE]."""
        raise NotImplementedError


class _FloatPart(_Part):
    def __init__(self, cases: Sequence[Case], link: Link, flat: type[KernelBackend | TorchBackend]) -> None:
        super().__init__(cases, link)
        self._flat = flat(cases, self._link)

    def counts(self, demodulator: Demodulator) -> Tensor:
        matrices = self._flat.matrices(self._pilots(demodulator))
        group = self._link.group
        levels = demodulator.batch.sent_levels(group)
        counts = []
        for conversion, fft, start, end in self._sharing(range(len(self._cases)), demodulator):
            samples = in_groups(demodulator.quantized(demodulator.data(conversion), conversion, fft), group)
            products = matrices[start:end].transpose(0, 1).flatten(1, 2) @ samples.flatten(0, 1)
            estimates = products.view(*levels.shape[:2], end - start, *levels.shape[2:4]).movedim(2, 0)
            finite = estimates.sum((2, 4)).isfinite()
            counts.append(self._link.metric.count(estimates, levels).long().where(finite, NOT_FINITE))
        return torch.cat(counts)


class _IntegerPart(_Part):
    """The int8 datapath behind the FFT's quantizer."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        super().__init__(cases, link)
        self._rounds = plan_rounds(cases, self._link, integers=True)
        for work in self._rounds:  # the cases are in the order in which they share samples
            order = np.argsort(work.job_cases)
            work.jobs = work.jobs[order]
            work.job_cases = work.job_cases[order]

    def counts(self, demodulator: Demodulator) -> Tensor:
        link = self._link
        batch = demodulator.batch
        metric = self._link.metric
        front = FrontEnd(self._pilots(demodulator), link)
        levels = batch.sent_levels(link.group)
        sent: Sent = demodulator.once("sent", lambda: sent_in_lanes(batch.levels.contiguous().numpy(), metric.qam))
        sums = np.empty((len(self._cases), *levels.shape[:3], metric.statistics), np.float32)
        for work in self._rounds:
            bank = front.fill_bank(work)
            own = np.empty((len(work.jobs), *sums.shape[1:]), np.float32)
            for conversion, fft, start, end in self._sharing(work.job_cases.tolist(), demodulator):
                jobs = work.jobs[start:end]
                steps = demodulator.fft_steps(conversion, fft)
                codes = self._codes(demodulator, conversion, fft, steps, int(jobs[0]["bits"]))
                group_sums(codes, steps, jobs, bank, sent, link.group, own[start:end])
            sums[work.job_cases] = own
        return torch.from_numpy(metric.count_from_sums(sums, lambda: levels))

    @staticmethod
    def _codes(demodulator: Demodulator, conversion: Conversion, fft: str, steps: Array, bits: int) -> Array:
        def make() -> Array:
            bins = torch.view_as_real(demodulator.data(conversion).contiguous()).numpy()
            return to_codes(bins, steps, conversion.lift, bits)

        return demodulator.once(("codes", conversion, fft), make)


class WidebandTorch:
    """A plan for some cases, as an `Accelerator` is. It gives counts or nothing."""

    kernels: ClassVar[bool] = False

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        assert link.scenario.ofdm
        self._link = link
        self._parts = list[_Part]()
        order = []
        by_kind = defaultdict(list)
        held = 0
        chunk = 0
        for index in sorted(range(len(cases)), key=lambda index: _sharing_order(cases[index])):
            chain, variance = case = cases[index]
            held += (entries := link.scenario.ofdm.subcarriers // chain.group * link.users * link.antennas)
            if held > MATRIX_ENTRIES:
                held = entries
                chunk = chunk + 1
            integer = self.kernels and exact_run_of(case, link) > 0
            pilots = link.estimate_key(chain).pilot_adc
            by_kind[integer, chunk, variance, chain.group, chain.estimator == PERFECT, not pilots].append(index)
        for (integer, *_), indices in by_kind.items():
            some = [cases[index] for index in indices]
            flat = KernelBackend if self.kernels else TorchBackend
            self._parts.append(_IntegerPart(some, link) if integer else _FloatPart(some, link, flat))
            order += indices
        self._places = link.numbers(np.argsort(order), torch.int64)

    def sums(self, batch: WidebandBatch) -> Tensor:
        demodulator = Demodulator(batch, self._link, kernels=self.kernels)
        return batch.weighted_sums(torch.cat([part.counts(demodulator) for part in self._parts]))[self._places]


class WidebandKernels(WidebandTorch):
    kernels = True


def _sharing_order(case: Case) -> tuple[float, str, int, str, int]:
    return case.noise_variance, case.chain.adc, case.chain.fft_word, case.chain.fft, case.chain.antennas
