"""Measure speed, memory and accuracy. Run it on a quiet machine: python -m benchmarks [SECTION ...]"""

import argparse
import os
import platform
import time
from importlib import import_module
from pathlib import Path

import torch

from benchmarks.common import Options

SECTIONS = (
    *("versus", "speed", "backends", "device", "memory", "cluster", "samplers", "search", "knobs", "sweep"),
    *("coverage", "paired", "rare", "links", "anchors", "analytic", "tune", "vector", "tuned", "learned", "pooled"),
    *("estimators", "ldpc", "ofdm_speed", "ofdm_slice", "ofdm_coverage", "cell_coverage", "assumptions", "delay"),
    *("eight_knobs", "pruning", "ports"),
)
ON_REQUEST = ("gates",)  # they need programs that pip does not install


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"any of {', '.join(SECTIONS)} (default: all these), and {', '.join(ON_REQUEST)}",
    )
    parser.add_argument("--device", default="cpu", help="for `speed`: cuda measures a GPU")
    parser.add_argument("--grids", type=Path, default=Path("runs/paper"), help="where the scenarios' grids are, or go")
    parser.add_argument(
        "--channels",
        metavar="PATTERN",
        help="for `tuned`, `learned`, `pooled`, `estimators` and `ports`: files such as umi_{}.mat, for los and nlos",
    )
    arguments = parser.parse_args()
    unknown = set(arguments.sections) - {*SECTIONS, *ON_REQUEST}
    if unknown:
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    if "gates" in arguments.sections:
        import_module("benchmarks.gates.tools").require_tools()  # before the sections that come first
    print(platform.machine(), torch.backends.cpu.get_cpu_capability(), f"{os.cpu_count()} cores", torch.__version__)
    for section in arguments.sections or SECTIONS:
        began = time.perf_counter()
        print(f"\n## {section}\n", flush=True)
        import_module(f"benchmarks.{section}").run(Options(arguments.device, arguments.grids, arguments.channels))
        print(f"({time.perf_counter() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
