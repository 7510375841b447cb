"""CPU time against the last release, on Linux.

A virtual core's speed drifts by a third or more, each core in its own way. So both releases of a command take
turns on one core.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import Options, show
from benchmarks.release import LAST_RELEASE, TODAY, compile_kernels, last_release, run_python

_OFDM = "study --scenario fr2_nlos --users"  # which in the last release had an exact FFT, and no carrier around it
_COMMANDS = (  # on each core
    ["study", f"{_OFDM} 1,4", f"{_OFDM} 4 --no-validate"],
    ["grid --scenario los_16qam --users 64", "grid --users 16 --backend torch", f"{_OFDM} 2,8"],
)


def _side_by_side(old: Path, command: str, core: int) -> list[str]:
    words = ["-m", "dse", *command.split()]
    with ThreadPoolExecutor(1) as beside:
        earlier = beside.submit(run_python, old, words, core)
        now = run_python(TODAY, words, core)
        then = earlier.result()
    ratio = f"{now.cpu_s / then.cpu_s:.2f}×"
    return [f"dse {command}", f"{then.cpu_s:.0f}", f"{now.cpu_s:.0f}", ratio, f"{now.megabytes:.0f}"]


def run(options: Options) -> None:
    with last_release() as old, ThreadPoolExecutor(2) as lanes:
        list(lanes.map(compile_kernels, (old, TODAY)))

        def rows(commands: list[str], core: int) -> list[list[str]]:
            return [_side_by_side(old, command, core) for command in commands]

        cores = os.sched_getaffinity(0)
        table = [row for some in lanes.map(rows, _COMMANDS, (min(cores), max(cores))) for row in some]
    show(["command", f"CPU s at {LAST_RELEASE}", "now", "ratio", "peak MB"], table)
