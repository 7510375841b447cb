"""The OFDM accelerator for any Torch device. It runs stacks of designs, and waits for no value.

The cases with one B′, one SNR and one number of ports are cut into stacks that fit the memory. In a stack, each
distinct module is called once, on the inputs of all designs that have it, and so is the metric. Shapes have R
realizations, S subcarriers in groups of G, U served UEs and T symbols.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from dse.environment.wideband import WidebandBatch
from dse.nn import OFDMUplink
from dse.nn.front_end import ports_behind
from dse.nn.ofdm import in_groups
from dse.receivers.chain import PERFECT, Chain
from dse.simulation.group_links import PortLink
from dse.simulation.link import NOT_FINITE, Case, EstimateKey, Link
from dse.simulation.memo import antennas_and_snr
from dse.simulation.torch_front_ends import Estimate, FrontEnds
from dse.simulation.torch_matrices import Matrices
from dse.simulation.torch_solves import MatrixKey, Solves

_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)
# The most values that a stack holds at one stage, for each realization and OFDM symbol. A CPU gains little from more.
_DEVICE_STACK = 2**20
_CPU_STACK = 2**18
_COPIES = 2  # of those values that are alive at a time, as measured
_COMPLEX_BYTES = 8


class WidebandTorch:
    """A plan for some cases, as an `Accelerator` is. It gives counts or nothing."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        self._link = link
        self._by_samples = [
            [_Stack(stack, link) for stack in _stacks(same_samples, link)]
            for same_samples in _grouped(dict.fromkeys(cases), antennas_and_snr).values()
        ]
        rows = [case for stacks in self._by_samples for stack in stacks for case in stack.rows]
        row_of = {case: row for row, case in enumerate(rows)}
        self._places = link.numbers([row_of[case] for case in cases], torch.int64)

    def sums(self, batch: WidebandBatch) -> Tensor:
        """Return the metric's weighted counts [case, block]."""
        draw = cache(batch.draw)
        levels = cache(batch.sent_levels)
        counts: list[Tensor] = []
        for stacks in self._by_samples:
            first = stacks[0]
            front_ends = FrontEnds(first.uplinks[0], first.noise_variance, batch, draw)
            for stack in stacks:
                counts.extend(stack.counts(front_ends, levels))
        return batch.weighted_sums(torch.cat(counts))[self._places]

    def bytes_for_a_block(self, realizations: int, watched: int, vectors: int) -> int:
        """Return about the most memory that `sums` holds for each block. A test compares it with a measurement."""
        link = self._link
        assert link.scenario.ofdm
        stacked = max(stack.size for stacks in self._by_samples for stack in stacks)
        of_the_frame = 8 * link.scenario.ofdm.fft_size * link.antennas  # with its signal, in bins and in time
        symbols = vectors + (link.scenario.pilot_symbols or link.heard) + link.heard
        return _COMPLEX_BYTES * realizations * symbols * (_COPIES * stacked + of_the_frame)


def _grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


class _FrontEndKey(NamedTuple):
    """All that sets a design's data, beside B′ and the SNR. Sorted by it, those that one FFT takes are neighbours."""

    fft_word: int
    analog: tuple[str, ...]
    adc: str
    digital: tuple[str, ...]
    fft: str

    @classmethod
    def of(cls, case: Case) -> "_FrontEndKey":
        chain = case.chain
        return cls(chain.fft_word, chain.analog, chain.adc, chain.digital, chain.fft)


def _ports(chain: Chain, link: Link) -> int:
    return ports_behind([link.modules[key] for key in chain.stages], chain.antennas)


def _size(cases: Sequence[Case], link: Link) -> int:
    """Return the most values that a front end of these cases holds for one symbol, with its equalizers' outputs."""
    assert link.scenario.ofdm
    equalizers = max(map(len, _grouped(cases, lambda case: (_FrontEndKey.of(case), case.chain.group)).values()))
    return link.scenario.ofdm.fft_size * (cases[0].chain.antennas + equalizers * link.users)


