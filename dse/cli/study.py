"""Search each load's power-versus-loss front with Optuna, and validate it against the exhaustive grid."""

from argparse import Namespace

from dse.cli import options
from dse.cli.running import Parser, command
from dse.report.wording import where_to_look


def _add_flags(parser: Parser) -> None:
    parser.add_argument("--trials", type=int, metavar="N", help="distinct designs for each load (default: 120)")
    parser.add_argument("--sampler", metavar="NAME", help="guided (default), tpe, nsga2, gp or random")
    parser.add_argument("--no-validate", action="store_true", help="skip the exhaustive grid")
    options.add_prune(parser, default="with OFDM")
    parser.add_argument("--storage", metavar="URL", help="a database for the Optuna studies, such as postgresql://…")


@command(options.add_scenario, _add_flags, *options.RUN_FLAGS, resumes=True)
def main(arguments: Namespace) -> None:
    scenario = options.scenario_from(arguments)
    from dse.campaign.exploration import run_study
    from dse.campaign.views import run_assumptions, search_summary
    from dse.report.notes import closing_summary

    setup = options.setup_from(arguments)
    run = run_study(
        scenario,
        out=arguments.out,
        validate=not arguments.no_validate,
        prune=arguments.prune,
        storage=arguments.storage,
        **setup,
    )
    if not run.grid:
        source = "that the search found (not validated)"
    elif len(run.rows) > len(run.grid):
        source = "in the grid and the search"
    else:
        source = "in the grid"
    print(closing_summary(run.rows, run.scenario, source))
    print(run_assumptions(run))
    if run.validation:
        print(f"\n{search_summary(run)}")
    print(f"\n{where_to_look(run.path)}")
