"""Power versus SNR loss for low-resolution massive MU-MIMO base stations."""

import argparse
import shutil
import sys
import textwrap
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from dse.cli.running import Parser

__all__ = ["main"]
_COMMANDS_BY_AIM = {
    "find a design": ("study", "pick", "evaluate", "report"),
    "describe your link": ("scenarios", "channels"),
    "explore further": ("sweep", "grid", "tune", "train"),
    "hand a design to hardware": ("export",),
    "check the paper": ("paper", "adaptivity"),
}
_NAME_LETTERS = 14
_LEAST_LETTERS_IN_A_LINE = 40


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("", f"{__doc__}\n\n{_overview()}")
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    names = [name for group in _COMMANDS_BY_AIM.values() for name in group]
    parser.add_argument("command", choices=names, metavar="COMMAND", help="`dse COMMAND --help` shows its options")
    words = sys.argv[1:] if argv is None else list(argv)
    command = parser.parse_args(words[:1] or ["--help"]).command
    return _module(command).main(words[1:])


def _module(command: str) -> ModuleType:
    return import_module(f"dse.cli.{command}")


def _overview() -> str:
    """List the commands under their aims, each with its module's docstring."""
    width = max(_LEAST_LETTERS_IN_A_LINE, shutil.get_terminal_size().columns - 2)
    paragraphs = []
    for aim, names in _COMMANDS_BY_AIM.items():
        lines = [f"{aim}:"]
        for name in names:
            entry = f"  {name}".ljust(_NAME_LETTERS) + str(_module(name).__doc__)
            lines.append(textwrap.fill(entry, width, subsequent_indent=" " * _NAME_LETTERS, break_on_hyphens=False))
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


if __name__ == "__main__":
    sys.exit(main())
