"""Dask as the workers. They get a station's supplies and each job once."""

import logging
import os
import pickle
import sys
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache
from itertools import groupby
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
from distributed import Client, KilledWorker, WorkerPlugin, get_worker

from dse.compute.devices import full_precision
from dse.compute.local_cluster import LocalWorkers
from dse.compute.workers import Station, Task, on_one_thread
from dse.errors import InputError
from dse.python_code import is_users_code
from dse.redaction import without_passwords

_log = logging.getLogger(__name__)
_CONNECT_S = 10


class _Depot(WorkerPlugin):  # type: ignore[misc]
    """Holds supplies on each worker. The scheduler gives it to workers that join later too."""

    def __init__(self, supplies: Any) -> None:
        self.supplies = supplies

    def setup(self, worker: Any) -> None:
        self._lock = Lock()
        self._cleanup = ExitStack()
        self._cleanup.enter_context(full_precision())
        # All that is unpickled here was written by `Cluster.map`. A job keeps what it has put on its station's device.
        self._station = lru_cache(2)(lambda blueprint, rank: pickle.loads(blueprint)(self.supplies, rank))
        self._job = lru_cache(8)(lambda job, blueprint, rank: pickle.loads(job))

    def teardown(self, worker: Any) -> None:
        self._cleanup.close()

    def run(self, job: bytes, blueprint: bytes, rank: int, numbers: range) -> Any:
        with self._lock:
            unpacked = self._job(job, blueprint, rank)
            station = self._station(blueprint, rank)
        return on_one_thread(unpacked, station, numbers)


def _run(ends: tuple[int, int], job: bytes, depot: str, blueprint: bytes, ranks: bytes) -> Any:
    worker = get_worker()
    return worker.plugins[depot].run(job, blueprint, pickle.loads(ranks).get(worker.address, 0), range(*ends))


def _pickled(job: Any) -> bytes:
    """Pickle the code of the user's files too, which other hosts do not have."""
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name != "__main__" and "__file__" in getattr(module, "__dict__", ()) and module.__name__ == name
        if is_users_code(module) and name not in cloudpickle.list_registry_pickle_by_value()
    ]
    with ExitStack() as registered:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(job)
        except (pickle.PicklingError, TypeError, RuntimeError) as error:
            raise InputError(f"your modules cannot be sent to a cluster's workers: {error}.") from None


class Cluster:
    """Starts `workers` local processes on loopback, or joins the cluster at `scheduler`."""

    def __init__(self, workers: int | None, threads: int, scheduler: str | None) -> None:
        self._depots: dict[int, tuple[str, object]] = {}
        self._blueprints = WeakKeyDictionary[Station, bytes]()
        self._visible_gpus: dict[str, str | None] = {}
        with ExitStack() as cleanup:
            self._local = LocalWorkers(workers, threads, cleanup) if workers else None
            try:
                address = self._local.address if self._local else scheduler
                self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(without_passwords(f"cannot join the Dask scheduler at {scheduler}: {error}")) from None
            cleanup.callback(self._client.close)
            while self._local and len(self._client.nthreads()) < max(1, self._local.alive):
                self._local.require_one()
                time.sleep(0.05)
            self._cleanup = cleanup.pop_all()
        if not self._client.nthreads():
            _log.warning("The Dask scheduler has no workers yet. Waiting for them.")

    @property
    def count(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def map(self, station: Station, tasks: Sequence[Task]) -> Iterator[Any]:
        # Everything travels as bytes: Dask would otherwise walk through thousands of tuples for each task.
        ranks = self._ranks()
        futures = deque[Any]()
        jobs = {}
        if station not in self._blueprints:  # workers know a station by these bytes
            self._blueprints[station] = _pickled(station.blueprint())
        shared = {"depot": self._depot_for(station), "blueprint": self._blueprints[station]}
        addresses = sorted(ranks)
        spread = len({task.home for task in tasks}) >= len(addresses) > 1  # there is a home for every worker
        for (job, home), group in groupby(tasks, key=lambda task: (task.job, task.home if spread else 0)):
            if job not in jobs:
                jobs[job] = self._client.submit(bytes, _pickled(job), key=f"dse-job-{uuid.uuid4().hex}")
            ends = [(task.numbers.start, task.numbers.stop) for task in group]
            futures += self._client.map(
                _run,
                ends,
                [jobs[job]] * len(ends),
                key=[f"dse-{uuid.uuid4().hex}" for _ in ends],
                workers=[addresses[home % len(addresses)]] if spread else None,
                allow_other_workers=spread,
                ranks=pickle.dumps(ranks),
                **shared,
            )
        while futures:
            yield self._result(futures.popleft())

    def _result(self, future: Any) -> Any:
        while True:
            try:
                with suppress(TimeoutError):
                    return future.result(timeout=5)
            except KilledWorker as error:
                raise OSError(f"the cluster's workers keep dying: {error}") from None
            if self._local:
                self._local.require_one()

    def _ranks(self) -> dict[str, int]:
        """Number the workers that share a host and a list of GPUs. Under dask-cuda, each lists its own GPU first."""
        workers = sorted(self._client.nthreads())
        peers = defaultdict(list)
        if new := [address for address in workers if address not in self._visible_gpus]:
            self._visible_gpus |= self._client.run(os.getenv, "CUDA_VISIBLE_DEVICES", workers=new, on_error="ignore")
        for address in workers:
            peers[address.rpartition(":")[0], self._visible_gpus.get(address)].append(address)
        return {address: rank for addresses in peers.values() for rank, address in enumerate(addresses)}

    def _depot_for(self, station: Station) -> str:
        token, supplies = station.supplies()
        if id(token) not in self._depots:
            name = f"dse-depot-{uuid.uuid4().hex}"
            self._client.register_plugin(_Depot(supplies()), name)
            self._depots[id(token)] = (name, token)
        return self._depots[id(token)][0]

    def close(self) -> None:
        with self._cleanup:
            if self._client.status == "running" and not self._local:
                for name, _ in self._depots.values():
                    self._client.unregister_worker_plugin(name)
