"""CPU time against the first release, on Linux.

A virtual core's speed drifts by a third or more, each core in its own way. So both releases of a command take
turns on one core.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import Options, show
from benchmarks.release import FIRST_RELEASE, TODAY, compile_kernels, first_release, run_python

_COMMANDS = (["paper"], ["study", "grid --scenario los_16qam --users 64"])  # for each of two cores
_NICENESS = 3  # gives today's code half as many turns, so that both end at about the same time


def _side_by_side(old: Path, command: str, core: int, options: Options) -> list[str]:
    words = ["-m", "dse", *command.split()]
    # The other sections can use today's grids.
    kept = ["--out", str(options.grids.absolute())] * (command == "paper" and not options.grids.exists())
    with ThreadPoolExecutor(1) as beside:
        earlier = beside.submit(run_python, old, words, core)
        now, then = run_python(TODAY, words + kept, core, _NICENESS), earlier.result()
    ratio = f"{then.cpu_s / now.cpu_s:.2f}×"
    return [f"dse {command}", f"{then.cpu_s:.0f}", f"{now.cpu_s:.0f}", ratio, f"{now.megabytes:.0f}"]


def run(options: Options) -> None:
    with first_release() as old, ThreadPoolExecutor(2) as lanes:
        list(lanes.map(compile_kernels, (old, TODAY)))

        def rows(commands: list[str], core: int) -> list[list[str]]:
            return [_side_by_side(old, command, core, options) for command in commands]

        cores = os.sched_getaffinity(0)
        table = [row for some in lanes.map(rows, _COMMANDS, (min(cores), max(cores))) for row in some]
    show(["command", f"CPU s at {FIRST_RELEASE}", "now", "faster", "peak MB"], table)
