"""`Compute`: the user's choice of where to simulate."""

from dataclasses import dataclass
from typing import Literal

import torch

from dse.compute.devices import check_device, parse_device, usable_cores
from dse.compute.workers import Threads, Workers
from dse.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where to simulate. The default is threads in this process, on the CPU.

    Attributes:
        device: A Torch device. On a cluster, "cuda" gives each worker a GPU of its own where there are several.
        workers: Start a local Dask cluster with this many processes.
        scheduler: Or join the Dask cluster at this address.
        backend: "kernels" are for the CPU only, and "torch" is the code that other devices run. "auto" chooses so.
    """

    device: str = "cpu"
    workers: int | None = None
    scheduler: str | None = None
    backend: Literal["auto", "kernels", "torch"] = "auto"

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("give --workers or --scheduler, not both.")
        if self.workers is not None and not 1 <= self.workers <= 1024:
            raise InputError(f"--workers must be from 1 to 1024, not {self.workers}.")
        if self.backend not in ("auto", "kernels", "torch"):
            raise InputError(f"--backend must be auto, kernels or torch, not {self.backend!r}.")

    def checked_device(self) -> torch.device:
        device = parse_device(self.device)
        if self.backend == "kernels" and device.type != "cpu":
            raise InputError(f"the kernels run on the CPU only. On {device}, use --backend torch or auto.")
        if not self.scheduler:  # a remote cluster's devices are checked there
            check_device(device)
        return device

    def start_workers(self) -> Workers:
        threads = self._threads_in_a_process()
        if self.workers is None and self.scheduler is None:
            return Threads(threads)
        try:
            from dse.compute.cluster import Cluster
        except ModuleNotFoundError as error:
            raise InputError(f"a cluster needs {error.name}: install this package's `cluster` extra.") from None
        return Cluster(self.workers, threads, self.scheduler)

    def _threads_in_a_process(self) -> int:
        if parse_device(self.device).type != "cpu":
            return 2  # one makes the next batch while the other waits for the device
        cores = min(usable_cores(), torch.get_num_threads())  # so `OMP_NUM_THREADS` limits them
        return max(1, cores // (self.workers or 1))
