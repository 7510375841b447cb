"""Find the cheapest design within a loss budget for each value of one or two settings."""

from argparse import Namespace
from itertools import product
from pathlib import Path

from dse.cli import options
from dse.cli.assignments import parse_variation
from dse.cli.running import Parser, command
from dse.errors import InputError


def _add_flags(parser: Parser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="a setting as for --set, with values such as 0,10,20 or 0..30:10; give it twice for all pairs",
    )
    parser.add_argument("--max-loss", type=float, required=True, metavar="DB", help="the budget")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for sweep.csv, and each point's run")
    parser.add_argument("--trials", type=int, metavar="N", help="search so many designs, in place of the whole grid")


@command(options.add_scenario, _add_flags, *options.RUN_FLAGS[1:], resumes=True)
def main(arguments: Namespace) -> None:
    variations = [parse_variation(text) for text in arguments.vary]
    if len(variations) > 2 or len({variation[0][0] for variation in variations}) < len(variations):
        raise InputError("a sweep varies one setting, or two different ones.")
    from dse.campaign.sweep import Point, point_text, run_sweep, sweep_cells
    from dse.report.tables import with_footnotes
    from dse.scenario import load_scenario

    points = []
    for values in product(*variations):
        changes = options.changes_from(arguments, values)
        try:
            points.append(Point(dict(values), load_scenario(arguments.scenario, **changes)))
        except InputError as error:
            raise InputError(f"at {point_text(dict(values))}: {error}") from None
    out = arguments.out.expanduser()
    searches = bool(changes.keys() & {"trials", "sampler"})
    answers = run_sweep(points, arguments.max_loss, out, search=searches, **options.setup_from(arguments))
    table = with_footnotes(*sweep_cells(answers), [answer.note for answer in answers])
    print(f"\nThe cheapest designs within {arguments.max_loss:g} dB\n{table}")
    print(f"\nResults are in {out}: sweep.csv, sweep.pdf, sweep.png, sweep.tex, and a run for each point")
