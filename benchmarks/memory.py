"""Time and peak memory against the number of samples and of antennas, each in a fresh process."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.common import Options, show
from dse import load_scenario
from dse.statistics.experiment import Experiment


def _peak_megabytes() -> float:
    """From Linux's own record: `ru_maxrss` would start at the parent's peak."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def _measure(users: int, antennas: int, blocks: int) -> tuple[float, float]:
    space = {"antennas": [antennas * share // 32 for share in (29, 31, 32)]}
    with Experiment(load_scenario("nlos_qpsk", users=users, antennas=antennas, space=space)) as experiment:
        points = [
            (experiment.assembly.chain(d, users), snr_point) for d in experiment.designs() for snr_point in (0, 1)
        ]
        experiment.evaluator(users).counter.shares(points[:2], 2)  # loads the kernels
        began = time.perf_counter()
        experiment.evaluator(users).counter.shares(points, blocks)
    return time.perf_counter() - began, _peak_megabytes()


def run(options: Options) -> None:
    table = []
    for users in (1, 16, 64):
        results = []
        for case in ((256, 32), (256, 320), (1024, 32)):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                results.append(fresh.submit(_measure, users, *case).result())
        (seconds, megabytes), *others = results
        table.append(
            [
                users,
                f"{seconds:.2f} s, {megabytes:.0f} MB",
                *(f"{s / seconds:.1f}× time, {m / megabytes:.2f}× memory" for s, m in others),
            ]
        )
    show(["U", "144 designs, 2 nodes, 32 blocks", "ten times the samples", "B = 1024"], table)
