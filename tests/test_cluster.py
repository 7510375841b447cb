import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

pytest.importorskip("distributed")
import psutil

from benchmarks.local_cluster import separate_processes
from dse import Compute, InputError, run_grid
from dse.compute import cluster, devices
from dse.measurement.experiment import Experiment
from dse.receivers.design import Design


def grid(scenario, out, **compute):
    return (run_grid(scenario, out=out, compute=Compute(**compute), progress=False).path / "grid.csv").read_text()


def test_a_cluster_gives_the_same_grid_even_when_a_worker_is_killed(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", np.random.default_rng(0).normal(size=(40, 32, 8)).view(complex))
    from_file, longer = (
        small.replace(channel={"file": "H.npy", "axes": "drops,antennas,users"}),
        small.replace(precision_db=0.05),
    )
    with separate_processes(2) as running, ThreadPoolExecutor(1) as background:
        assert grid(from_file, "file on cluster", scheduler=running.address) == grid(from_file, "file here")

        def tasks_done():
            return min(running.client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        before = tasks_done()
        result = background.submit(grid, longer, "cluster", scheduler=running.address)
        while tasks_done() < before + 10 and not result.done():
            time.sleep(0.01)
        running.workers[0].kill()
        assert not result.done()
        assert result.result(timeout=120) == grid(longer, "here")


def test_a_local_cluster_listens_on_loopback_only_and_leaves_the_environment_alone(small):
    before = dict(os.environ)
    with Experiment(small, compute=Compute(workers=2)) as there, Experiment(small) as here:
        assert there.evaluator(2).evaluate([Design(3, 3, 31)]) == here.evaluator(2).evaluate([Design(3, 3, 31)])
        assert dict(os.environ) == before
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        addresses = [c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"]
    assert len(addresses) >= 3
    assert set(addresses) == {"127.0.0.1"}


def test_a_missing_scheduler_is_named(small, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot join the Dask scheduler"):
            grid(small, tmp_path / "run", scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert not (tmp_path / "run").exists()


def test_workers_spread_over_the_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [devices.own_device(torch.device("cuda"), rank).index for rank in range(3)] == [0, 1, 0]
    assert devices.own_device(torch.device("cuda:1"), 0).index == 1
