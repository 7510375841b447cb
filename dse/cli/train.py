"""Train the learned receiver, on the built-in channels or on your own."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from dse.cli import options
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.portable import shell_words

if TYPE_CHECKING:
    from dse.nn import LearnedEstimator
    from dse.scenario import Scenario

_USED_SETTINGS = ("antennas", "users", "seed", "power_control_ratio", "channel")


def _add_flags(parser: Parser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="for the result, which --receiver FOLDER uses")
    parser.add_argument("--scenario", metavar="NAME|FILE", help="its channels (default: built-in LoS and non-LoS)")
    parser.add_argument(
        "--channels",
        dest="channel.file",
        metavar="FILE",
        help="your own channels; the last eighth of the drops validates",
    )
    options.add_file_layout(parser)
    options.add_assignments(parser)
    parser.add_argument("--users", metavar="4,16", help="the loads U")
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--start", metavar="learned|FOLDER", help="fine-tune this estimator")
    start.add_argument("--width", type=int, default=16, help="of a new network (default: %(default)s)")
    parser.add_argument("--steps", type=int, default=8000, help="of the optimizer (default: %(default)s)")
    parser.add_argument("--seed", type=int, help="of the first weights and all samples (default: 0)")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="for TensorBoard and checkpoints (default: runs/train-<FOLDER's name>)"
    )


@command(_add_flags, options.add_device, resumes=True)
def main(arguments: Namespace) -> None:
    if not 1 <= arguments.width <= 256 or arguments.steps < 1:
        raise InputError("--width must be from 1 to 256, and --steps at least 1.")
    options.check_assignments(arguments, _is_used, f"training takes {', '.join(_USED_SETTINGS)}")
    from dse.campaign.learning import train_learned_receiver
    from dse.receivers.weights import WEIGHTS_FILE

    scenarios = _scenarios(arguments)
    start = _first_estimator(arguments, scenarios[0].seed)
    folder = output_file(arguments.folder / WEIGHTS_FILE).parent
    logs = arguments.out or Path("runs") / f"train-{folder.resolve().name}"
    print(f"Watch it with: tensorboard --logdir {shell_words(logs)}", file=sys.stderr)
    compute = options.compute_from(arguments)
    train_learned_receiver(scenarios, start, arguments.steps, compute, folder, logs, arguments.command_line)
    print(f"Use it with: --receiver {shell_words(folder)}")


def _is_used(setting: str) -> bool:
    return setting.partition(".")[0] in _USED_SETTINGS


def _scenarios(arguments: Namespace) -> list["Scenario"]:
    from dse.scenario import load_scenario
    from dse.training.estimator import default_scenarios

    changes = options.changes_from(arguments)
    if arguments.scenario or "file" in changes.get("channel", ()):
        return [load_scenario(arguments.scenario or "nlos_qpsk", **changes)]
    if changes.keys() - {"seed"}:
        raise InputError("the default training has its own arrays and loads. To change them, give --scenario too.")
    return [scenario.replace(**changes) for scenario in default_scenarios()]


def _first_estimator(arguments: Namespace, seed: int) -> "LearnedEstimator":
    from dse.nn import LearnedEstimator
    from dse.receivers.weights import load_estimator

    if not arguments.start:
        return LearnedEstimator(arguments.width, seed=seed)
    if arguments.start.lower() == "learned":
        return load_estimator()
    return load_estimator(arguments.start)
