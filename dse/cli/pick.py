"""Look up the cheapest design within a loss budget in one run, or one design for several."""

import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dse.cli import options
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.report.wording import design_heading, listed

if TYPE_CHECKING:
    from dse.campaign.controller import Controller


class _Answer(NamedTuple):
    """The answer to one question, as it is printed and as `--json` gives it."""

    lines: list[str]
    record: dict[str, Any]


def _add_flags(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="the folder of a study, a grid or `dse paper`")
    parser.add_argument("--max-loss", type=float, metavar="DB", help="the budget")
    parser.add_argument("--margin-db", type=float, default=0.0, metavar="DB", help="stay so far below the budget")
    parser.add_argument("--users", type=int, metavar="U", help="the load (default: a table of modes for all)")
    parser.add_argument(
        "--traffic", metavar="4:0.7,16:0.3", help="the mean saving for these shares of time at each load; 0 is idle"
    )
    parser.add_argument("--idle-w", type=float, metavar="W", help="the power at a load of 0 (default: overhead_w)")
    parser.add_argument("--baseline", metavar="Q,K,ANTENNAS", help="the fixed design that --traffic compares with")
    parser.add_argument("--export", type=Path, metavar="FILE", help="write the look-up table as .csv, .json or .tex")
    parser.add_argument("--scenario", metavar="NAME", help="which scenario of a `dse paper` folder")
    parser.add_argument(
        "--pilots", type=str.lower, choices=("ideal", "quantized"), help="refuse a run with the other kind"
    )
    parser.add_argument("--json", action="store_true", help="print only JSON")


@command(_add_flags, options.add_power, options.add_assignments)
def main(arguments: Namespace) -> None:
    _check_flags(arguments)
    traffic = _parse_traffic(arguments.traffic) if arguments.traffic else None
    from dse.campaign.controller import BUDGETS_DB, Controller
    from dse.report.files import to_json
    from dse.report.notes import missing_loads_note

    power = options.changes_from(arguments).get("power")
    controller = Controller(*arguments.runs, scenario=arguments.scenario, power=power, margin_db=arguments.margin_db)
    if arguments.pilots not in (None, controller.pilots):
        raise InputError(
            f"{listed(arguments.runs)} was simulated with {controller.pilots} pilots. Other pilots need another run."
        )

    budgets_db = BUDGETS_DB if arguments.max_loss is None else [arguments.max_loss]
    answers = []
    if arguments.users is not None:
        answers.append(_design_for_load(controller, arguments))
    if traffic:
        answers.append(_mean_saving(controller, traffic, arguments))
    if not answers:
        answers.append(_modes(controller, budgets_db))
    if arguments.export:
        controller.export(output_file(arguments.export), budgets_db)
        answers.append(_Answer([f"The look-up table is in {arguments.export}"], {}))

    if controller.missing_loads:
        print(missing_loads_note(controller.missing_loads), file=sys.stderr)
    if arguments.json:
        print(to_json(_merged_record(answers)).rstrip())
        print(controller.assumptions, file=sys.stderr)
    else:
        print("\n".join(line for answer in answers for line in answer.lines))
        print(controller.assumptions)


def _check_flags(arguments: Namespace) -> None:
    only_exports = arguments.export and arguments.users is None and not arguments.traffic
    if arguments.max_loss is None and not only_exports:
        raise InputError("give --max-loss, or only --export for a table of the usual budgets.")
    if (arguments.baseline or arguments.idle_w is not None) and not arguments.traffic:
        raise InputError("--baseline and --idle-w belong to --traffic, so give that too.")
    options.check_assignments(arguments, lambda key: key.split(".")[0] == "power", "only power needs no new run")


def _parse_traffic(text: str) -> dict[int, float]:
    """Return each load's share from a text such as 4:0.7,16:0.3 or 4=70%,16=30%."""
    parts = text.replace("=", ":").split(",")
    traffic = {}
    for part in parts:
        try:
            load, share = part.split(":")
            traffic[int(load)] = float(share.rstrip("% "))
        except ValueError:
            raise InputError(f"--traffic {text!r} is not a list of load:share, such as 4:0.7,16:0.3.") from None
    if len(traffic) < len(parts):
        raise InputError(f"--traffic {text!r} names a load twice.")
    return traffic


def _modes(controller: "Controller", budgets_db: Sequence[float]) -> _Answer:
    from dse.report.tables import with_footnotes

    header, rows, summary = controller.modes(budgets_db)
    modes = controller.table(budgets_db)
    table = with_footnotes(header, rows, [mode["note"] for mode in modes])
    return _Answer([table, summary], {"modes": modes})


def _design_for_load(controller: "Controller", arguments: Namespace) -> _Answer:
    from dse.campaign.choices import Budget, choice_record

    choice = controller.pick(arguments.users, arguments.max_loss)
    budget = Budget(choice.max_loss_db, choice.margin_db)
    where = f" in {choice.run}, the run that binds" if len(arguments.runs) > 1 else ""
    line = (
        f"U = {choice.users}, within {budget}: {design_heading(choice.design.knobs)} = {choice.design}, "
        f"{choice.power_w:.3f} W, loss {choice.loss_db:.3f} ± {choice.loss_ci_db:.3f} dB{where}. {choice.note}"
    )
    return _Answer([line.rstrip()], choice_record(choice))


def _mean_saving(controller: "Controller", traffic: Mapping[int, float], arguments: Namespace) -> _Answer:
    saving = controller.mean_saving(traffic, arguments.max_loss, arguments.baseline, idle_w=arguments.idle_w)
    lines = [
        f"Mean power {saving.adaptive_power_w:.3f} W, against {saving.baseline_power_w:.3f} W for the fixed design "
        f"{saving.baseline}: {saving.saved_w:.3f} W saved, or {saving.factor:.2f}×."
    ]
    if saving.idle_power_w is not None:
        source = ", the power model's overhead_w. --idle-w sets another" if arguments.idle_w is None else ""
        lines.append(f"While idle, both draw {saving.idle_power_w:g} W{source}.")
    busy_loads = {users for users, share in traffic.items() if users and share}
    not_simulated = sorted(busy_loads - set(controller.loads))
    if not_simulated:
        lines.append(f"Not simulated, so served by the next higher load's design: U = {listed(not_simulated)}.")

    derived = {"baseline_knobs": saving.baseline.knobs, "saved_w": saving.saved_w, "factor": saving.factor}
    return _Answer(lines, vars(saving) | derived)


def _merged_record(answers: Sequence[_Answer]) -> dict[str, Any]:
    """Return one record with all answers' fields. A design and a saving both have a note, and both are kept."""
    merged: dict[str, Any] = {}
    for answer in answers:
        merged |= answer.record
    notes = [answer.record["note"] for answer in answers if "note" in answer.record]
    if notes:
        merged["note"] = " ".join(notes).strip()
    return merged
