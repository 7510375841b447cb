"""List the built-in scenarios, or print one as a TOML file to start from."""

import codecs
import sys
from argparse import Namespace

from dse.cli import options
from dse.cli.running import Parser, command


def _add_flags(parser: Parser) -> None:
    parser.add_argument("scenario", nargs="?", metavar="NAME|FILE", help="print all settings of this one")


@command(_add_flags, options.add_assignments)
def main(arguments: Namespace) -> None:
    from dse.scenario.loading import builtin_scenarios, load_scenario
    from dse.scenario.template import scenario_template

    changes = options.changes_from(arguments)
    if arguments.scenario:
        text = scenario_template(load_scenario(arguments.scenario, **changes))
        print(_printable(text), end="")
        return
    for name in builtin_scenarios():
        print(f"{name:12}{load_scenario(name, **changes).summary}")
    print("\nStart your own with: dse scenarios nlos_qpsk > mine.toml")


def _printable(toml: str) -> str:
    """Where the output is not UTF-8, use TOML's escapes, which survive every encoding."""
    if codecs.lookup(sys.stdout.encoding or "utf-8").name == "utf-8":
        return toml
    return "".join(letter if letter.isascii() else f"\\U{ord(letter):08X}" for letter in toml)
