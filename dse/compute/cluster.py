"""Dask as the engine. Workers get settings and seeds, file channels once, and return integer counts."""

import logging
import pickle
import uuid
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any

import cloudpickle
import torch
from distributed import Client, KilledWorker, LocalCluster, WorkerPlugin, get_worker

from dse.channels.files import ChannelFile
from dse.channels.sources import ChannelSource
from dse.compute.engine import Method, Output, Task, check_device, run_on_one_thread, usable_cores
from dse.errors import InputError
from dse.redaction import without_passwords
from dse.simulation.blocks import DRAW_BLOCKS, Blocks
from dse.simulation.simulator import Simulator

_log = logging.getLogger(__name__)
_CONNECT_S = 10


def own_device(device: torch.device, rank: int) -> torch.device:
    """Spread the workers of one host over its GPUs, unless the user named one."""
    if device.type == "cuda" and device.index is None and torch.cuda.device_count() > 1:
        return torch.device("cuda", rank % torch.cuda.device_count())
    return device


class _Channels(WorkerPlugin):  # type: ignore[misc]
    """Holds a channel source on each worker. The scheduler gives it to workers that join later too."""

    def __init__(self, source: ChannelSource) -> None:
        self._source = source

    def setup(self, worker: Any) -> None:
        self.blocks = lru_cache(2)(lambda *settings: Blocks(settings[0], self._source, *settings[1:]))
        self.simulator = lru_cache(4)(self._make_simulator)

    def _make_simulator(self, recipe: bytes, rank: int) -> Simulator:
        settings, device, tuning, uplink = pickle.loads(recipe)  # written by DaskEngine.map
        device = own_device(device, rank)
        check_device(device)
        return Simulator(self.blocks(*settings), device, tuning, uplink)


def _run(task: bytes, plugin: str, recipe: bytes, ranks: bytes) -> Any:
    worker = get_worker()
    channels = worker.plugins[plugin]
    assert isinstance(channels, _Channels)
    method, numbers, probes = pickle.loads(task)
    simulator = channels.simulator(recipe, pickle.loads(ranks).get(worker.address, worker.port))
    return run_on_one_thread(method, simulator, (numbers, pickle.loads(probes)))


class DaskEngine:
    """Starts `workers` local processes on loopback, or joins the cluster at `scheduler`."""

    def __init__(self, workers: int | None, scheduler: str | None, device: torch.device) -> None:
        self._cluster = None
        self._plugins: dict[int, tuple[str, ChannelSource]] = {}
        if workers:
            self._cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=max(1, usable_cores() // workers) if device.type == "cpu" else 1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.ERROR,
            )
        try:
            self._client = Client(self._cluster or scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(without_passwords(f"cannot join the Dask scheduler at {scheduler}: {error}")) from None
        if not self._client.nthreads():
            _log.warning("The Dask scheduler has no workers yet. Waiting for them.")

    @property
    def workers(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def map(self, simulator: Simulator, method: Method[Output], tasks: Sequence[Task]) -> Iterator[Output]:
        # Everything travels as bytes: Dask would otherwise walk through thousands of tuples for each task.
        blocks, probe_bytes = simulator.blocks, {id(probes): probes for _, probes in tasks}
        packed = {key: pickle.dumps(probes) for key, probes in probe_bytes.items()}
        settings = (blocks.scenario, blocks.users, blocks.stream)
        ranks, plugin = self._ranks(), self._plugin_for(blocks.source)
        recipe = cloudpickle.dumps((settings, simulator.device, simulator.tuning, simulator.custom))
        addresses, futures = sorted(ranks), deque[Any]()
        # Where a stage has a draw of channels for every worker, each draw stays with one, and is made once.
        spread = len({numbers[0] // DRAW_BLOCKS for numbers, _ in tasks}) >= len(addresses) > 1
        for draw, group in groupby(tasks, key=lambda task: task[0][0] // DRAW_BLOCKS if spread else 0):
            payloads = [pickle.dumps((method, numbers, packed[id(probes)])) for numbers, probes in group]
            futures += self._client.map(
                _run,
                payloads,
                key=[f"dse-{uuid.uuid4().hex}" for _ in payloads],
                workers=[addresses[draw % len(addresses)]] if spread else None,
                allow_other_workers=spread,
                plugin=plugin,
                recipe=recipe,
                ranks=pickle.dumps(ranks),
            )
        try:
            while futures:
                yield futures.popleft().result()
        except KilledWorker as error:
            raise OSError(f"the cluster's workers keep dying: {error}") from None

    def _ranks(self) -> dict[str, int]:
        by_host = defaultdict(list)
        for address in sorted(self._client.nthreads()):
            by_host[address.rpartition(":")[0]].append(address)
        return {address: rank for addresses in by_host.values() for rank, address in enumerate(addresses)}

    def _plugin_for(self, source: ChannelSource) -> str:
        if id(source) not in self._plugins:
            name = f"dse-channels-{uuid.uuid4().hex}"
            self._client.register_plugin(
                _Channels(source.in_memory() if isinstance(source, ChannelFile) else source), name
            )
            self._plugins[id(source)] = (name, source)
        return self._plugins[id(source)][0]

    def close(self) -> None:
        if self._client.status == "running":
            for name, _ in self._plugins.values():
                self._client.unregister_worker_plugin(name)
        self._client.close()
        if self._cluster:
            self._cluster.close()
