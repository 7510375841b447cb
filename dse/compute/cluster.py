"""Dask as the workers. They get a station's supplies and each job once."""

import logging
import os
import pickle
import sys
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import lru_cache
from itertools import groupby
from threading import Lock
from types import ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cloudpickle
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker

from dse.compute.devices import full_precision
from dse.compute.local_cluster import LocalWorkers
from dse.compute.workers import Job, Station, Task, on_one_thread
from dse.errors import InputError
from dse.python_code import is_users_code
from dse.redaction import without_passwords

_log = logging.getLogger(__name__)
_CONNECT_S = 10
_POLL_S = 5  # while it waits for a result, it checks this often that a local worker is alive


class _Depot(WorkerPlugin):  # type: ignore[misc]
    """Holds supplies on each worker. The scheduler gives it to workers that join later too."""

    def __init__(self, supplies: Any) -> None:
        self.supplies = supplies

    def setup(self, worker: Any) -> None:
        self._lock = Lock()
        self._cleanup = ExitStack()
        self._cleanup.enter_context(full_precision())
        self._station = lru_cache(2)(self._load_station)
        self._job = lru_cache(8)(self._load_job)

    def teardown(self, worker: Any) -> None:
        self._cleanup.close()

    # All that is unpickled here was written by `Cluster.map`.
    def _load_station(self, blueprint: bytes, rank: int) -> Any:
        make_station = pickle.loads(blueprint)
        return make_station(self.supplies, rank)

    def _load_job(self, job: bytes, blueprint: bytes, rank: int) -> Job:
        """A job keeps what it has put on its station's device, so the station's arguments are in the cache's key."""
        return pickle.loads(job)

    def run(self, job: bytes, blueprint: bytes, rank: int, numbers: range) -> Any:
        with self._lock:
            loaded = self._job(job, blueprint, rank)
            station = self._station(blueprint, rank)
        return on_one_thread(loaded, station, numbers)


class _SentSupplies(NamedTuple):
    depot: str  # the plugin's name
    token: object  # kept alive, so that no other object gets its id


def _run(ends: tuple[int, int], job: bytes, depot: str, blueprint: bytes, ranks: bytes) -> Any:
    """Run one task on the worker that calls this."""
    worker = get_worker()
    rank = pickle.loads(ranks).get(worker.address, 0)
    return worker.plugins[depot].run(job, blueprint, rank, range(*ends))


