"""Dask workers on this host. They are programs of their own, so the caller's script and environment stay untouched."""

import logging
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack

from distributed import LocalCluster


class LocalWorkers:
    def __init__(self, count: int, threads: int, cleanup: ExitStack) -> None:
        scheduler = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
        )
        self.address = cleanup.enter_context(scheduler).scheduler_address
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dse-workers-", ignore_cleanup_errors=True))
        self._log = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        command = [
            *(sys.executable, "-m", "distributed.cli.dask_worker", self.address, "--no-nanny", "--no-dashboard"),
            *("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--nthreads", str(threads)),
            *("--memory-limit", "0", "--death-timeout", "60", "--local-directory", folder),
        ]
        paths = os.pathsep.join(path or str(os.curdir) for path in sys.path)
        environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        self._processes = [
            subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log)
            for _ in range(count)
        ]
        for process in self._processes:
            cleanup.enter_context(process)  # which waits for its end
            cleanup.callback(process.kill)

    @property
    def alive(self) -> int:
        return sum(process.poll() is None for process in self._processes)

    def require_one(self) -> None:
        if not self.alive:
            self._log.seek(0)
            last = (self._log.read().decode(errors="replace").strip().splitlines() or ["no message"])[-1]
            raise OSError(f"all local workers have ended, last with: {last}")
