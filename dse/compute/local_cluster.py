"""Dask workers on this host. They are programs of their own, so the caller's script and environment stay untouched."""

import logging
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack

from distributed import LocalCluster

_LOOPBACK = "127.0.0.1"
_ANY_PORT = f"{_LOOPBACK}:0"


def _worker_command(scheduler: str, threads: int, folder: str) -> list[str]:
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, "--no-nanny", "--no-dashboard"]
    options = {
        "--host": _LOOPBACK,
        "--dashboard-address": _ANY_PORT,
        "--nthreads": str(threads),
        "--memory-limit": "0",
        "--death-timeout": "60",
        "--local-directory": folder,
    }
    for flag, value in options.items():
        command += [flag, value]
    return command


def _worker_environment() -> dict[str, str]:
    """A worker finds the modules that this process finds, and gives each task one thread."""
    paths = os.pathsep.join(path or os.curdir for path in sys.path)
    return os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class LocalWorkers:
    """A scheduler at `address`, with `count` processes of `threads` each. Closing `cleanup` ends them."""

    def __init__(self, count: int, threads: int, cleanup: ExitStack) -> None:
        scheduler = LocalCluster(
            n_workers=0,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": _ANY_PORT},
            silence_logs=logging.ERROR,
        )
        self.address = cleanup.enter_context(scheduler).scheduler_address
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dse-workers-", ignore_cleanup_errors=True))
        self._log = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        command = _worker_command(self.address, threads, folder)
        environment = _worker_environment()
        self._processes = [
            subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log)
            for _ in range(count)
        ]
        for process in self._processes:
            cleanup.enter_context(process)  # which waits for its end
            cleanup.callback(process.kill)

    @property
    def alive(self) -> int:
        """How many processes still run."""
        return len([process for process in self._processes if process.poll() is None])

    def require_one(self) -> None:
        """Raise `OSError`, with their last words, if all processes have ended."""
        if self.alive:
            return
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        last = lines[-1] if lines else "no message"
        raise OSError(f"all local workers have ended, last with: {last}")