def _unique_name(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


def _modules_to_send() -> list[ModuleType]:
    """Return the modules from the user's files that cloudpickle would only refer to by name."""
    already_by_value = cloudpickle.list_registry_pickle_by_value()
    modules = []
    for name, module in list(sys.modules.items()):
        if name == "__main__" or name in already_by_value:
            continue
        has_a_file = "__file__" in getattr(module, "__dict__", ())  # asking a lazy module for it would import it
        if has_a_file and module.__name__ == name and is_users_code(module):
            modules.append(module)
    return modules


def _pickled(job: Any) -> bytes:
    """Pickle the code of the user's files too, which other hosts do not have."""
    with ExitStack() as registered:
        for module in _modules_to_send():
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(job)
        except (pickle.PicklingError, TypeError, RuntimeError) as error:
            raise InputError(f"your modules cannot be sent to a cluster's workers: {error}.") from None


class Cluster:
    """Starts `workers` local processes on loopback, or joins the cluster at `scheduler`."""

    def __init__(self, workers: int | None, threads: int, scheduler: str | None) -> None:
        self._sent: dict[int, _SentSupplies] = {}  # by the token's id
        self._blueprints = WeakKeyDictionary[Station, bytes]()
        self._visible_gpus: dict[str, str | None] = {}  # by the worker's address
        with ExitStack() as cleanup:
            self._local = LocalWorkers(workers, threads, cleanup) if workers else None
            self._client = self._connect(scheduler)
            cleanup.callback(self._client.close)
            if self._local:
                self._wait_for(self._local)
            self._cleanup = cleanup.pop_all()
        if not self._client.nthreads():
            _log.warning("The Dask scheduler has no workers yet. Waiting for them.")

    def _connect(self, scheduler: str | None) -> Client:
        address = self._local.address if self._local else scheduler
        try:
            return Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(without_passwords(f"cannot join the Dask scheduler at {scheduler}: {error}")) from None

    def _wait_for(self, local: LocalWorkers) -> None:
        """Wait until each local process has joined, or has ended."""
        while len(self._client.nthreads()) < max(1, local.alive):
            local.require_one()
            time.sleep(0.05)

    @property
    def count(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def map(self, station: Station, tasks: Sequence[Task]) -> Iterator[Any]:
        futures = self._submit(station, tasks)
        while futures:
            yield self._result(futures.popleft())

    def _submit(self, station: Station, tasks: Sequence[Task]) -> deque[Future]:
        # Everything travels as bytes: Dask would otherwise walk through thousands of tuples for each task.
        ranks = self._ranks()
        blueprint = self._blueprint_of(station)
        depot = self._depot_for(station)
        addresses = sorted(ranks)
        homes = {task.home for task in tasks}
        keeps_homes = len(homes) >= len(addresses) > 1  # only where there is a home for every worker

        def job_and_worker(task: Task) -> tuple[Job, str | None]:
            return task.job, addresses[task.home % len(addresses)] if keeps_homes else None

        sent_jobs = {}
        futures: deque[Future] = deque()
        for (job, address), group in groupby(tasks, key=job_and_worker):
            if job not in sent_jobs:
                sent_jobs[job] = self._client.submit(bytes, _pickled(job), key=_unique_name("dse-job"))
            ends = [(task.numbers.start, task.numbers.stop) for task in group]
            futures += self._client.map(
                _run,
                ends,
                [sent_jobs[job]] * len(ends),
                key=[_unique_name("dse") for _ in ends],
                workers=[address] if keeps_homes else None,
                allow_other_workers=keeps_homes,
                depot=depot,
                blueprint=blueprint,
                ranks=pickle.dumps(ranks),
            )
        return futures

    def _result(self, future: Future) -> Any:
        while True:
            try:
                return future.result(timeout=_POLL_S)
            except KilledWorker as error:
                raise OSError(f"the cluster's workers keep dying: {error}") from None
            except TimeoutError:
                pass
            if self._local:
                self._local.require_one()

    def _ranks(self) -> dict[str, int]:
        """Number the workers that share a host and a list of GPUs. Under dask-cuda, each lists its own GPU first."""
        addresses = sorted(self._client.nthreads())
        new = [address for address in addresses if address not in self._visible_gpus]
        if new:
            self._visible_gpus |= self._client.run(os.getenv, "CUDA_VISIBLE_DEVICES", workers=new, on_error="ignore")
        numbered: Counter[tuple[str, str | None]] = Counter()
        ranks = {}
        for address in addresses:
            host, _, _port = address.rpartition(":")
            peers = (host, self._visible_gpus.get(address))
            ranks[address] = numbered[peers]
            numbered[peers] += 1
        return ranks

    def _blueprint_of(self, station: Station) -> bytes:
        """Workers know a station by these bytes, so it is pickled once."""
        if station not in self._blueprints:
            self._blueprints[station] = _pickled(station.blueprint())
        return self._blueprints[station]

    def _depot_for(self, station: Station) -> str:
        """Return the name of the plugin that holds the station's supplies, which are sent on first use."""
        token, make_supplies = station.supplies()
        if id(token) not in self._sent:
            name = _unique_name("dse-depot")
            self._client.register_plugin(_Depot(make_supplies()), name)
            self._sent[id(token)] = _SentSupplies(name, token)
        return self._sent[id(token)].depot

    def close(self) -> None:
        with self._cleanup:
            if self._client.status == "running" and not self._local:  # a joined cluster lives on
                for sent in self._sent.values():
                    self._client.unregister_worker_plugin(sent.depot)
