"""What a worker does: turn (block, SNR point, chain) into an exact integer sum."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from threading import Lock, Semaphore
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from dse.channels.files import ChannelFile
from dse.channels.sources import ChannelSource
from dse.compute.devices import check_device, host_memory_bytes, memory_bytes, own_device, usable_cores
from dse.environment.batch import Batch
from dse.environment.block_layout import CPU_BLOCKS, DRAW_BLOCKS, BlockLayout, Stream
from dse.environment.blocks import Blocks
from dse.environment.samples import Samples
from dse.environment.user_environment import UserEnvironment
from dse.environment.wideband import WidebandBlocks
from dse.errors import InputError, is_out_of_memory
from dse.nn.uplink import noise_variance_at
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import PAPER
from dse.receivers.chain import Chain
from dse.receivers.design import Design
from dse.receivers.user_modules import UserModule
from dse.scenario import Scenario
from dse.simulation.accelerators import BACKENDS, Backend, BackendName
from dse.simulation.executor import Executor
from dse.simulation.expectation import IdealImportance, expected_shares
from dse.simulation.kernel_estimators import use_beaches_kernel
from dse.simulation.kernels.status import with_kernel
from dse.simulation.link import NOT_FINITE, Case, Link
from dse.simulation.metrics import Metric, metric_of
from dse.simulation.torch_backend import TorchBackend
from dse.simulation.torch_wideband import WidebandTorch
from dse.user_code.calling import private_copy

OperatingPoint = tuple[Chain, float]  # what sums are kept for: a chain at an SNR, in steps of the SNR grid
DEVICE_BLOCKS = 32  # at most
_LARGE_BYTES = 30 * 2**20
_CALIBRATION_BLOCKS = 4
_SHARE_OF_THE_HOST = 0.25  # of its memory, for all threads of a process
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Placement:
    device: torch.device = _CPU
    backend: BackendName = "kernels"

    @property
    def blocks_in_a_task(self) -> int:
        return CPU_BLOCKS if self.device.type == "cpu" else DEVICE_BLOCKS


class Request:
    """Some operating points with their modules. It travels to the workers, where it keeps its plan between tasks."""

    def __init__(
        self, points: Sequence[OperatingPoint], modules: Mapping[str, nn.Module], *, analytic: bool = False
    ) -> None:
        self.points = points
        self.analytic = analytic
        keys = {key for chain, _ in points for key in chain.keys}
        self.modules = {key: modules[key] for key in keys & modules.keys()}
        self.plan: _Plan | None = None

    def __call__(self, simulator: "Simulator", numbers: range) -> NDArray[Any]:
        """Return [block, point]: the metric's weighted counts, or their analytic expectation."""
        return simulator.run(self, numbers)


