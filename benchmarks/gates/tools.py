"""The programs and the cell library that this section needs."""

import shutil
import subprocess
from pathlib import Path

LIBERTY = Path("/usr/share/qflow/tech/osu018/osu018_stdcells.lib")
_PACKAGE_OF = {"yosys": "yosys", "iverilog": "iverilog", "vvp": "iverilog"}


def require_tools() -> None:
    missing = {package for program, package in _PACKAGE_OF.items() if shutil.which(program) is None}
    if not LIBERTY.is_file():
        missing.add("qflow-tech-osu018")
    if missing:
        raise SystemExit(f"`gates` needs tools that are missing. On Debian: apt install {' '.join(sorted(missing))}")


def run_tool(command: list[str], folder: Path) -> str:
    """Run a program in a folder, and return what it printed."""
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed with status {done.returncode}:\n{done.stdout[-1000:]}{done.stderr}")
    return done.stdout
