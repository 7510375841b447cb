"""Use gradients: find the best design within a loss or a power budget, or train the tuned receiver."""

import sys
from argparse import Namespace
from pathlib import Path

from dse.cli import options
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.portable import shell_words
from dse.report.wording import where_to_look

_STEPS = 400


def _add_flags(parser: Parser) -> None:
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--max-loss", type=float, metavar="DB", help="find the least power within it, for one load")
    task.add_argument("--max-power", type=float, metavar="W", help="find the least loss within it, for one load")
    task.add_argument("--train", type=Path, metavar="FILE", help="train a receiver for each load, for --receiver FILE")
    parser.add_argument("--steps", type=int, help=f"of training, for each load (default: {_STEPS})")
    for add in (options.add_out, options.add_receiver, options.add_system, options.add_space, options.add_device):
        add(parser)


@command(options.add_scenario, _add_flags, resumes=True)
def main(arguments: Namespace) -> None:
    if arguments.train:
        _train(arguments)
    else:
        _design(arguments)


def _design(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    if len(scenario.users) != 1:
        raise InputError("a budget needs one load, such as --users 16.")
    if arguments.steps is not None:
        print("Warning: --steps is for --train. A descent goes on until no step gains.", file=sys.stderr)
    from dse.campaign.tuning import tune_design
    from dse.report.tables import format_loss, results_table

    setup = options.setup_from(arguments)
    result = tune_design(
        scenario,
        scenario.users[0],
        arguments.max_loss,
        max_power_w=arguments.max_power,
        out=arguments.out,
        **setup,
    )
    print(f"\nBit-true designs ({len(result.trials)}), the gradient's own first\n{results_table(result.trials)}\n")
    if arguments.max_power is None:
        aim = "Cheapest"
        budget = f"{arguments.max_loss:g} dB"
    else:
        aim = "Best"
        budget = f"{arguments.max_power:g} W"
    if best := result.best:
        print(f"{aim} within {budget}: {best.design}, {best.power_w:.3f} W, loss {format_loss(best)} dB")
    else:
        print(f"No design that was checked meets {budget}.")
    print(options.assumed([scenario], setup))
    print(f"\n{where_to_look(result.path)}")


def _train(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    if arguments.receiver or arguments.evaluator:
        raise InputError("--train makes a tuned receiver, bit-true. For your own, use dse.train_receiver in Python.")
    if output_file(arguments.train).exists():
        raise InputError(f"{arguments.train} exists. Remove it first, or name another file.")
    from dse.campaign.learning import train_tuned_receiver
    from dse.report.files import write_atomically

    logs = Path(arguments.out or f"runs/train-{arguments.train.stem}").expanduser()
    print(f"Watch it with: tensorboard --logdir {shell_words(logs)}", file=sys.stderr)
    steps = _STEPS if arguments.steps is None else arguments.steps
    tuning = train_tuned_receiver(scenario, steps, logs, **options.setup_from(arguments))
    write_atomically(arguments.train, tuning.as_toml(arguments.command_line))
    print(f"Use it with: --receiver {shell_words(arguments.train)}")