@dataclass(eq=False)
class Simulator:
    """One load's blocks on one device. Several threads may call it. It touches the device only when it runs."""

    scenario: Scenario
    source: ChannelSource
    users: int
    stream: Stream
    placement: Placement
    environment: UserEnvironment | None = None

    def __post_init__(self) -> None:
        # glibc keeps freed memory for reuse only up to the largest size that it has seen, and fresh pages are slow.
        np.empty(_LARGE_BYTES, np.uint8)
        self.layout = BlockLayout(self.scenario, self.source, self.users)
        self.metric = metric_of(self.scenario)
        self._blocks: Blocks | None = None
        self._planning = Lock()
        self._device_lock = Lock()
        self._room = self._room_for_threads()
        self._modules: dict[str, nn.Module] = {}  # on the device
        self._weights: dict[str, Tensor] = {}
        # It is halved when memory runs out.
        self._most_blocks = max(self.placement.blocks_in_a_task, self.layout.largest_company)

    def _room_for_threads(self) -> AbstractContextManager[object]:
        """On a whole carrier each thread holds hundreds of MB, so only some may run at a time."""
        if not self.scenario.ofdm:
            return nullcontext()
        of_a_thread = self.layout.largest_company * _bytes_for_one_design(self.scenario, self.layout)
        return Semaphore(max(1, int(_SHARE_OF_THE_HOST * host_memory_bytes()) // of_a_thread))

    def batch(self, numbers: range) -> Samples:
        if self.scenario.ofdm:
            return self._wideband_blocks.batch(numbers)
        return self.blocks.batch(numbers)

    @cached_property
    def _wideband_blocks(self) -> WidebandBlocks:
        device = self.placement.device
        return WidebandBlocks(self.scenario, self._fast_source, self.users, self.stream, device, self.environment)

    @property
    def _fast_source(self) -> ChannelSource:
        return with_kernel(self.source) if self.placement.backend == "kernels" else self.source

    @property
    def blocks(self) -> Blocks:
        with self._planning:
            if self._blocks is None:
                self._blocks = self._flat_blocks()
            return self._blocks

    def _flat_blocks(self) -> Blocks:
        """Blocks prefer the samples on which the ideal receiver errs."""
        make = partial(Blocks, self.scenario, self._fast_source, self.users, device=self.placement.device)
        paper = Assembly(PAPER, self.scenario)
        ideal = paper.chain(Design(math.inf, math.inf, self.scenario.antennas), self.users)
        calibration = partial(make(Stream.CALIBRATE).batch, range(_CALIBRATION_BLOCKS))
        accelerator = BACKENDS[self.placement.backend].flat
        importance = IdealImportance(ideal, self._link(paper.modules), accelerator, calibration)
        return make(self.stream, importance, environment=self.environment)

    def supplies(self) -> tuple[object, Callable[[], ChannelSource]]:
        """Return what names the channels, and a function that readies them to be sent to other processes."""
        return self.source, self._source_to_send

    def _source_to_send(self) -> ChannelSource:
        return self.source.in_memory() if isinstance(self.source, ChannelFile) else self.source

    def blueprint(self) -> Callable[[ChannelSource, int], "Simulator"]:
        """Return what makes this simulator again from its supplies, for a host's worker of that rank."""
        fixed: dict[str, Any] = {"users": self.users, "stream": self.stream, "environment": self.environment}
        return partial(_on_worker, partial(Simulator, self.scenario, **fixed), self.placement)

    @torch.no_grad()
    def run(self, request: Request, numbers: range) -> NDArray[Any]:
        """Return the request's values [block, point]."""
        on_cpu = self.placement.device.type == "cpu"
        simulated = numbers
        if on_cpu:
            simulated = range(self.layout.company(numbers[0]).start, self.layout.company(numbers[-1]).stop)
        elif not self.scenario.ofdm:
            self._prepare_ahead(numbers)
        turn = nullcontext() if on_cpu else self._device_lock
        with self._room:
            values = np.concatenate(list(self._in_batches(self._plan(request), simulated, turn)))
        self._check_finite(request, values)
        first = numbers.start - simulated.start
        return values[first : first + len(numbers)]

    def _check_finite(self, request: Request, values: NDArray[Any]) -> None:
        is_finite = (values > NOT_FINITE).all(0)
        if is_finite.all():
            return
        chain, _ = request.points[int(is_finite.argmin())]
        modules = [request.modules.get(key) for key in chain.keys]
        labels = [module.label for module in modules if isinstance(module, UserModule)]
        if self.environment:
            labels.append(self.environment.label)
        raise InputError(f"{' or '.join(labels) or chain} gives NaN or infinite symbol estimates.")

    def _in_batches(
        self, plan: "_Plan", numbers: range, turn: AbstractContextManager[object]
    ) -> Iterator[NDArray[Any]]:
        while numbers:
            size = min(self._most_blocks, plan.blocks_that_fit, len(numbers))
            if self.scenario.ofdm and self.placement.device.type == "cpu":
                size = min(size, self.layout.company(numbers.start).stop - numbers.start)
            try:
                batch = self.batch(numbers[:size])  # while another thread has the device
                with turn:
                    values = plan.values(batch).cpu().numpy().T
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    raise InputError(
                        f"one block of {self.scenario.antennas} antennas does not fit in the memory of "
                        f"{self.placement.device}. Explore fewer designs at a time, or use another device."
                    ) from None
                self._most_blocks = size // 2
            else:
                yield values
                numbers = numbers[size:]

    @cached_property
    def _ahead(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(usable_cores(), "dse-blocks", torch.set_num_threads, (1,))

    def _prepare_ahead(self, numbers: range) -> None:
        """Draw these blocks on all cores, and the next ones while the device works."""
        for draw in range(numbers.start // DRAW_BLOCKS, (numbers.stop + len(numbers)) // DRAW_BLOCKS):
            self._ahead.submit(self.blocks.prepare, draw)

    def _link(self, modules: Mapping[str, nn.Module]) -> Link:
        for key in modules.keys() - self._modules.keys():
            self._modules[key] = private_copy(modules[key], self._weights, self.placement.device)
            if self.placement.backend == "kernels":
                use_beaches_kernel(self._modules[key])
        return Link(self.scenario, self.users, self._metric_on_device, self._modules, self.placement.device)

    def _plan(self, request: Request) -> "_Plan":
        with self._planning:
            if request.plan is None:
                step = self.scenario.snr_step_db
                link = self._link(request.modules)
                variance = cache(lambda snr_point: float(noise_variance_at(snr_point * step, self.users)))
                cases = [Case(chain, variance(snr_point)) for chain, snr_point in request.points]
                request.plan = _Plan(cases, link, BACKENDS[self.placement.backend], self.layout, request.analytic)
            return request.plan

    @cached_property
    def _metric_on_device(self) -> Metric:
        metric = copy.deepcopy(self.metric)
        metric.qam.to(self.placement.device)
        return metric


class _Plan:
    """A request on one simulator: its counts or their analytic estimate, and how many blocks fit in the memory."""

    def __init__(self, cases: list[Case], link: Link, backend: Backend, layout: BlockLayout, analytic: bool) -> None:
        self._cases = cases
        self._link = link
        self._analytic = analytic
        self._executor = Executor(cases, link, backend)
        self._flat = self._executor.accelerated.flat if self._executor.accelerated else None
        self.blocks_that_fit = self._wideband_blocks(layout) if link.scenario.ofdm else self._flat_blocks(layout)

    def _flat_blocks(self, layout: BlockLayout) -> int:
        room = memory_bytes(self._link.device)
        # A whole chain's own randomness follows the batch, so on a CPU the batch must not depend on its company.
        has_whole_chain = any(chain.uplink for chain, _ in self._cases)
        if self._link.device.type == "cpu" and not has_whole_chain:
            room = room or 2 * _LARGE_BYTES
        if not (room and isinstance(self._flat, TorchBackend)):
            return DEVICE_BLOCKS
        needed = self._flat.bytes_for_a_block(layout.realizations, layout.watched, layout.vectors)
        return max(1, room // (2 * needed))

    def _wideband_blocks(self, layout: BlockLayout) -> int:
        link = self._link
        if link.device.type == "cpu":
            return layout.largest_company
        needed = _bytes_for_one_design(link.scenario, layout)
        stacks = self._executor.accelerated.wideband if self._executor.accelerated else None
        if isinstance(stacks, WidebandTorch):
            needed = max(needed, stacks.bytes_for_a_block(layout.realizations, layout.watched, layout.vectors))
        return max(1, (memory_bytes(link.device) or 0) // (2 * needed))

    def values(self, batch: Samples) -> Tensor:
        """Return [case, block], on the device."""
        if not self._analytic:
            return self._executor.sums(batch)
        assert self._flat and isinstance(batch, Batch)
        shares = expected_shares(self._cases, self._flat, self._link, batch)
        bits = batch.levels.shape[-2] * self._link.metric.qam.bits_per_symbol
        return batch.weighted_sums(shares) * (bits * self._link.metric.resolution)


def _bytes_for_one_design(scenario: Scenario, layout: BlockLayout) -> int:
    """Return about the most memory that a block of OFDM takes on its way through one front end after another."""
    assert scenario.ofdm
    heard = scenario.heard(layout.users)
    symbols = layout.vectors + (scenario.pilot_symbols or heard) + heard
    samples = layout.realizations * scenario.ofdm.fft_size * scenario.antennas * symbols
    return 16 * torch.complex64.itemsize * samples


def _on_worker(make: Callable[..., Simulator], placement: Placement, source: ChannelSource, rank: int) -> Simulator:
    device = own_device(placement.device, rank)
    check_device(device)
    return make(source, placement=replace(placement, device=device))
