import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import torch

pytest.importorskip("distributed")
import cloudpickle
import distributed
import psutil

from dse import Compute, InputError, run_grid
from dse.compute import cluster, devices
from dse.compute.workers import Task
from dse.receivers.design import Design
from dse.statistics.experiment import Experiment
from dse.testing.cluster import separate_processes
from dse.user_code.calling import private_copy


def grid(scenario, out, **compute):
    return (run_grid(scenario, out=out, compute=Compute(**compute), progress=False).path / "grid.csv").read_text()


@pytest.mark.long
def test_a_cluster_gives_the_same_grid_even_when_a_worker_is_killed(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", np.random.default_rng(0).normal(size=(40, 32, 8)).view(complex))
    from_file = small.replace(channel={"file": "H.npy", "axes": "drops,antennas,users"})
    longer = small.replace(precision_db=0.05)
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


@pytest.mark.long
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


@pytest.fixture
def torch_threads_restored():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.fixture
def in_process(torch_threads_restored):
    """Three workers in this process, and a `Cluster` that has joined them."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=3, threads_per_worker=1, processes=False, **options) as local,
        closing(cluster.Cluster(None, 1, local.scheduler_address)) as joined,
    ):
        yield joined


def rank_station(supplies, rank):
    return rank


class RankStation:
    def supplies(self):
        return None, lambda: None

    def blueprint(self):
        return rank_station


def test_a_job_is_planned_again_when_its_workers_rank_changes(torch_threads_restored):
    class Job:
        def __call__(self, rank, numbers):
            return vars(self).setdefault("planned_for", rank)

    depot = cluster._Depot(None)
    depot.setup(SimpleNamespace(plugins={}))
    job = cloudpickle.dumps(Job())
    blueprint = cloudpickle.dumps(rank_station)
    ranks = [depot.run(job, blueprint, rank, range(1)) for rank in (1, 0)]
    depot.teardown(None)
    assert ranks == [1, 0]


@pytest.mark.parametrize(
    ("lists", "expected"),
    [(["0,1,2"] * 3, [0, 1, 2]), (["0,1,2", "2,0,1", "1,2,0"], [0, 2, 1]), (["0,1", "0,1", "2"], [0, 1, 2])],
)
def test_each_worker_gets_its_own_gpu_however_they_are_listed(lists, expected, in_process, monkeypatch):
    addresses = sorted(in_process._client.nthreads())
    assert in_process._ranks() == dict(zip(addresses, range(3), strict=True))
    in_process._visible_gpus.clear()
    monkeypatch.setattr(in_process._client, "run", lambda *_, workers, **__: dict(zip(workers, lists, strict=True)))
    ranks = in_process._ranks()
    assert [int(own.split(",")[ranks[address]]) for address, own in zip(addresses, lists, strict=True)] == expected


def test_the_weights_that_designs_share_travel_once_in_a_job(in_process):
    network = torch.nn.Linear(256, 256)
    weights = {}
    modules = [private_copy(torch.nn.Sequential(network), weights) for _ in range(24)]

    def job(station, numbers):
        return len({module[0].weight.data_ptr() for module in modules}), modules[-1][0].weight

    ((addresses, there),) = in_process.map(RankStation(), [Task(job, range(1))])
    assert addresses == 1
    torch.testing.assert_close(there, network.weight)
    assert network.weight.nbytes < len(cluster._pickled(job)) < 1.1 * network.weight.nbytes


SCRIPT = """
import sys
import torch
import dse
from dse.nn import ADC

class MuLaw(torch.nn.Module):
    def __init__(self, q, mu):
        super().__init__()
        self.adc, self.mu = ADC(q), mu

    def forward(self, samples, variance):
        scale = variance.sqrt()[..., None, None, None]
        parts = torch.view_as_real(samples) / scale
        squeezed = torch.view_as_complex(torch.asinh(self.mu * parts) / self.mu)
        levels = torch.view_as_real(self.adc(squeezed, 0.5))
        return torch.view_as_complex(torch.sinh(self.mu * levels) / self.mu * scale)

mine = dse.Receiver("mu-law", knobs={"mu": [0.3, 1.0]}, adc=MuLaw, power={"expander": lambda mu: mu / 100})
space = {"q": "3..5", "k": "3..4", "antennas": [15, 16]}
scenario = dse.load_scenario("nlos_qpsk", antennas=16, users=2, precision_db=0.3, trials=14, space=space)
dse.run_study(scenario, receiver=mine, out=sys.argv[1], compute=dse.Compute(workers=int(sys.argv[2]) or None))
"""


@pytest.mark.slow
def test_a_study_with_a_knob_ends_the_same_when_killed_and_on_workers_of_a_script_without_a_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def start(out, workers):
        return subprocess.Popen([sys.executable, "script.py", out, str(workers)], cwd=tmp_path, stderr=subprocess.PIPE)

    def tables(out, workers):
        process = start(out, workers)
        assert (process.communicate()[1].count(b"Traceback"), process.returncode) == (0, 0)
        return [(tmp_path / out / f"{name}.csv").read_text() for name in ("trials", "front", "grid", "curves")]

    unbroken = tables("unbroken", 0)
    killed = start("broken", 0)
    journal = tmp_path / "broken" / "optuna.journal"
    most = 0.8 * (tmp_path / "unbroken" / "optuna.journal").stat().st_size
    while killed.poll() is None and not (journal.exists() and journal.stat().st_size > most):
        time.sleep(0.001)
    killed.kill()
    killed.communicate()
    assert killed.returncode < 0
    assert tables("broken", 2) == unbroken
    assert not (tmp_path / "broken" / "earlier-1").exists()
