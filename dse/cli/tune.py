"""Use gradients: find the cheapest design within a loss budget, or train the tuned receiver."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from dse.cli import options
from dse.cli.running import Parser, output_file, print_where, run_command
from dse.errors import InputError
from dse.portable import shell_words


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("tune", __doc__)
    options.add_scenario(parser)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--max-loss", type=float, metavar="DB", help="find a design for this budget and one load")
    task.add_argument("--train", type=Path, metavar="FILE", help="train a receiver for each load, for --receiver FILE")
    parser.add_argument("--steps", type=int, default=400, help="of training, for each load (default: %(default)s)")
    for add in (options.add_out, options.add_environment, options.add_system, options.add_space):
        add(parser)
    options.add_compute(parser, cluster=False)
    words = sys.argv[1:] if argv is None else argv
    command = f"dse tune {shell_words(*words)}"
    return run_command(parser, words, lambda given: _train(given, command) if given.train else _design(given))


def _design(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    if len(scenario.users) != 1:
        raise InputError("--max-loss needs one load, such as --users 16.")
    from dse.campaign.tuning import tune_design
    from dse.report.tables import format_loss, results_table

    result = tune_design(
        scenario,
        scenario.users[0],
        arguments.max_loss,
        environment=options.environment_from(arguments),
        out=arguments.out,
        compute=options.compute_from(arguments),
    )
    print(f"\nBit-true designs ({len(result.trials)}), the gradient's own first\n{results_table(result.trials)}\n")
    if best := result.best:
        found = f"{best.design}, {best.power_w:.3f} W, loss {format_loss(best)} dB"
        print(f"Cheapest within {arguments.max_loss:g} dB: {found}")
    else:
        print(f"No design that was checked meets {arguments.max_loss:g} dB.")
    print_where(result.path)


def _train(arguments: Namespace, command: str) -> None:
    scenario = options.scenario_from(arguments)
    if arguments.out:
        raise InputError("--train writes only the file that it names, so it takes no --out.")
    if output_file(arguments.train).exists():
        raise InputError(f"{arguments.train} exists. Remove it first, or name another file.")
    from dse.campaign.tuning import train_receiver
    from dse.report.files import write_atomically

    tuning = train_receiver(
        scenario, arguments.steps, options.compute_from(arguments), environment=options.environment_from(arguments)
    )
    write_atomically(arguments.train, tuning.as_toml(command))
    print(f"Use it with: --receiver {shell_words(arguments.train)}")
