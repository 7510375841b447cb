"""Write a design's fixed-point specification and test vectors."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dse.cli import options
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError

if TYPE_CHECKING:
    from dse.campaign.manifest import Manifest


def _add_flags(parser: Parser) -> None:
    parser.add_argument("run", nargs="?", metavar="RUN", help="take the settings and the working SNR from this run")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--design", metavar="Q,K,ANTENNAS", help="knobs follow as in 4,4,64,fft_bits=4,group=4")
    which.add_argument("--max-loss", type=float, metavar="DB", help="the design that `dse pick RUN` gives")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the files")
    parser.add_argument("--force", action="store_true", help="overwrite an earlier export's files")
    parser.add_argument("--realizations", type=int, default=64, metavar="R", help="matrices (default: %(default)s)")
    parser.add_argument("--samples", type=int, default=16, metavar="T", help="for each matrix (default: %(default)s)")
    parser.add_argument("--snr-db", type=float, metavar="DB", help="in place of the design's working SNR")
    parser.add_argument("--scenario", metavar="NAME|FILE", help="default: nlos_qpsk; with RUN, which of `dse paper`")
    parser.add_argument("--modulation", metavar="qpsk|16qam|64qam|256qam", help="overrides the scenario's")


@command(_add_flags, options.add_receiver, options.add_system, options.add_compute)
def main(arguments: Namespace) -> None:
    if arguments.design is None and not arguments.run:
        raise InputError("--max-loss picks from a run, so give its folder: dse export RUN --max-loss DB.")
    if arguments.snr_db is not None and not abs(arguments.snr_db) <= 100:
        raise InputError(f"--snr-db must be from -100 to 100, not {arguments.snr_db}.")
    from dse.campaign.controller import Controller
    from dse.campaign.runs import load_run
    from dse.hardware.export import check_folder, check_same_run, export_design
    from dse.receivers.design import as_design
    from dse.scenario import Scenario, load_scenario
    from dse.statistics.experiment import Experiment

    out = arguments.out.expanduser()
    changes = options.changes_from(arguments)
    check_folder(out, overwrite=arguments.force)
    own: dict[str, Any] = {}  # what may differ from the run
    if run := arguments.run and load_run(arguments.run, scenario=arguments.scenario):
        manifest = _manifest(run.path, run.scenario.name)
        own = {name: changes.pop(name) for name in ("users", "seed") if name in changes}
        scenario = Scenario.checked(manifest.settings, run.path).replace(**changes)
    else:
        scenario = load_scenario(arguments.scenario or "nlos_qpsk", **changes)
    users, *others = scenario.replace(**own).users
    if others:
        raise InputError("an export is for one load. Give it as in --users 16.")
    if run and users > run.scenario.users[-1]:
        raise InputError(f"{users} users are more than the run's highest load, {run.scenario.users[-1]}.")
    design = arguments.design
    note = ""
    if design is None:
        controller = Controller(run.path, scenario=arguments.scenario, power=changes.get("power"))
        choice = controller.pick(users, arguments.max_loss)
        design = choice.design
        note = choice.note
    with Experiment(scenario, **options.setup_from(arguments)) as experiment:
        if run:
            check_same_run(manifest, experiment)
        design = as_design(design, experiment.scenario.antennas, experiment.receiver.knobs, users)
        row = next((row for row in run.rows if (row.users, row.design) == (users, design)), None) if run else None
        output_file(out / "spec.json")
        sizes = {"realizations": arguments.realizations, "vectors": arguments.samples}
        spec = export_design(experiment.changed(**own), design, out, row=row, snr_db=arguments.snr_db, **sizes)
    vectors = spec["vectors"]
    sums = spec["accumulator"]
    mu = spec["mu"]
    print(f"U = {users}, (q, k, B′) = {design} at {spec['operating_point']['snr_db']:.2f} dB. {note}".strip())
    print(f"The accumulators need {sums['worst_case_bits']} bits ({sums['observed_bits']} seen), and μ {mu['bits']}.")
    print(f"The vectors' BER is {vectors['ber']:.4f} ± {vectors['ber_ci']:.4f}. The files are in {out}: see spec.md.")


def _manifest(folder: Path, scenario: str) -> "Manifest":
    from dse.campaign.manifest import Manifest

    manifest = Manifest.read(folder)
    return Manifest.read(folder / scenario) if manifest.command == "paper" else manifest
