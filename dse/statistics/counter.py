"""Sums over blocks, each computed once and kept."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, repeat, takewhile

import numpy as np
from numpy.typing import NDArray
from torch import nn

from dse.compute.workers import Task, Workers
from dse.environment.block_layout import DRAW_BLOCKS
from dse.environment.importance import WEIGHT_UNIT
from dse.receivers.assembly import Chain
from dse.simulation.simulator import OperatingPoint, Request, Simulator
from dse.statistics.store import ErrorCount, SumStore

Shares = NDArray[np.float64]  # [point, replication]: the share of bits that is lost
_Counts = NDArray[np.int64]
_SAVE_EVERY_S = 5.0
_POINTS_IN_A_TASK = 4096
# A task should last about 50 ms, or 400 (block, operating point) pairs. Making a block costs as much as 10.
_TASK_SIZE = 400
_BLOCK_COST = 10


class ErrorCounter:
    """Keeps one sum for each operating point, stage and replication, so memory does not follow the samples."""

    def __init__(
        self, simulator: Simulator, workers: Workers, modules: Mapping[str, nn.Module], store: SumStore | None = None
    ) -> None:
        self.simulator = simulator
        self.layout = simulator.layout
        self.simulated = 0  # (block, point) pairs computed here, and not read from the store
        self.on_progress: Callable[[float], None] = lambda _: None  # each pass reports shares that sum to one
        self._workers = workers
        self.modules = modules
        self._store = store
        self._counts_in_a_block = self.layout.bits * WEIGHT_UNIT * simulator.metric.resolution
        self._sums: dict[OperatingPoint, dict[int, _Counts]] = defaultdict(dict)
        self._unsaved: list[ErrorCount] = []
        self._saved_at = time.monotonic()
        for point, blocks, sums in store.load() if store else ():
            self._sums[point][blocks] = sums
        self._from_grid_only_run = self._grid_only_sums() if store and store.began_grid_only() else set()

    def _grid_only_sums(self) -> set[tuple[OperatingPoint, int]]:
        probed = {chain for chain, snr_point in self._sums if snr_point % 1}
        points = [(chain, snr_point) for chain, snr_point in self._sums if chain not in probed]
        return {(point, blocks) for point in points for blocks in self._sums[point]}

    def is_from_grid_only_run(self, point: OperatingPoint, blocks: int) -> bool:
        """Tell whether this sum was stored by a run that simulated no SNR between the grid's points."""
        return (point, blocks) in self._from_grid_only_run

    def shares(self, points: Sequence[OperatingPoint], blocks: int | Sequence[int]) -> Shares:
        """Return the lost share in each replication, over each point's first `blocks`. Its mean is that of all."""
        counts = [blocks] * len(points) if isinstance(blocks, int) else blocks
        self._simulate(zip(points, counts, strict=True))
        replications = min(self.layout.replications, int(np.min(blocks)))
        sums = np.array([self._sums[point][count][:replications] for point, count in zip(points, counts, strict=True)])
        return sums * (replications / self._counts_in_a_block / np.reshape(blocks, (-1, 1)))

    def has_seen(self, chains: Iterable[Chain]) -> bool:
        return {chain for (chain, _), sums in self._sums.items() if sums}.issuperset(chains)

    def expected(self, points: Sequence[OperatingPoint], blocks: int) -> NDArray[np.float64]:
        """Return the analytic estimate [point] of the lost share."""
        shares = []
        for first in range(0, len(points), _POINTS_IN_A_TASK // 8):
            request = Request(points[first : first + _POINTS_IN_A_TASK // 8], self.modules, analytic=True)
            shares.append(np.concatenate(list(self._workers.map(self.simulator, self._tasks(request, 0, blocks)))))
        return np.concatenate(shares, 1).mean(0, np.float64) / self._counts_in_a_block

    def _simulate(self, wanted: Iterable[tuple[OperatingPoint, int]]) -> None:
        """Compute the missing sums in one pass over the blocks, in which the operating points share their work."""
        missing: dict[OperatingPoint, tuple[int, ...]] = defaultdict(tuple)  # sets would keep the collector busy
        for point, blocks in wanted:
            if blocks not in self._sums[point]:
                missing[point] += (blocks,)
        points = sorted(missing, key=lambda point: (point[1], point[0]))
        for first in range(0, len(points), _POINTS_IN_A_TASK):
            part = {point: missing[point] for point in points[first : first + _POINTS_IN_A_TASK]}
            self._extend(part, len(part) / len(points))

    def first_sums(self) -> dict[OperatingPoint, tuple[int, _Counts]]:
        """Return for each operating point the most blocks up to the first stage that it has sums of, and those."""
        most = {p: max((n for n in sums if n <= self.layout.first_stage), default=0) for p, sums in self._sums.items()}
        return {point: (blocks, self._sums[point][blocks]) for point, blocks in most.items() if blocks}

    def recount(self, blocks: Mapping[OperatingPoint, int]) -> dict[OperatingPoint, _Counts]:
        """Return the sums in each replication over so many blocks, simulated now. Nothing is kept."""
        points = list(blocks)
        ends = np.array(list(blocks.values()), np.int64)
        totals = np.zeros((len(points), self.layout.replications), np.int64)
        for _ in self._add_blocks(totals, points, np.zeros_like(ends), ends, set(blocks.values())):
            pass
        return dict(zip(points, totals, strict=True))

    def save(self) -> None:
        if self._store and self._unsaved:
            self._store.save(self._unsaved)
        self._unsaved = []
        self._saved_at = time.monotonic()

    def _extend(self, missing: Mapping[OperatingPoint, Sequence[int]], share: float) -> None:
        points = list(missing)
        replications = self.layout.replications
        starts = np.array([max((n for n in self._sums[p] if n < min(missing[p])), default=0) for p in points])
        ends = np.array([max(missing[point]) for point in points])
        zeros = np.zeros(replications, np.int64)
        totals = np.array([self._sums[p].get(start, zeros) for p, start in zip(points, starts.tolist(), strict=True)])
        # Sums are kept at every stage on the way, since another design may ask for them.
        stops = {*takewhile(lambda stage: stage <= ends.max(), self.layout.stages())}.union(*missing.values())
        for task, rows in self._add_blocks(totals, points, starts, ends, stops):
            self.simulated += (size := len(task.numbers) * len(rows))
            due = self._store and time.monotonic() - self._saved_at > _SAVE_EVERY_S
            if task.numbers.stop in stops or due:
                self._keep([points[row] for row in rows], task.numbers.stop, totals[rows])
            if due:
                self.save()
            self.on_progress(share * size / (ends - starts).sum())

    def _add_blocks(
        self, totals: _Counts, points: list[OperatingPoint], starts: _Counts, ends: _Counts, stops: set[int]
    ) -> Iterator[tuple[Task, NDArray[np.intp]]]:
        """Add each task's counts to `totals` [point, replication], and yield it with its operating points."""
        work = list(self._stretches(points, starts, ends, stops))
        for (task, rows), sums in zip(work, self._workers.map(self.simulator, [t for t, _ in work]), strict=True):
            for number, column in zip(task.numbers, sums, strict=True):
                totals[rows, number % self.layout.replications] += column
            yield task, rows

    def _stretches(
        self, points: list[OperatingPoint], starts: _Counts, ends: _Counts, stops: set[int]
    ) -> Iterator[tuple[Task, NDArray[np.intp]]]:
        """Yield tasks in the order of their blocks, each with the operating points that lack those blocks."""
        rows = np.empty(0, np.intp)
        request = None
        for first, end in pairwise(sorted({*starts.tolist(), *stops})):
            behind = np.flatnonzero((starts <= first) & (ends >= end))
            if not len(behind):
                continue
            if request is None or not np.array_equal(rows, behind):
                rows = behind
                request = Request([points[row] for row in behind], self.modules)
            yield from ((task, rows) for task in self._tasks(request, first, end))

    def _tasks(self, request: Request, first: int, end: int) -> list[Task]:
        size = self.simulator.placement.blocks_in_a_task
        quick = min(_TASK_SIZE // (_BLOCK_COST + len(request.points)), (end - first) // (2 * self._workers.count))
        if quick >= DRAW_BLOCKS // 2:  # short work would wait for its neighbour's channels
            size = max(size, -(-quick // DRAW_BLOCKS) * DRAW_BLOCKS)
        edges = [first, *range(first // size * size + size, end, size), end]
        return [Task(request, range(*ends), ends[0] // max(size, DRAW_BLOCKS)) for ends in pairwise(edges)]

    def _keep(self, points: Sequence[OperatingPoint], blocks: int, totals: _Counts) -> None:
        for point, sums in zip(points, totals, strict=True):
            self._sums[point][blocks] = sums
        if self._store:
            self._unsaved += zip(points, repeat(blocks), totals)
