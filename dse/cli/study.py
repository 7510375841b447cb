"""Search each load's power-versus-loss front with Optuna, and validate it against the exhaustive grid."""

from argparse import Namespace
from collections.abc import Sequence

from dse.cli import options
from dse.cli.running import Parser, print_where, run_command
from dse.report.wording import loss_name


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("study", __doc__)
    options.add_scenario(parser)
    parser.add_argument("--trials", type=int, metavar="N", help="distinct designs for each load (default: 120)")
    parser.add_argument("--sampler", metavar="NAME", help="guided (default), tpe, nsga2, gp or random")
    parser.add_argument("--no-validate", action="store_true", help="skip the exhaustive grid")
    parser.add_argument("--storage", metavar="URL", help="a database for the Optuna studies, such as postgresql://…")
    for add in (options.add_out, options.add_receiver, options.add_system, options.add_space, options.add_compute):
        add(parser)
    return run_command(parser, argv, _study, resumes=True)


def _study(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    from dse.campaign.exploration import run_study
    from dse.report.notes import front_edge_notes
    from dse.report.tables import closing_table, validation_table

    compute = options.compute_from(arguments)
    run = run_study(
        scenario,
        receiver=options.receiver_from(arguments),
        environment=options.environment_from(arguments),
        out=arguments.out,
        validate=not arguments.no_validate,
        storage=arguments.storage,
        compute=compute,
    )
    if run.validation:
        print(f"\nThe search against the grid\n{validation_table(run.validation)}")
    source = "in the grid" if run.grid else "that the search found (not validated)"
    print(f"\nThe cheapest designs {source}, by {loss_name(run.scenario)}")
    print(closing_table(run.rows, run.scenario.users), *front_edge_notes(run.rows, run.scenario), sep="\n")
    print_where(run.path)
