"""Reproduce the paper: its figures, its claims beside ours, and the adaptive designs."""

from argparse import Namespace

from dse.cli import options
from dse.cli.running import command
from dse.report.wording import where_to_look


@command(options.add_out, options.add_system, options.add_space, options.add_compute, resumes=True)
def main(arguments: Namespace) -> None:
    options.check_built_in(arguments)
    from dse.campaign.reproduction.outputs import claims_table
    from dse.campaign.reproduction.run import reproduce_paper

    folder, claims = reproduce_paper(options.changes_from(arguments), arguments.out, options.compute_from(arguments))
    print(f"\n{claims_table(claims)}")
    print(f"\n{where_to_look(folder)}")
