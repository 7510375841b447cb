"""Evaluate every design of the space at each load."""

from argparse import Namespace

from dse.cli import options
from dse.cli.running import Parser, command
from dse.report.wording import where_to_look


def _add_flags(parser: Parser) -> None:
    options.add_prune(parser, default="no")


@command(options.add_scenario, _add_flags, *options.RUN_FLAGS, resumes=True)
def main(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    from dse.campaign.exploration import run_grid
    from dse.campaign.views import run_assumptions
    from dse.report.notes import closing_summary

    run = run_grid(scenario, out=arguments.out, prune=bool(arguments.prune), **options.setup_from(arguments))
    print(closing_summary(run.grid, run.scenario, "in the grid"))
    print(run_assumptions(run))
    print(f"\n{where_to_look(run.path)}")
