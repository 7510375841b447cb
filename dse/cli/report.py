"""Show one run's fronts, or compare several, as an interactive page and as figures."""

import math
import sys
from argparse import Namespace
from pathlib import Path

from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.report.wording import listed

_SUFFIXES = (".html", ".png", ".pdf")


def _add_flags(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run's folder; power ratios are against the first")
    parser.add_argument(
        "--out", metavar="DIR|FILE", help="a folder for report.html, .png and .pdf (default: report), or one such file"
    )
    parser.add_argument("--max-loss", type=float, metavar="DB", help="the budget that the page opens at (default: 0.5)")
    parser.add_argument("--scenario", metavar="NAME", help="only this scenario of a `dse paper` folder")


@command(_add_flags)
def main(arguments: Namespace) -> None:
    folders = [Path(run).expanduser() for run in arguments.runs]
    out = Path(arguments.out or "report").expanduser()
    if out.suffix.lower() in (".svg", ".jpg", ".jpeg", ".eps", ".htm", ".csv", ".json") and not out.is_dir():
        raise InputError(f"cannot write {out}: a report is .html, .png or .pdf.")
    paths = [out] if out.suffix.lower() in _SUFFIXES else [out / f"report{suffix}" for suffix in _SUFFIXES]
    if arguments.max_loss is not None:
        if not math.isfinite(arguments.max_loss):
            raise InputError(f"the loss budget must be a finite number of dB, not {arguments.max_loss}.")
        if paths[0].suffix.lower() != ".html":
            raise InputError(f"--max-loss sets the budget of the HTML page, and {out} is a figure.")
    from dse.campaign.comparison import Comparison

    comparison = Comparison(folders, arguments.scenario)
    for folder in () if arguments.out else folders:
        if out.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"the report would be written into the run {folder}. Name a place with --out.")
    comparison.write([output_file(path) for path in paths], arguments.max_loss)
    for note in comparison.notes:
        print(note, file=sys.stderr)
    print(f"The report is in {listed(paths)}")
