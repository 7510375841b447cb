"""Measure the SNR loss and the power of given designs."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dse.cli import options
from dse.cli.assignments import parse_numbers
from dse.cli.importing import import_receiver, names_code
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.report.wording import listed, loss_name, target_value

if TYPE_CHECKING:
    from dse.receivers.receiver import Receiver
    from dse.receivers.results import BoundedPoint, Result
    from dse.statistics.experiment import Experiment


def _add_flags(parser: Parser) -> None:
    parser.add_argument(
        "--design",
        action="append",
        required=True,
        metavar="Q,K,ANTENNAS",
        help="repeat for more; Q and K may be inf, and knobs follow as in 3,3,256,mu=3",
    )
    parser.add_argument("--against", metavar="Q,K,ANTENNAS", help="count the losses from this design, paired")
    parser.add_argument(
        "--against-receiver",
        metavar="NAME|FILE|CODE",
        help="that design's receiver; without --against, each design is compared with its like in this receiver",
    )
    parser.add_argument("--snr", metavar="VALUES", help="the SNRs of --curves in dB, as in --snr=-5..15 or 0..6:0.5")
    parser.add_argument(
        "--curves",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="write the BER or rate against the SNR as .csv, .png or .pdf; repeat for more",
    )
    parser.add_argument("--json", action="store_true", help="print only a JSON list of rows, in the order asked")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write DIR/evaluate.csv and DIR/evaluate.tex")


@command(options.add_scenario, _add_flags, options.add_receiver, options.add_system, options.add_compute)
def main(arguments: Namespace) -> None:
    if bool(arguments.curves) != (arguments.snr is not None):
        raise InputError("give --snr and --curves together, as in --snr=-5..15 --curves ber.pdf.")
    scenario = options.scenario_from(arguments)
    from dse.campaign.evaluation import Evaluation
    from dse.statistics.experiment import Experiment

    setup = options.setup_from(arguments)
    against_receiver = arguments.against_receiver
    if against_receiver and names_code(against_receiver):
        against_receiver = import_receiver(against_receiver)
    snrs_db = parse_numbers(arguments.snr, "--snr") if arguments.curves else []
    curve_paths = _curve_paths(arguments.curves)
    table_path = output_file(arguments.out / "evaluate.csv") if arguments.out else None
    with Experiment(scenario, **setup) as experiment:
        evaluation = Evaluation(experiment, arguments.design, arguments.against, against_receiver)
        phrases = _setup_phrases(experiment, arguments.environment)
        if curve_paths:
            points = evaluation.curves(snrs_db, progress=True)
            _write_curves(curve_paths, points, phrases, target_value(scenario))
        rows = evaluation.rows(progress=True)
    rows = _in_order_asked(rows, arguments.users)
    reference = _reference_name(arguments.against, against_receiver)
    loss = f"{loss_name(scenario)}, counted from {reference or 'the ideal receiver'}."
    records = _records(rows, _reference_name(arguments.against, arguments.against_receiver))
    assumed = options.assumed([scenario], setup)
    if arguments.json:
        _print_json(records)
        print(assumed, file=sys.stderr)
    else:
        _print_table(rows, f"{loss} A negative loss is a gain." if reference else "")
        print(assumed)
    if table_path:
        _write_tables(table_path, rows, records, f"{listed(phrases)}. {loss} {assumed}")


def _curve_paths(paths: Sequence[Path]) -> list[Path]:
    for path in paths:
        if path.suffix.lower() not in (".csv", ".png", ".pdf"):
            raise InputError(f"cannot write {path}: curves are .csv, .png or .pdf.")
    return [output_file(path.expanduser()) for path in paths]


def _setup_phrases(experiment: "Experiment", environment_flag: str | None) -> list[str]:
    """Name what is simulated. The experiment's scenario has what a channel file decides, such as the array's size."""
    from dse.report.captions import setup_phrases

    scenario = experiment.scenario
    is_own = experiment.has_own_receiver
    receiver = experiment.receiver.name if is_own else scenario.receiver
    environment = ""
    if experiment.environment and environment_flag:
        environment = _environment_name(environment_flag, experiment.environment.name)
    return setup_phrases(scenario, receiver, environment, own_receiver=is_own)


def _environment_name(flag: str, class_or_function: str) -> str:
    """Return the variable's name from the flag, with that of its class or function if that says more."""
    variable = flag.strip().rpartition(":")[2]
    names = [name for name in dict.fromkeys([variable, class_or_function]) if name not in ("environment", "lambda")]
    if len(names) == 2:
        return f"{variable} ({class_or_function})"
    return names[0] if names else "own"


def _reference_name(design: str | None, receiver: "Receiver | str | None") -> str:
    """Name what a paired loss counts from. Return nothing for the ideal receiver."""
    if not receiver:
        return design or ""
    receiver_name = receiver if isinstance(receiver, str) else receiver.name
    return f"{design or 'the same design'} of receiver {receiver_name}"


def _in_order_asked(rows: "list[Result]", users_flag: str | None) -> "list[Result]":
    """A scenario sorts its loads, so put them back into the order of a list such as 16,4."""
    if not users_flag or "." in users_flag:
        return rows
    asked = [part.strip() for part in users_flag.split(",")]

    def place(row: "Result") -> int:
        users = str(row.users)
        return asked.index(users) if users in asked else len(asked)

    return sorted(rows, key=place)


def _records(rows: "Sequence[Result]", against: str) -> list[dict[str, Any]]:
    from dse.receivers.results import as_record

    last_column = {"against": against} if against else {}
    return [as_record(row) | last_column for row in rows]


def _print_json(records: Sequence[dict[str, Any]]) -> None:
    from dse.report.files import to_json

    print(to_json(records), end="")


def _print_table(rows: "Sequence[Result]", footnote: str) -> None:
    from dse.report.tables import results_table

    print(results_table(rows))
    if footnote:
        print(footnote)


def _write_tables(csv_path: Path, rows: "Sequence[Result]", records: Sequence[dict[str, Any]], caption: str) -> None:
    from dse.report.files import write_csv
    from dse.report.latex import write_latex
    from dse.report.tables import results_cells

    write_csv(csv_path, list(records[0]), records)
    header, lines = results_cells(rows)
    write_latex(csv_path.with_suffix(".tex"), header, lines, caption)


def _write_curves(
    paths: Sequence[Path], points: "Sequence[BoundedPoint]", phrases: Sequence[str], target: float
) -> None:
    from dse.report.captions import title_line
    from dse.report.figures import curves_figure, write_figure
    from dse.report.files import write_csv

    for path in paths:
        if path.suffix.lower() == ".csv":
            write_csv(path, list(vars(points[0])), map(vars, points))
        else:
            write_figure(curves_figure(title_line(phrases), points, target), path)
    print(f"The curves are in {listed(paths)}", file=sys.stderr)
