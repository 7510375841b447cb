"""Measure the SNR loss and the power of given designs."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dse.cli import options
from dse.cli.assignments import parse_numbers
from dse.cli.importing import import_receiver, names_code
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.report.wording import listed, loss_name, target_value

if TYPE_CHECKING:
    from dse.scenario import Scenario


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
    from dse.campaign.evaluation import evaluate_designs
    from dse.receivers.results import as_record
    from dse.report.files import to_json, write_csv
    from dse.report.latex import write_latex
    from dse.report.tables import results_cells, results_table

    setup = options.setup_from(arguments)
    other = arguments.against_receiver
    setup |= {"against": arguments.against, "progress": True}
    setup["against_receiver"] = import_receiver(other) if names_code(other or "") else other
    target = arguments.out and output_file(arguments.out / "evaluate.csv")
    if arguments.curves:
        _write_curves(arguments, scenario, setup)
    rows = evaluate_designs(scenario, arguments.design, **setup)
    if arguments.users and "." not in arguments.users:  # scenarios sort their loads
        asked = [part.strip() for part in arguments.users.split(",")]
        rows.sort(key=lambda row: asked.index(str(row.users)) if str(row.users) in asked else len(asked))
    reference = (arguments.against or "the same design") + f" of receiver {other}" * bool(other)
    is_paired = bool(arguments.against or other)
    records = [as_record(row) | ({"against": reference} if is_paired else {}) for row in rows]
    caption = f"{loss_name(scenario)}, counted from {reference if is_paired else 'the ideal receiver'}."
    text = results_table(rows) + f"\n{caption} A negative loss is a gain." * is_paired
    print(to_json(records).rstrip() if arguments.json else text)
    if target:
        write_csv(target, list(records[0]), records)
        write_latex(target.with_suffix(".tex"), *results_cells(rows), f"{scenario.summary}. {caption}")


def _write_curves(arguments: Namespace, scenario: "Scenario", setup: dict[str, Any]) -> None:
    from dse.campaign.evaluation import evaluate_curves
    from dse.report.figures import curves_figure, write_figure
    from dse.report.files import write_csv
    from dse.scenario.titles import phrases, short_line

    snrs_db = parse_numbers(arguments.snr, "--snr")
    for path in arguments.curves:
        if path.suffix.lower() not in (".csv", ".png", ".pdf"):
            raise InputError(f"cannot write {path}: curves are .csv, .png or .pdf.")
    paths = [output_file(path.expanduser()) for path in arguments.curves]
    points = evaluate_curves(scenario, arguments.design, snrs_db, **setup)
    named = scenario.model_copy(update={"receiver": setup["receiver"].name}) if "receiver" in setup else scenario
    title = short_line(phrases(named, (arguments.environment or "").rpartition(":")[2]))
    for path in paths:
        if path.suffix.lower() == ".csv":
            write_csv(path, list(vars(points[0])), map(vars, points))
        else:
            write_figure(curves_figure(title, points, target_value(scenario)), path)
    print(f"The curves are in {listed(paths)}", file=sys.stderr)
