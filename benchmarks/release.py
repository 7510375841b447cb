"""Runs code of the last release, from this repository's history, beside today's."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

LAST_RELEASE = "48149f3"
TODAY = Path(__file__).parents[1]


class Usage(NamedTuple):
    cpu_s: float
    megabytes: float
    output: str


@contextmanager
def last_release() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=TODAY, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def run_python(tree: Path, words: Sequence[str], core: int | None = None) -> Usage:
    """Run Python on the package in `tree`, in a new empty folder. Given a `core`, it has one thread, on that core."""
    environment = os.environ | {"PYTHONPATH": str(tree)} | ({} if core is None else {"OMP_NUM_THREADS": "1"})
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([sys.executable, *words], cwd=folder, env=environment, stdout=log, stderr=log)
        if core is not None:
            os.sched_setaffinity(process.pid, {core})
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(words)} failed:\n{log.read()}")
        return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, log.read())


def compile_kernels(tree: Path) -> None:
    quickly = ["--users", "2", "--precision-db", "1"]
    run_python(tree, ["-m", "dse.evaluate", *quickly, "--design", "3,3,250"])
    run_python(tree, ["-m", "dse.study", *quickly, "--scenario", "fr2_los", "--trials", "3", "--no-validate"])
