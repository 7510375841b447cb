"""Show how a channel file is read, with gain statistics and a beamspace plot."""

from argparse import Namespace
from pathlib import Path

from dse.cli import options
from dse.cli.running import Parser, command, output_file

_READING_KEYS = (
    "antennas",
    "channel.variable",
    "channel.axes",
    "channel.user_order",
    "channel.tap_rate_hz",
    "channel.band_order",
    "ofdm",
)


def _add_flags(parser: Parser) -> None:
    parser.add_argument("file", metavar="FILE")
    options.add_file_layout(parser)
    options.add_assignments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="for the plot (default: runs/channels-<file's hash>)")


def _decides_the_reading(key: str) -> bool:
    return key in _READING_KEYS or key.startswith("ofdm.")


@command(_add_flags)
def main(arguments: Namespace) -> None:
    reason = f"a file is read by {', '.join(_READING_KEYS)} alone"
    options.check_assignments(arguments, _decides_the_reading, reason)
    from dse.channels.sources import open_file
    from dse.report.channel_summary import beamspace_figure, gain_statistics
    from dse.report.figures import save_figure
    from dse.scenario import Scenario
    from dse.scenario.nested import merged

    settings = merged(options.changes_from(arguments), {"channel": {"file": arguments.file}})
    file = open_file(Scenario.checked(settings, "the options"))
    print(f"{file.describe()}\n{gain_statistics(file)}")
    folder = arguments.out or Path("runs") / f"channels-{file.digest[:8]}"
    stem = output_file(folder / "beamspace")
    save_figure(beamspace_figure(file), stem)
    print(f"The beamspace plot is in {stem}.png and .pdf")
