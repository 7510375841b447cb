"""Measure the SNR loss and the power of given designs."""

from argparse import Namespace
from pathlib import Path

from dse.cli import options
from dse.cli.running import Parser, command, output_file


def _add_flags(parser: Parser) -> None:
    parser.add_argument(
        "--design",
        action="append",
        required=True,
        metavar="Q,K,ANTENNAS",
        help="repeat for more; Q and K may be inf, and knobs follow as in 3,3,256,mu=3",
    )
    parser.add_argument("--json", action="store_true", help="print only a JSON list of rows, in the order asked")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write DIR/evaluate.csv")


@command(options.add_scenario, _add_flags, options.add_receiver, options.add_system, options.add_compute)
def main(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    from dse.campaign.evaluation import evaluate_designs
    from dse.receivers.results import as_record
    from dse.report.files import to_json, write_results
    from dse.report.tables import results_table

    target = arguments.out and output_file(arguments.out / "evaluate.csv")
    rows = evaluate_designs(scenario, arguments.design, progress=True, **options.setup_from(arguments))
    if arguments.users and "." not in arguments.users:  # scenarios sort their loads
        asked = [part.strip() for part in arguments.users.split(",")]
        rows.sort(key=lambda row: asked.index(str(row.users)) if str(row.users) in asked else len(asked))
    print(to_json([as_record(row) for row in rows]).rstrip() if arguments.json else results_table(rows))
    if target:
        write_results(target, rows)
