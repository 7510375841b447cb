"""Sums of error counts over blocks, each computed once and kept."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dse.compute.engine import Engine
from dse.measurement.store import CountStore
from dse.receivers.design import Probe
from dse.simulation.blocks import DRAW_BLOCKS
from dse.simulation.simulator import Simulator

_SAVE_EVERY_S = 10.0
_PROBES_IN_A_TASK = 4096
# A task should last about 50 ms, or 400 probe-blocks. Making a block costs as much as 30 probes.
_TASK_SIZE, _BLOCK_COST = 400, 30


class Counter:
    """Keeps a fixed number of sums for each probe and stage, so memory does not follow the samples."""

    def __init__(self, simulator: Simulator, engine: Engine, store: CountStore | None = None) -> None:
        self.simulator, self._engine, self.store = simulator, engine, store
        self.simulated = 0  # (block, node, design) counts computed here, not read from the store
        self.waiting_s = 0.0
        self._sums: dict[Probe, dict[int, NDArray[np.int64]]] = defaultdict(dict)
        for probe, blocks, errors in store.load() if store else ():
            self._sums[probe][blocks] = errors

    def has(self, probe: Probe, blocks: int) -> bool:
        return blocks in self._sums[probe]

    def errors(
        self, probes: Sequence[Probe], blocks: int, progress: Callable[[float], None] | None = None
    ) -> NDArray[np.int64]:
        """Return errors [probe, group] over the first `blocks` blocks. `progress` gets shares that sum to one."""
        missing = sorted(
            {probe for probe in probes if not self.has(probe, blocks)}, key=lambda p: (p[1], p[0].antennas, p)
        )
        for first in range(0, len(missing), _PROBES_IN_A_TASK):
            part = missing[first : first + _PROBES_IN_A_TASK]
            self._extend(part, blocks, progress or (lambda _: None), len(part) / len(missing))
        if progress and not missing:
            progress(1.0)
        return np.stack([self._sums[probe][blocks] for probe in probes])[:, :blocks]

    def _extend(self, probes: list[Probe], blocks: int, progress: Callable[[float], None], share: float) -> None:
        groups = self.simulator.blocks.groups
        done = {probe: max((n for n in self._sums[probe] if n < blocks), default=0) for probe in probes}
        probes = sorted(probes, key=done.__getitem__)  # those that need a block are then always a prefix
        totals = np.stack([self._sums[probe].get(done[probe], np.zeros(groups, np.int64)) for probe in probes])
        tasks, workers = [], self._engine.workers
        for start, end in pairwise([*sorted(set(done.values())), blocks]):
            behind = [probe for probe in probes if done[probe] <= start]
            size = min(_TASK_SIZE // (_BLOCK_COST + len(behind)), (end - start) // (2 * workers))
            size = max(size, self.simulator.blocks_at_once())
            if size >= DRAW_BLOCKS // 4:  # short work would wait for its neighbour's channels
                size = -(-size // DRAW_BLOCKS) * DRAW_BLOCKS
            tasks += [(range(first, min(first + size, end)), behind) for first in range(start, end, size)]

        work = sum(blocks - count for count in done.values())
        began = saved = time.monotonic()
        for (numbers, behind), counts in zip(
            tasks, self._engine.map(self.simulator, Simulator.count, tasks), strict=True
        ):
            for number, row in zip(numbers, counts, strict=True):
                totals[: len(behind), number % groups] += row
            self.simulated += counts.size
            progress(share * counts.size / work)
            if numbers.stop < blocks and time.monotonic() - saved > _SAVE_EVERY_S and self.store:
                self.store.save(zip(behind, [numbers.stop] * len(behind), totals, strict=False))
                saved = time.monotonic()
        self.waiting_s += time.monotonic() - began
        for probe, total in zip(probes, totals, strict=True):
            self._sums[probe][blocks] = total
        if self.store:
            self.store.save(zip(probes, [blocks] * len(probes), totals, strict=True))
