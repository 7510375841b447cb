"""Sums over blocks, each computed once and kept."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import nn

from dse.compute.workers import Task, Workers
from dse.environment.block_layout import DRAW_BLOCKS
from dse.environment.importance import WEIGHT_UNIT
from dse.receivers.chain import Chain
from dse.simulation.simulator import OperatingPoint, Request, Simulator
from dse.statistics.store import ErrorCount, SumStore

Shares = NDArray[np.float64]  # [point, replication]: the share of bits that is lost
_Integers = NDArray[np.int64]
_SAVE_EVERY_S = 5.0
_POINTS_IN_A_TASK = 4096
_ANALYTIC_POINTS_IN_A_TASK = 512
# A task should last about 50 ms, or 400 (block, operating point) pairs. Making a block costs as much as 10.
_TASK_SIZE = 400
_BLOCK_COST = 10


class _Pass(NamedTuple):
    """One pass over the blocks, in which each operating point takes those from its start up to its end."""

    points: list[OperatingPoint]
    starts: _Integers  # [point]
    ends: _Integers  # [point]
    stops: set[int]  # the numbers of blocks at which a task must end, the points' ends among them
    totals: _Integers  # [point, replication]: the sums so far


class _Work(NamedTuple):
    task: Task
    rows: NDArray[np.intp]  # of its operating points in the pass


def _by_snr(point: OperatingPoint) -> tuple[float, Chain]:
    chain, snr_point = point
    return snr_point, chain


class ErrorCounter:
    """Keeps one sum for each operating point, stage and replication, so memory does not follow the samples."""

    def __init__(
        self, simulator: Simulator, workers: Workers, modules: Mapping[str, nn.Module], store: SumStore | None = None
    ) -> None:
        self.simulator = simulator
        self.layout = simulator.layout
        self.modules = modules
        self.simulated = 0  # (block, point) pairs computed here, and not read from the store
        self.on_progress: Callable[[float], None] = lambda _: None  # each pass reports shares that sum to one
        self._workers = workers
        self._store = store
        self._counts_in_a_block = self.layout.bits * WEIGHT_UNIT * simulator.metric.resolution
        self._sums: dict[OperatingPoint, dict[int, _Integers]] = defaultdict(dict)  # by the number of blocks
        self._from_grid_only_run: dict[OperatingPoint, tuple[int, ...]] = {}
        self._unsaved: list[ErrorCount] = []
        self._saved_at = time.monotonic()
        if store:
            self._load(store)

    def _load(self, store: SumStore) -> None:
        for count in store.load():
            self._sums[count.point][count.blocks] = count.sums
        if store.began_grid_only():
            probed_since = {chain for chain, snr_point in self._sums if snr_point != int(snr_point)}
            for point, sums in self._sums.items():
                chain, _ = point
                if chain not in probed_since:
                    self._from_grid_only_run[point] = tuple(sums)

    def shares(self, points: Sequence[OperatingPoint], blocks: int | Sequence[int]) -> Shares:
        """Return the lost share in each replication, over each point's first `blocks`. Its mean is that of all."""
        counts = [blocks] * len(points) if isinstance(blocks, int) else blocks
        self._simulate(zip(points, counts, strict=True))
        replications = min(self.layout.replications, int(np.min(blocks)))
        sums = np.array([self._sums[point][count][:replications] for point, count in zip(points, counts, strict=True)])
        return sums * (replications / self._counts_in_a_block / np.reshape(blocks, (-1, 1)))

    def expected(self, points: Sequence[OperatingPoint], blocks: int) -> NDArray[np.float64]:
        """Return the analytic estimate [point] of the lost share."""
        counts = []  # each [block, point]
        for first in range(0, len(points), _ANALYTIC_POINTS_IN_A_TASK):
            request = Request(points[first : first + _ANALYTIC_POINTS_IN_A_TASK], self.modules, analytic=True)
            results = self._workers.map(self.simulator, self._tasks(request, 0, blocks))
            counts.append(np.concatenate(list(results)))
        return np.concatenate(counts, 1).mean(0, np.float64) / self._counts_in_a_block

    def has_seen(self, chains: Iterable[Chain]) -> bool:
        """Tell whether each of these chains has a sum at some SNR."""
        seen = {chain for (chain, _), sums in self._sums.items() if sums}
        return seen.issuperset(chains)

    def is_from_grid_only_run(self, point: OperatingPoint, blocks: int) -> bool:
        """Tell whether this sum was stored by a run that simulated no SNR between the grid's points."""
        return blocks in self._from_grid_only_run.get(point, ())

    def first_sums(self) -> dict[OperatingPoint, ErrorCount]:
        """Return each operating point's sums over the most blocks that it has, up to the first stage."""
        counts = {}
        for point in self._sums:
            blocks = self._most_blocks(point, limit=self.layout.first_stage)
            if blocks:
                counts[point] = ErrorCount(point, blocks, self._sums[point][blocks])
        return counts

    def recount(self, blocks: Mapping[OperatingPoint, int]) -> dict[OperatingPoint, _Integers]:
        """Return the sums in each replication over so many blocks, simulated now. Nothing is kept."""
        points = list(blocks)
        ends = np.array(list(blocks.values()), np.int64)
        totals = np.zeros((len(points), self.layout.replications), np.int64)
        for _ in self._run(_Pass(points, np.zeros_like(ends), ends, set(blocks.values()), totals)):
            pass
        return dict(zip(points, totals, strict=True))

    def save(self) -> None:
        """Write the new sums to the store, if there is one."""
        if self._store and self._unsaved:
            self._store.save(self._unsaved)
        self._unsaved = []
        self._saved_at = time.monotonic()

    def _most_blocks(self, point: OperatingPoint, limit: int) -> int:
        """Return the most blocks, up to `limit`, that the point has sums of."""
        return max((blocks for blocks in self._sums[point] if blocks <= limit), default=0)

    def _simulate(self, wanted: Iterable[tuple[OperatingPoint, int]]) -> None:
        """Compute the missing sums in few passes over the blocks, in which the operating points share their work."""
        missing: dict[OperatingPoint, tuple[int, ...]] = defaultdict(tuple)  # sets would keep the collector busy
        for point, blocks in wanted:
            if blocks not in self._sums[point]:
                missing[point] += (blocks,)
        points = sorted(missing, key=_by_snr)
        for first in range(0, len(points), _POINTS_IN_A_TASK):
            part = {point: missing[point] for point in points[first : first + _POINTS_IN_A_TASK]}
            self._extend(part, len(part) / len(points))

    def _extend(self, missing: Mapping[OperatingPoint, Sequence[int]], share: float) -> None:
        """Simulate and keep the points' sums over those numbers of blocks. It reports `share` of the progress."""
        plan = self._plan(missing)
        all_pairs = (plan.ends - plan.starts).sum()
        for task, rows in self._run(plan):
            pairs = len(task.numbers) * len(rows)
            self.simulated += pairs
            save_is_due = self._store is not None and time.monotonic() - self._saved_at > _SAVE_EVERY_S
            if task.numbers.stop in plan.stops or save_is_due:
                self._keep([plan.points[row] for row in rows], task.numbers.stop, plan.totals[rows])
            if save_is_due:
                self.save()
            self.on_progress(share * pairs / all_pairs)

    def _plan(self, missing: Mapping[OperatingPoint, Sequence[int]]) -> _Pass:
        """Each point goes on from the last sum that it has before the first that it lacks."""
        points = list(missing)
        starts = [self._most_blocks(point, limit=min(missing[point]) - 1) for point in points]
        ends = [max(missing[point]) for point in points]
        zeros = np.zeros(self.layout.replications, np.int64)
        totals = [self._sums[point].get(start, zeros) for point, start in zip(points, starts, strict=True)]
        stops = {blocks for wanted in missing.values() for blocks in wanted}
        last = max(ends)
        for stage in self.layout.stages():  # another design may ask for the sums at any stage on the way
            if stage > last:
                break
            stops.add(stage)
        return _Pass(points, np.array(starts), np.array(ends), stops, np.array(totals))

    def _run(self, plan: _Pass) -> Iterator[_Work]:
        """Add each task's counts to the pass's totals, and then yield it."""
        all_work = list(self._divide(plan))
        results = self._workers.map(self.simulator, [work.task for work in all_work])
        for work, counts in zip(all_work, results, strict=True):
            for number, counts_of_block in zip(work.task.numbers, counts, strict=True):
                plan.totals[work.rows, number % self.layout.replications] += counts_of_block
            yield work

    def _divide(self, plan: _Pass) -> Iterator[_Work]:
        """Yield tasks in the order of their blocks, each with the operating points that lack those blocks."""
        rows = np.empty(0, np.intp)
        request = None
        for first, end in pairwise(sorted({*plan.starts.tolist(), *plan.stops})):
            lacking = np.flatnonzero((plan.starts <= first) & (plan.ends >= end))
            if not len(lacking):
                continue
            if request is None or not np.array_equal(rows, lacking):  # else the workers keep their plan for it
                rows = lacking
                request = Request([plan.points[row] for row in rows], self.modules)
            for task in self._tasks(request, first, end):
                yield _Work(task, rows)

    def _tasks(self, request: Request, first: int, end: int) -> list[Task]:
        """Cut the blocks from `first` up to `end` at the multiples of a task's size."""
        size = self._blocks_in_a_task(len(request.points), end - first)
        size = max(size, len(self.layout.company(end - 1)))
        first_cut = (first // size + 1) * size
        edges = [first, *range(first_cut, end, size), end]
        blocks_in_a_home = max(size, DRAW_BLOCKS)  # blocks that are drawn together are quickest on one worker
        return [Task(request, range(start, stop), start // blocks_in_a_home) for start, stop in pairwise(edges)]

    def _blocks_in_a_task(self, points: int, blocks: int) -> int:
        usual = self.simulator.placement.blocks_in_a_task
        short_enough = _TASK_SIZE // (_BLOCK_COST + points)
        two_for_each_worker = blocks // (2 * self._workers.count)
        most = min(short_enough, two_for_each_worker)
        if most < DRAW_BLOCKS // 2:
            return usual
        # Short work would wait for its neighbour's channels, so it takes whole draws.
        return max(usual, math.ceil(most / DRAW_BLOCKS) * DRAW_BLOCKS)

    def _keep(self, points: Sequence[OperatingPoint], blocks: int, totals: _Integers) -> None:
        for point, sums in zip(points, totals, strict=True):
            self._sums[point][blocks] = sums
            if self._store:
                self._unsaved.append(ErrorCount(point, blocks, sums))
