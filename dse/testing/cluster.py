"""A real Dask scheduler and one-thread workers, each in its own process, on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from distributed import Client


class Cluster(NamedTuple):
    address: str
    client: Client
    scheduler: subprocess.Popen[bytes]
    workers: list[subprocess.Popen[bytes]]


@contextmanager
def separate_processes(workers: int) -> Iterator[Cluster]:
    with socket.socket() as point:
        point.bind(("127.0.0.1", 0))
        port = point.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    processes = []
    with tempfile.TemporaryDirectory() as elsewhere:  # so that the workers share no files with the client

        def start(*words: str) -> None:
            command = [
                sys.executable,
                "-m",
                "dask",
                *words,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            processes.append(
                subprocess.Popen(
                    command, cwd=elsewhere, env=os.environ | {"OMP_NUM_THREADS": "1"}, stderr=subprocess.DEVNULL
                )
            )

        try:
            start("scheduler", "--port", str(port))
            for _ in range(workers):
                start("worker", address, "--nthreads", "1", "--no-nanny")
            with Client(address, timeout=90, set_as_default=False) as client:
                client.wait_for_workers(workers, timeout=90)
                yield Cluster(address, client, processes[0], processes[1:])
        finally:
            for process in processes:
                process.kill()
                process.wait()
