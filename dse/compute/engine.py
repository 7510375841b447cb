"""Who runs the simulator's tasks. Results come back in order, and do not depend on the engine."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import torch

from dse.errors import InputError
from dse.receivers.design import Probe
from dse.simulation.simulator import Simulator

Output = TypeVar("Output")
Task = tuple[Sequence[int], Sequence[Probe]]  # block numbers, and what to measure on them
Method = Callable[[Simulator, Sequence[int], Sequence[Probe]], Output]


class Engine(Protocol):
    @property
    def workers(self) -> int: ...

    def map(self, simulator: Simulator, method: Method[Output], tasks: Sequence[Task]) -> Iterator[Output]: ...

    def close(self) -> None: ...


def usable_cores() -> int:
    """Return the cores this process may use: `OMP_NUM_THREADS` and a batch system's CPU set both count."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, torch.get_num_threads())


def check_device(device: torch.device) -> None:
    try:
        torch.ones(1, dtype=torch.complex64, device=device).cpu()
    except Exception as error:  # each backend has its own exception for being absent
        reason = str(error).strip().splitlines()[0].split(". ")[0]
        raise InputError(f"device '{device}' is not available: {reason}. Use --device cpu.") from None


def run_on_one_thread(method: Method[Output], simulator: Simulator, task: Task) -> Output:
    """Tasks are parallel among themselves. Torch's own threads would compete, and change the rounding."""
    if torch.get_num_threads() != 1:
        torch.set_num_threads(1)
    return method(simulator, *task)


class ThreadEngine:
    """Threads in this process. The kernels and Torch release the interpreter lock."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._torch_threads = torch.get_num_threads()
        self._pool = ThreadPoolExecutor(workers, thread_name_prefix="dse")

    def map(self, simulator: Simulator, method: Method[Output], tasks: Sequence[Task]) -> Iterator[Output]:
        running: deque[Future[Any]] = deque()
        for task in tasks:
            running.append(self._pool.submit(run_on_one_thread, method, simulator, task))
            if len(running) > 4 * self.workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        torch.set_num_threads(self._torch_threads)
