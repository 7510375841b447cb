"""Who runs tasks. Results come back in order, and do not depend on the workers."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple, Protocol

import torch

from dse.compute.devices import full_precision

Job = Callable[[Any, range], Any]  # called with the station and some numbers
_TASKS_AHEAD = 4  # for each thread. More would only hold more results in memory.


class Station(Protocol):
    """What tasks work at. It outlives them, and another process builds its own."""

    def supplies(self) -> tuple[object, Callable[[], Any]]:
        """Return an object that stands for what is large, and a function that returns that. It is sent once."""

    def blueprint(self) -> Callable[[Any, int], Any]:
        """Return what makes a station from the supplies and the worker's rank on its host."""


class Task(NamedTuple):
    job: Job  # tasks share it, and it is sent once
    numbers: range
    home: int = 0  # tasks with the same home are quickest on the same worker


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many tasks can run at once."""

    def map(self, station: Station, tasks: Sequence[Task]) -> Iterator[Any]:
        """Yield the tasks' results, in their order."""

    def close(self) -> None:
        """Stop the workers that were started for this, and leave those that were joined."""


def on_one_thread(job: Job, station: Any, numbers: range) -> Any:
    """Tasks are parallel among themselves. Torch's own threads would compete, and change the rounding."""
    if torch.get_num_threads() != 1:
        torch.set_num_threads(1)
    return job(station, numbers)


class Threads:
    """Threads in this process. The kernels and Torch release the interpreter lock."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._cleanup = ExitStack()
        self._cleanup.enter_context(full_precision())
        self._cleanup.callback(torch.set_num_threads, torch.get_num_threads())
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="dse")
        self._cleanup.callback(self._pool.shutdown, cancel_futures=True)

    def map(self, station: Station, tasks: Sequence[Task]) -> Iterator[Any]:
        running: deque[Future[Any]] = deque()
        for task in tasks:
            running.append(self._pool.submit(on_one_thread, task.job, station, task.numbers))
            if len(running) > _TASKS_AHEAD * self.count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def close(self) -> None:
        self._cleanup.close()
