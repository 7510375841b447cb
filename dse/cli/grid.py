"""Evaluate every design of the space at each load."""

from argparse import Namespace
from collections.abc import Sequence

from dse.cli import options
from dse.cli.running import Parser, print_where, run_command
from dse.report.wording import loss_name


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("grid", __doc__)
    for add in (
        options.add_scenario,
        options.add_out,
        options.add_receiver,
        options.add_system,
        options.add_space,
        options.add_compute,
    ):
        add(parser)
    return run_command(parser, argv, _grid, resumes=True)


def _grid(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    from dse.campaign.exploration import run_grid
    from dse.report.notes import front_edge_notes
    from dse.report.tables import closing_table

    receiver, environment = options.receiver_from(arguments), options.environment_from(arguments)
    run = run_grid(
        scenario, receiver=receiver, environment=environment, out=arguments.out, compute=options.compute_from(arguments)
    )
    print(f"\nThe cheapest designs in the grid, by {loss_name(run.scenario)}")
    print(closing_table(run.grid, run.scenario.users), *front_edge_notes(run.grid, run.scenario), sep="\n")
    print_where(run.path)
