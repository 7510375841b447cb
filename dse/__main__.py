"""Power versus SNR loss for low-resolution massive MU-MIMO base stations."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from dse.cli.running import Parser

__all__ = ["main"]
_COMMANDS = (
    "study",
    "grid",
    "evaluate",
    "sweep",
    "paper",
    "adaptivity",
    "pick",
    "export",
    "report",
    "tune",
    "train",
    "scenarios",
    "channels",
)


def main(argv: Sequence[str] | None = None) -> int:
    modules = {name: import_module(f"dse.cli.{name}") for name in _COMMANDS}
    parser = Parser("", __doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    summaries = [f"  {name:12}{module.__doc__}" for name, module in modules.items()]
    parser.epilog = "\n".join(["commands:", *summaries])
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help="`dse COMMAND --help` shows its options")
    words = sys.argv[1:] if argv is None else list(argv)
    command = parser.parse_args(words[:1] or ["--help"]).command
    return modules[command].main(words[1:])


if __name__ == "__main__":
    sys.exit(main())
