"""Show one run's fronts, or compare several, as an interactive page, figures or a LaTeX table."""

import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.report.wording import listed

_SUFFIXES = (".html", ".png", ".pdf", ".tex")
_FIGURES = (".png", ".pdf")
_OTHER_FORMATS = (".svg", ".jpg", ".jpeg", ".eps", ".htm", ".csv", ".json")  # surely not meant as a folder


def _add_flags(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run's folder, or a sweep's for the runs inside")
    parser.add_argument("--title", metavar="TEXT", help='of the figure, the table and the page; "" gives none')
    parser.add_argument(
        "--label", action="append", default=[], metavar="TEXT", help="a run's name; give one for each run, in order"
    )
    parser.add_argument(
        "--out",
        metavar="DIR|FILE",
        help="a folder for report.html, .png, .pdf and .tex (default: report), or one such file",
    )
    parser.add_argument(
        "--max-loss", type=float, metavar="DB", help="the budget that the page opens at, and the table's"
    )
    parser.add_argument("--parts", action="store_true", help="draw one run's power by part, in place of the fronts")
    parser.add_argument("--loss-range", metavar="0..1.5", help="the ends of the figure's loss axis, in dB")
    parser.add_argument("--power-range", metavar="1..20", help="the ends of its power axis, in W")
    parser.add_argument("--column", action="store_true", help="size the fronts for one column of a paper")
    parser.add_argument("--scenario", metavar="NAME", help="only this scenario of a `dse paper` folder")


@command(_add_flags)
def main(arguments: Namespace) -> None:
    folders = [Path(run).expanduser() for run in arguments.runs]
    out = Path(arguments.out or "report").expanduser()
    paths = _report_paths(out)
    _check_budget(arguments.max_loss, out)
    loss_range = _axis_range(arguments.loss_range)
    power_range = _axis_range(arguments.power_range)
    if not any(path.suffix.lower() in _FIGURES for path in paths):
        _refuse_figure_flags(arguments, out)
    from dse.campaign.comparison import Comparison

    comparison = Comparison(folders, arguments.scenario, title=arguments.title, labels=arguments.label)
    if not arguments.out:
        _check_outside_runs(out, comparison.folders)
    comparison.write(
        [output_file(path) for path in paths],
        arguments.max_loss,
        parts=arguments.parts,
        column=arguments.column,
        loss_range=loss_range,
        power_range=power_range,
    )
    for note in comparison.notes:
        print(note, file=sys.stderr)
    print(comparison.assumptions)
    print(f"The report is in {listed(paths)}")


def _report_paths(out: Path) -> list[Path]:
    """Return the one file that `out` names, or the four files of a folder."""
    suffix = out.suffix.lower()
    if suffix in _OTHER_FORMATS and not out.is_dir():
        raise InputError(f"cannot write {out}: a report is .html, .png or .pdf, or a table as .tex.")
    if suffix in _SUFFIXES:
        return [out]
    return [out / f"report{suffix}" for suffix in _SUFFIXES]


def _check_budget(budget_db: float | None, out: Path) -> None:
    if budget_db is None:
        return
    if not math.isfinite(budget_db):
        raise InputError(f"the loss budget must be a finite number of dB, not {budget_db}.")
    if out.suffix.lower() in _FIGURES:
        raise InputError(f"--max-loss sets the budget of the page and the table, and {out} is a figure.")


def _axis_range(text: str | None) -> tuple[float, float] | None:
    if not text:
        return None
    try:
        low, high = map(float, text.split(".."))
    except ValueError:
        raise InputError(f"an axis range is two numbers as in 0..1.5, not {text!r}.") from None
    return low, high


def _refuse_figure_flags(arguments: Namespace, out: Path) -> None:
    values = {
        "--column": arguments.column,
        "--loss-range": arguments.loss_range,
        "--parts": arguments.parts,
        "--power-range": arguments.power_range,
    }
    given = [flag for flag, value in values.items() if value]
    if given:
        raise InputError(f"{given[0]} is for a figure, and {out} is none.")


def _check_outside_runs(out: Path, folders: Sequence[Path]) -> None:
    for folder in folders:
        if out.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"the report would be written into the run {folder}. Name a place with --out.")
