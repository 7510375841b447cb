"""Find the cheapest design within a loss budget for each value of one or two settings."""

import math
from argparse import Namespace
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from dse.cli import options
from dse.cli.assignments import parse_variation
from dse.cli.running import Parser, command
from dse.errors import InputError
from dse.limits import MAX_SWEEP_POINTS

_Variation = list[tuple[str, Any]]  # one assignment for each value of a setting


def _add_flags(parser: Parser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="a setting as for --set, with values such as 0,10,20 or 0..30:10; give it twice for all pairs "
        f"(at most {MAX_SWEEP_POINTS:,} points)",
    )
    parser.add_argument("--max-loss", type=float, required=True, metavar="DB", help="the budget")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for sweep.csv, and each point's run")
    parser.add_argument("--trials", type=int, metavar="N", help="search so many designs, in place of the whole grid")


@command(options.add_scenario, _add_flags, *options.RUN_FLAGS[1:], resumes=True)
def main(arguments: Namespace) -> None:
    variations = _parse_variations(arguments.vary)
    from dse.campaign.sweep import Point, blamed_on_point, run_sweep
    from dse.campaign.sweep_tables import sweep_cells
    from dse.report.tables import with_footnotes
    from dse.scenario import load_scenario

    points = []
    searches = False
    for assignments in product(*variations):
        values = dict(assignments)
        changes = options.changes_from(arguments, assignments)
        searches = searches or "trials" in changes or "sampler" in changes
        with blamed_on_point(values):
            points.append(Point(values, load_scenario(arguments.scenario, **changes)))

    out = arguments.out.expanduser()
    setup = options.setup_from(arguments)
    answers = run_sweep(points, arguments.max_loss, out, search=searches, **setup)

    header, rows = sweep_cells(answers)
    table = with_footnotes(header, rows, [answer.note for answer in answers])
    print(f"\nThe cheapest designs within {arguments.max_loss:g} dB\n{table}")
    print(options.assumed([point.scenario for point in points], setup))
    print(f"\nResults are in {out}: sweep.csv, sweep.pdf, sweep.png, sweep.tex, and a run for each point")


def _parse_variations(texts: Sequence[str]) -> list[_Variation]:
    variations = [parse_variation(text) for text in texts]
    keys = {key for variation in variations for key, _ in variation}
    if len(variations) > 2 or len(keys) < len(variations):
        raise InputError("a sweep varies one setting, or two different ones.")
    points = math.prod(len(variation) for variation in variations)
    if points > MAX_SWEEP_POINTS:
        raise InputError(
            f"this sweep has {points:,} points, above the limit of {MAX_SWEEP_POINTS:,}. Each is a whole run. "
            "Give --vary fewer values, or larger steps."
        )
    return variations
