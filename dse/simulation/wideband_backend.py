"""The OFDM accelerator on the kernels. The flat one makes the groups' matrices, and designs share their front ends.

Where built-in ADCs feed the FFTs directly, the `Demodulator` serves all B′ at once. Any other front end is a
`PortFrontEnd`, and what follows it takes its ports for antennas.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dse.environment.wideband import WidebandBatch
from dse.nn import OFDMUplink
from dse.nn.front_end import Memo, ports_behind
from dse.receivers.chain import PERFECT
from dse.simulation.demodulator import DATA, Conversion, Demodulator, lift_of
from dse.simulation.group_equalizers import Codes, Equalizers, FloatEqualizers, IntegerEqualizers
from dse.simulation.group_links import AntennaLink, GroupLink, PortLink
from dse.simulation.kernel_plan import exact_run_of
from dse.simulation.link import Case, Link, has_plain_front_end
from dse.simulation.memo import StageMemo, antennas_and_snr, in_order_of_stages
from dse.simulation.port_front_end import PortFrontEnd

_MATRIX_ENTRIES = 2**22  # of one realization's matrices that are held at a time
_Datapath = Callable[[Sequence[Case], GroupLink], Equalizers]


class WidebandKernels:
    """A plan for some cases, as an `Accelerator` is. It gives counts or nothing."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        self._link = link
        plain: list[int] = []
        others: list[int] = []
        for index, case in enumerate(cases):
            kind = plain if has_plain_front_end(case.chain, link.modules) else others
            kind.append(index)
        plain.sort(key=lambda index: _in_order_of_conversions(cases[index]))
        others.sort(key=lambda index: in_order_of_stages(cases[index]))

        order = []
        self._on_antennas = []
        for kind_of_part, indices in self._parts(cases, plain, on_ports=False).items():
            self._on_antennas.append(_OnAntennas([cases[index] for index in indices], link, kind_of_part.datapath))
            order += indices
        self._on_ports = []
        for kind_of_part, indices in self._parts(cases, others, on_ports=True).items():
            self._on_ports.append(_OnPorts([cases[index] for index in indices], link, kind_of_part.datapath))
            order += indices
        self._places = link.numbers(np.argsort(order), torch.int64)

    def _parts(self, cases: Sequence[Case], indices: list[int], *, on_ports: bool) -> dict["_Kind", list[int]]:
        """Sort the cases with these indices into parts, and keep their order."""
        link = self._link
        parts = defaultdict(list)
        chunks = _chunks([cases[index] for index in indices], link)
        for index, chunk in zip(indices, chunks, strict=True):
            case = cases[index]
            kind = _Kind(
                datapath=IntegerEqualizers if exact_run_of(case, link) else FloatEqualizers,
                chunk=chunk,
                noise_variance=case.noise_variance,
                group=case.chain.group,
                knows_channel=case.chain.estimator == PERFECT,
                front_end=in_order_of_stages(case) if on_ports else bool(link.estimate_key(case.chain).pilot_adc),
            )
            parts[kind].append(index)
        return parts

    def sums(self, batch: WidebandBatch) -> Tensor:
        demodulator = Demodulator(batch, self._link)
        counts = [part.counts(demodulator) for part in self._on_antennas]
        for _, parts in groupby(self._on_ports, lambda part: antennas_and_snr(part.first_case)):
            memo = StageMemo()
            counts.extend(part.counts(demodulator, memo) for part in parts)
        return batch.weighted_sums(torch.cat(counts))[self._places]


class _Kind(NamedTuple):
    """What the cases of a part have in common."""

    datapath: _Datapath
    chunk: int
    noise_variance: float
    group: int
    knows_channel: bool
    front_end: Hashable  # on ports all of it, and on antennas whether the pilots pass it


def _in_order_of_conversions(case: Case) -> tuple[float, str, int, str, int]:
    return case.noise_variance, case.chain.adc, case.chain.fft_word, case.chain.fft, case.chain.antennas


def _chunks(cases: Sequence[Case], link: Link) -> Iterator[int]:
    """Yield a number for each case, which rises whenever the matrices so far would exceed `_MATRIX_ENTRIES`."""
    assert link.scenario.ofdm
    chunk = 0
    held = 0
    for case in cases:
        groups = link.scenario.ofdm.subcarriers // case.chain.group
        entries = groups * link.users * link.antennas
        held += entries
        if held > _MATRIX_ENTRIES:
            chunk += 1
            held = entries
        yield chunk


class _AntennaSubcarriers(NamedTuple):
    """The demodulator's `Subcarriers`, on all antennas."""

    demodulator: Demodulator
    conversion: Conversion
    quantizer: str

    def values(self) -> Tensor:
        return self.demodulator.quantized(self.conversion, self.quantizer)

    def codes(self, bits: int) -> Codes:
        return self.demodulator.once(("codes", self.conversion, self.quantizer), lambda: self._to_codes(bits))

    def _to_codes(self, bits: int) -> Codes:
        demodulator, conversion, quantizer = self
        steps = demodulator.fft_steps(conversion, quantizer)
        lift = lift_of(conversion.noise_variance, conversion.fft_word)
        return Codes.of(demodulator.bins(conversion), steps, lift, bits)


class _OnAntennas:
    """A part whose cases have plain front ends, with any ADC bits and B′."""

    def __init__(self, cases: Sequence[Case], link: Link, datapath: _Datapath) -> None:
        chain, noise_variance = cases[0]
        self._cases = cases
        self._link = AntennaLink(
            link.scenario, link.users, link.metric, link.modules, link.device, chain.group, noise_variance
        )
        self._equalizers = datapath(cases, self._link)

    def counts(self, demodulator: Demodulator) -> Tensor:
        pilots = self._link.pilots(demodulator, self._cases[0].chain)
        subcarriers = []
        for chain, noise_variance in self._cases:
            conversion = demodulator.conversion(DATA, chain, noise_variance)
            subcarriers.append(_AntennaSubcarriers(demodulator, conversion, chain.fft))
        return self._equalizers.counts(pilots, subcarriers, demodulator)


class _OnPorts:
    """A part whose cases have one front end, and differ in their estimators and equalizers."""

    def __init__(self, cases: Sequence[Case], link: Link, datapath: _Datapath) -> None:
        self.first_case = cases[0]
        self._case_count = len(cases)
        chain, noise_variance = self.first_case
        uplink = link.uplink(chain, noise_variance)
        assert isinstance(uplink, OFDMUplink)
        self._uplink = uplink
        ports = ports_behind([link.modules[key] for key in chain.stages], chain.antennas)
        self._link = PortLink(
            link.scenario, link.users, link.metric, link.modules, link.device, chain.group, noise_variance, ports
        )
        on_ports = [Case(self._link.on_ports(case.chain), noise_variance) for case in cases]
        self._equalizers = datapath(on_ports, self._link)

    def counts(self, demodulator: Demodulator, memo: Memo) -> Tensor:
        front_end = PortFrontEnd(self.first_case, self._uplink, demodulator, memo)
        pilots = self._link.pilots(front_end.estimate())
        return self._equalizers.counts(pilots, [front_end] * self._case_count, demodulator)
