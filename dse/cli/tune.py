"""Use gradients: find the cheapest design within a loss budget, or train the tuned receiver."""

from argparse import Namespace
from pathlib import Path

from dse.cli import options
from dse.cli.running import Parser, command, output_file, print_where
from dse.errors import InputError
from dse.portable import shell_words


def _add_flags(parser: Parser) -> None:
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--max-loss", type=float, metavar="DB", help="find a design for this budget and one load")
    task.add_argument("--train", type=Path, metavar="FILE", help="train a receiver for each load, for --receiver FILE")
    parser.add_argument("--steps", type=int, default=400, help="of training, for each load (default: %(default)s)")
    for add in (options.add_out, options.add_environment, options.add_system, options.add_space, options.add_device):
        add(parser)


@command(options.add_scenario, _add_flags)
def main(arguments: Namespace) -> None:
    (_train if arguments.train else _design)(arguments)


def _design(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    if len(scenario.users) != 1:
        raise InputError("--max-loss needs one load, such as --users 16.")
    from dse.campaign.tuning import tune_design
    from dse.report.tables import format_loss, results_table

    setup = options.setup_from(arguments)
    result = tune_design(scenario, scenario.users[0], arguments.max_loss, out=arguments.out, **setup)
    print(f"\nBit-true designs ({len(result.trials)}), the gradient's own first\n{results_table(result.trials)}\n")
    if best := result.best:
        found = f"{best.design}, {best.power_w:.3f} W, loss {format_loss(best)} dB"
        print(f"Cheapest within {arguments.max_loss:g} dB: {found}")
    else:
        print(f"No design that was checked meets {arguments.max_loss:g} dB.")
    print_where(result.path)


def _train(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    if arguments.out:
        raise InputError("--train writes only the file that it names, so it takes no --out.")
    if output_file(arguments.train).exists():
        raise InputError(f"{arguments.train} exists. Remove it first, or name another file.")
    from dse.campaign.learning import train_tuned_receiver
    from dse.report.files import write_atomically

    tuning = train_tuned_receiver(scenario, arguments.steps, **options.setup_from(arguments))
    write_atomically(arguments.train, tuning.as_toml(arguments.command_line))
    print(f"Use it with: --receiver {shell_words(arguments.train)}")
