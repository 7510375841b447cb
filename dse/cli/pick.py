"""Look up the cheapest design within a loss budget in a run's finished loads."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from dse.cli import options
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.report.wording import listed


def _add_flags(parser: Parser) -> None:
    parser.add_argument("run", metavar="RUN", help="the folder of a study, a grid or `dse paper`")
    parser.add_argument("--max-loss", type=float, metavar="DB", help="the budget")
    parser.add_argument("--users", type=int, metavar="U", help="the load")
    parser.add_argument(
        "--traffic", metavar="4:0.7,16:0.3", help="the mean saving for these shares of time at each load"
    )
    parser.add_argument("--baseline", metavar="Q,K,ANTENNAS", help="the fixed design that --traffic compares with")
    parser.add_argument("--export", type=Path, metavar="FILE", help="write the look-up table as .csv or .json")
    parser.add_argument("--scenario", metavar="NAME", help="which scenario of a `dse paper` folder")
    parser.add_argument(
        "--pilots", type=str.lower, choices=("ideal", "quantized"), help="refuse a run with the other kind"
    )
    parser.add_argument("--json", action="store_true", help="print only a JSON object")


@command(_add_flags, options.add_power, options.add_assignments)
def main(arguments: Namespace) -> None:
    asked = arguments.users is not None or arguments.traffic
    if not (asked or arguments.export) or (asked and arguments.max_loss is None):
        raise InputError("give --max-loss with --users or --traffic, or give --export.")
    if arguments.baseline and not arguments.traffic:
        raise InputError("--baseline is what --traffic compares with, so give that too.")
    options.check_assignments(arguments, lambda key: key.split(".")[0] == "power", "only power needs no new run")
    traffic = _parse_traffic(arguments.traffic) if arguments.traffic else None
    from dse.campaign.controller import BUDGETS_DB, Controller, choice_record
    from dse.report.files import to_json
    from dse.report.notes import missing_loads_note

    power = options.changes_from(arguments).get("power")
    controller = Controller(arguments.run, scenario=arguments.scenario, power=power)
    if arguments.pilots not in (None, controller.pilots):
        raise InputError(
            f"{arguments.run} was simulated with {controller.pilots} pilots. Other pilots need another run."
        )
    lines: list[str] = []
    answer: dict[str, Any] = {}
    if arguments.users is not None:
        choice = controller.pick(arguments.users, arguments.max_loss)
        answer |= choice_record(choice)
        lines.append(
            f"U = {choice.users}, within {choice.max_loss_db:g} dB: (q, k, B′) = {choice.design}, "
            f"{choice.power_w:.3f} W, loss {choice.loss_db:.3f} ± {choice.loss_ci_db:.3f} dB. {choice.note}".strip()
        )
    if traffic:
        saving = controller.mean_saving(traffic, arguments.max_loss, arguments.baseline)
        answer |= vars(saving) | {"note": f"{answer.get('note', '')} {saving.note}".strip()}
        answer |= {"baseline_knobs": saving.baseline.knobs, "saved_w": saving.saved_w, "factor": saving.factor}
        lines.append(
            f"Mean power {saving.adaptive_power_w:.3f} W, against {saving.baseline_power_w:.3f} W for the fixed design "
            f"{saving.baseline}: {saving.saved_w:.3f} W saved, or {saving.factor:.2f}×."
        )
        if missing := sorted(users for users, share in traffic.items() if share and users not in controller.loads):
            lines.append(f"Not simulated, so served by the next higher load's design: U = {listed(missing)}.")
    if arguments.export:
        budgets = BUDGETS_DB if arguments.max_loss is None else [arguments.max_loss]
        controller.export(output_file(arguments.export), budgets)
        lines.append(f"The look-up table is in {arguments.export}")
    if controller.missing_loads:
        print(missing_loads_note(controller.missing_loads), file=sys.stderr)
    print(to_json(answer).rstrip() if arguments.json else "\n".join(lines))


def _parse_traffic(text: str) -> dict[int, float]:
    try:
        pairs = [
            (int(load), float(share.rstrip("% ")))
            for load, share in (part.replace("=", ":").split(":") for part in text.split(","))
        ]
    except ValueError:
        raise InputError(f"--traffic {text!r} is not a list of load:share, such as 4:0.7,16:0.3.") from None
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"--traffic {text!r} names a load twice.")
    return dict(pairs)