def _stacks(cases: Sequence[Case], link: Link) -> Iterator[list[Case]]:
    """Yield the stacks of cases with one B′ and one SNR."""
    room = _CPU_STACK if link.device.type == "cpu" else _DEVICE_STACK
    for same_ports in _grouped(cases, lambda case: _ports(case.chain, link)).values():
        most = max(1, room // _size(same_ports, link))
        by_front_end = _grouped(same_ports, _FrontEndKey.of)
        keys = sorted(by_front_end)
        for first in range(0, len(keys), most):
            yield [case for key in keys[first : first + most] for case in by_front_end[key]]


def _uplink(case: Case, link: Link) -> OFDMUplink:
    uplink = link.uplink(*case)
    assert isinstance(uplink, OFDMUplink)
    return uplink


class _Stack:
    """Cases with one B′, one SNR and one number of ports, whose data are all held at once.

    Attributes:
        uplinks: One design for each distinct front end.
        rows: The case of each row of the counts.
    """

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        by_front_end = _grouped(cases, _FrontEndKey.of)
        by_estimator = _grouped(cases, lambda case: (case.chain.group, case.chain.estimator))
        self._keys = list(by_front_end)
        self._estimators = [_SharedEstimator(some, link) for some in by_estimator.values()]
        self.uplinks = [_uplink(some[0], link) for some in by_front_end.values()]
        self.rows: list[Case] = [case for estimator in self._estimators for case in estimator.rows]
        self.noise_variance = cases[0].noise_variance
        self.size = len(by_front_end) * _size(cases, link)

    def counts(self, front_ends: FrontEnds, levels: Callable[[int], Tensor]) -> Iterator[Tensor]:
        """Yield the counts [row, R, U] in parts, given the sent levels for each size of group."""
        data = dict(zip(self._keys, front_ends.data(self.uplinks), strict=True))
        for estimator in self._estimators:
            yield from estimator.counts(front_ends, data, levels(estimator.group))


class _SharedEstimator:
    """The cases of a stack with one size of group and one estimator."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None:
        chain, noise_variance = cases[0]
        ports = _ports(chain, link)
        by_front_end = _grouped(cases, _FrontEndKey.of)
        self._link = PortLink(
            link.scenario, link.users, link.metric, link.modules, link.device, chain.group, noise_variance, ports
        )
        self._module = link.modules.get(chain.estimator)  # none for perfect knowledge
        self._keys = list(by_front_end)
        self._uplinks = [_uplink(some[0], link) for some in by_front_end.values()]
        self._solves = [_SharedSolve(some, self._link) for some in _grouped(cases, self._solve_key).values()]
        self.group = chain.group
        self.rows: list[Case] = [case for solve in self._solves for case in solve.rows]

    def _solve_key(self, case: Case) -> Hashable:
        """Built-in equalizers with one regularization start from the same matrix."""
        key = case.chain.equalizer
        return key if self._link.rounding(key) is None else self._link.regularization(key, case.noise_variance)

    def counts(self, front_ends: FrontEnds, data: dict[_FrontEndKey, Tensor], levels: Tensor) -> Iterator[Tensor]:
        refined = self._refined(front_ends.estimates(self._uplinks))
        estimates = dict(zip(self._keys, refined, strict=True))
        for solve in self._solves:
            yield solve.counts(estimates, data, levels)

    def _refined(self, estimates: list[Estimate]) -> list[Estimate]:
        if self._module is None:
            return estimates
        link = self._link
        distinct = dict(estimates)
        noisy = torch.stack(list(distinct.values()))
        error_variance = link.noise_variance / link.pilot_symbols
        # A CPU gains nothing from a stack here, and would round a design's estimate by its place in it.
        at_a_time = 1 if link.device.type == "cpu" else len(noisy)
        refined: list[Tensor] = []
        for some in noisy.split(at_a_time):
            refined.extend(link.refined(self._module, some.flatten(0, 2), error_variance).reshape_as(some))
        values = dict(zip(distinct, refined, strict=True))
        return [Estimate(key, values[key]) for key, _ in estimates]


class _SharedSolve:
    """The cases of an estimator whose equalizers share a solve.

    All front ends' first equalizers are one product, their second ones the next, and so on. A taller matrix for each
    front end would be rounded by its height, and so by the other designs.
    """

    def __init__(self, cases: Sequence[Case], link: PortLink) -> None:
        given = EstimateKey(link.ports, PERFECT, pilot_adc="")  # the estimator has run already
        keys = {case: MatrixKey(link.noise_variance, given, case.chain.equalizer) for case in cases}
        self._link = link
        self._solves = Solves(list(keys.values()), link)
        self._matrices = Matrices(list(keys.values()), self._solves, link)

        # Those with the most equalizers come first, so each product takes the first so many.
        by_front_end = sorted(_grouped(cases, _FrontEndKey.of).values(), key=len, reverse=True)
        turns = range(len(by_front_end[0]))
        products = [[some[turn] for some in by_front_end if turn < len(some)] for turn in turns]
        self._keys = [_FrontEndKey.of(case) for case in products[0]]
        self._product_sizes = [len(product) for product in products]
        self.rows: list[Case] = [case for product in products for case in product]
        self._matrix_of_row = [self._matrices.places[keys[case]] for case in self.rows]

    def counts(
        self, estimates: dict[_FrontEndKey, Estimate], data: dict[_FrontEndKey, Tensor], levels: Tensor
    ) -> Tensor:
        """Return [row, R, U], for the sent levels [R, S/G, U, G·T, 2]."""
        link = self._link
        matrices = self._matrices_of_rows(estimates).split(self._product_sizes)
        samples = in_groups(torch.stack([data[key] for key in self._keys]), link.group)
        outputs = torch.cat([some @ samples[: len(some)] for some in matrices])  # [row, R, S/G, U, G·T]
        is_finite = outputs.sum((2, 4)).isfinite()
        return link.metric.count(outputs, levels).long().where(is_finite, NOT_FINITE)

    def _matrices_of_rows(self, estimates: dict[_FrontEndKey, Estimate]) -> Tensor:
        """Return [row, R, S/G, U, ports]. Front ends that the pilots bypass share an estimate."""
        link = self._link
        distinct = dict(estimates[key] for key in self._keys)
        stacked = torch.stack(list(distinct.values()))
        factored = self._matrices(self._solves(link.pilots(stacked.flatten(0, 1))))
        matrices = (factored.entries * factored.factors).unflatten(0, stacked.shape[:3])

        numbers = {key: number for number, key in enumerate(distinct)}
        estimate_of_row = [numbers[estimates[_FrontEndKey.of(case)].key] for case in self.rows]
        estimate_places, matrix_places = link.numbers([estimate_of_row, self._matrix_of_row], torch.int64)
        return matrices[estimate_places, :, :, matrix_places].contiguous()
