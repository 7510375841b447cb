"""CPU time against the first release. Each command has one thread, and one runs on each core."""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.common import Options, show
from benchmarks.release import FIRST_RELEASE, TODAY, compile_kernels, first_release, run_python

_COMMANDS = ("paper", "study", "grid --scenario los_16qam --users 64")


def run(options: Options) -> None:
    with first_release() as old, ThreadPoolExecutor(2) as cores:
        list(cores.map(compile_kernels, (old, TODAY)))
        runs = {}
        for command in _COMMANDS:
            words = ["-m", "dse", *command.split()]
            # The other sections can use today's grids.
            kept = ["--out", str(options.grids.absolute())] * (command == "paper" and not options.grids.exists())
            runs[command] = cores.submit(run_python, old, words, 1), cores.submit(run_python, TODAY, words + kept, 1)
        table = []
        for command, pair in runs.items():
            then, now = (future.result() for future in pair)
            ratio = f"{then.cpu_s / now.cpu_s:.2f}×"
            table.append([f"dse {command}", f"{then.cpu_s:.0f}", f"{now.cpu_s:.0f}", ratio, f"{now.megabytes:.0f}"])
    show(["command", f"CPU s at {FIRST_RELEASE}", "now", "faster", "peak MB"], table)
