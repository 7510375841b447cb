"""Show what adaptivity saves over a fixed design, as the paper's assumptions are made real."""

from argparse import Namespace

from dse.cli import options
from dse.cli.running import Parser, command


def _add_flags(parser: Parser) -> None:
    parser.add_argument(
        "--scenario", metavar="NAME", default="los_qpsk", help="one of the paper's (default: %(default)s)"
    )
    parser.add_argument(
        "--max-loss", type=float, metavar="DB", default=0.5, help="the adaptive designs' budget (default: %(default)s)"
    )
    parser.add_argument("--users", metavar="1,16,64", help="the loads U")
    parser.add_argument("--antennas", type=int, metavar="B", help="of the array (default: 256)")


@command(
    _add_flags,
    options.add_sampling,
    options.add_assignments,
    options.add_out,
    options.add_space,
    options.add_compute,
    resumes=True,
)
def main(arguments: Namespace) -> None:
    options.check_built_in(arguments)
    from dse.campaign.adaptivity import weigh_adaptivity
    from dse.report.adaptivity import steps_table

    changes = options.changes_from(arguments)
    compute = options.compute_from(arguments)
    path, steps = weigh_adaptivity(arguments.scenario, arguments.max_loss, changes, arguments.out, compute)
    print(f"\n{arguments.scenario}: the baseline's power over the cheapest design's within {arguments.max_loss:g} dB")
    print(f"{steps_table(steps)}\n\nWatts, losses and intervals are in {path / 'adaptivity.csv'}")
