"""Evaluate every design of the space at each load."""

from argparse import Namespace

from dse.cli import options
from dse.cli.running import command
from dse.report.wording import where_to_look


@command(options.add_scenario, *options.RUN_FLAGS, resumes=True)
def main(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    from dse.campaign.exploration import run_grid
    from dse.campaign.views import run_assumptions
    from dse.report.notes import closing_summary

    run = run_grid(scenario, out=arguments.out, **options.setup_from(arguments))
    print(closing_summary(run.grid, run.scenario, "in the grid"))
    print(run_assumptions(run))
    print(f"\n{where_to_look(run.path)}")
