"""One and two one-thread workers behind a real scheduler."""

import time

import psutil

from benchmarks.common import Options, show
from dse import Compute, Design, load_scenario
from dse.receivers.design import design_space
from dse.statistics.experiment import Experiment
from dse.testing.cluster import separate_processes


def run(options: Options) -> None:
    scenario = load_scenario("nlos_qpsk", users=16)
    table = []
    alone = 0.0
    for workers in (1, 2):
        with (
            separate_processes(workers) as cluster,
            Experiment(scenario, compute=Compute(scheduler=cluster.address)) as experiment,
        ):
            experiment.evaluator(8).evaluate([Design(3, 3, 256)])  # loads the kernels
            processes = [
                psutil.Process(pid)
                for pid in (cluster.scheduler.pid, None, *(worker.pid for worker in cluster.workers))
            ]
            before = [sum(process.cpu_times()[:2]) for process in processes]
            began = time.perf_counter()
            experiment.evaluator(16).evaluate(design_space(scenario))
            seconds = time.perf_counter() - began
            scheduler, client, *working = (
                sum(process.cpu_times()[:2]) - start for process, start in zip(processes, before, strict=True)
            )
        alone = alone or seconds
        table.append(
            [
                workers,
                f"{seconds:.1f}",
                f"{alone / seconds:.2f}×",
                f"{sum(working):.1f}",
                *(f"{cpu / sum(working):.1%}" for cpu in (scheduler, client)),
            ]
        )
    show(["workers", "grid/s", "speed-up", "workers' CPU s", "scheduler's CPU, of theirs", "client's"], table)
