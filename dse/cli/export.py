"""Write a design's fixed-point specification and test vectors."""

import logging
import math
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dse.cli import options
from dse.cli.running import Parser, command, output_file
from dse.errors import InputError
from dse.report.wording import design_heading, listed

if TYPE_CHECKING:
    from dse.campaign.runs import Run
    from dse.receivers.design import Design
    from dse.receivers.results import Result
    from dse.scenario import Scenario
    from dse.statistics.experiment import Experiment

_log = logging.getLogger(__name__)
_OF_THE_VECTORS = ("users", "seed")  # settings in which an export may differ from its run
_OF_A_SEARCH = ("trials", "sampler", "space.q", "space.k", "space.fft_word")
# These act only while the working SNR is measured.
_OF_THE_TARGET = ("target_ber", "target_rate", "coverage", "tracking", "unreachable_db")
_OF_THE_MEASUREMENT = ("precision_db", "min_realizations", "snr_step_db", "evaluator")
_COMPUTE_DEFAULTS = {"device": "cpu", "backend": "auto", "workers": None, "scheduler": None}
# A channel file has no use for the channel's other settings.
_OF_A_CHANNEL_FILE = ("channel.file", "channel.variable", "channel.axes", "channel.user_order")


def _add_flags(parser: Parser) -> None:
    parser.add_argument("run", nargs="?", metavar="RUN", help="take the settings and the working SNR from this run")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--design", metavar="Q,K,ANTENNAS", help="knobs follow as in 4,4,64,fft_bits=4,group=4")
    which.add_argument("--max-loss", type=float, metavar="DB", help="the design that `dse pick RUN` gives")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the files")
    parser.add_argument("--force", action="store_true", help="overwrite an earlier export's files")
    parser.add_argument("--realizations", type=int, default=64, metavar="R", help="matrices (default: %(default)s)")
    parser.add_argument("--samples", type=int, default=16, metavar="T", help="for each matrix (default: %(default)s)")
    parser.add_argument("--symbols", type=int, metavar="D", help="whole OFDM symbols, for a combiner or a fixed FFT")
    parser.add_argument("--snr-db", type=float, metavar="DB", help="in place of the design's working SNR")
    parser.add_argument("--scenario", metavar="NAME|FILE", help="default: nlos_qpsk; with RUN, which of `dse paper`")
    parser.add_argument("--modulation", metavar="qpsk|16qam|64qam|256qam", help="overrides the scenario's")


@command(_add_flags, options.add_receiver, options.add_system, options.add_compute)
def main(arguments: Namespace) -> None:
    if arguments.design is None and not arguments.run:
        raise InputError("--max-loss picks from a run, so give its folder: dse export RUN --max-loss DB.")
    if arguments.snr_db is not None and not abs(arguments.snr_db) <= 100:
        raise InputError(f"--snr-db must be from -100 to 100, not {arguments.snr_db}.")
    from dse.hardware.folder import check_folder

    out = arguments.out.expanduser()
    changes = options.changes_from(arguments)
    check_folder(out, overwrite=arguments.force)
    if arguments.run:
        _export_from_run(arguments, changes, out)
    else:
        _export_from_scenario(arguments, changes, out)


def _export_from_scenario(arguments: Namespace, changes: dict[str, Any], out: Path) -> None:
    from dse.receivers.design import as_design
    from dse.scenario import load_scenario
    from dse.scenario.nested import flat_settings
    from dse.statistics.experiment import Experiment

    scenario = load_scenario(arguments.scenario or "nlos_qpsk", **changes)
    users = _only_load(scenario)
    given = list(flat_settings(changes))
    _refuse_search_settings(given)
    # A scenario's own space may not fit another array, and then has to be given too.
    if "space.antennas" in given and "antennas" not in given and not scenario.channel.file:
        raise InputError("space.antennas has no place here: --design gives the active antennas.")
    if arguments.snr_db is not None:
        unused = [name for name in given if name in _OF_THE_TARGET + _OF_THE_MEASUREMENT]
        _warn_of_unused(unused + _compute_flags(arguments))
    with Experiment(scenario, **options.setup_from(arguments)) as experiment:
        design = as_design(arguments.design, experiment.scenario.antennas, experiment.receiver.knobs, users)
        spec = _export(arguments, experiment, design, out)
    _print_summary(spec, design, out)


def _export_from_run(arguments: Namespace, changes: dict[str, Any], out: Path) -> None:
    from dse.campaign.controller import Controller
    from dse.campaign.manifest import Manifest
    from dse.campaign.runs import load_run
    from dse.hardware.source_run import check_counts, check_same_run
    from dse.receivers.design import as_design
    from dse.receivers.fft_word import with_words_named
    from dse.scenario import Scenario
    from dse.statistics.experiment import Experiment

    run = load_run(arguments.run, scenario=arguments.scenario)
    folder = _scenario_folder(run)
    manifest = Manifest.read(folder)
    of_vectors = {name: value for name, value in changes.items() if name in _OF_THE_VECTORS}
    of_system = {name: value for name, value in changes.items() if name not in _OF_THE_VECTORS}
    stored = Scenario.checked(manifest.settings, run.path)
    scenario = stored.replace(**of_system)
    users = _only_load(scenario.replace(**of_vectors))
    if users > run.scenario.users[-1]:
        raise InputError(f"{users} users are more than the run's highest load, {run.scenario.users[-1]}.")
    changed = _changed_settings(stored, scenario)
    _refuse_search_settings(changed)

    wanted = arguments.design
    note = ""
    if wanted is None:
        controller = Controller(run.path, scenario=arguments.scenario, power=changes.get("power"))
        choice = controller.pick(users, arguments.max_loss)
        wanted = choice.design
        note = choice.note
    with Experiment(scenario, **options.setup_from(arguments)) as experiment:
        check_same_run(manifest, experiment)
        if scenario.channel.file:
            _refuse_model_settings(changed)
        design = as_design(wanted, experiment.scenario.antennas, experiment.receiver.knobs, users)
        (design,) = with_words_named([design], experiment.scenario)
        row = _stored_row(run, users, design)
        if row is not None or arguments.snr_db is not None:
            _refuse_new_precision(changed, stored, arguments)
        is_picked = arguments.design is None
        if is_picked or (row is not None and arguments.snr_db is None):
            stored_load = min(load for load in run.scenario.users if load >= users)
            check_counts(folder, manifest, experiment, design, stored_load)
        elif arguments.snr_db is not None:
            _warn_of_unused(_compute_flags(arguments))
        spec = _export(arguments, experiment.changed(**of_vectors), design, out, row)
    _print_summary(spec, design, out, note)


def _scenario_folder(run: "Run") -> Path:
    """Return the folder with the run's counts. `dse paper` has one for each scenario."""
    from dse.campaign.manifest import Manifest

    is_paper = Manifest.read(run.path).command == "paper"
    return run.path / run.scenario.name if is_paper else run.path


def _only_load(scenario: "Scenario") -> int:
    if len(scenario.users) > 1:
        raise InputError("an export is for one load. Give it as in --users 16.")
    return scenario.users[0]


def _stored_row(run: "Run", users: int, design: "Design") -> "Result | None":
    for row in run.rows:
        if row.users == users and row.design == design and not row.is_pruned:
            return row
    return None


def _changed_settings(stored: "Scenario", scenario: "Scenario") -> list[str]:
    """Return the dotted names of the settings that differ from the run's."""
    from dse.scenario.nested import flat_settings

    before = flat_settings(stored.model_dump())
    after = flat_settings(scenario.model_dump())
    return [name for name in after | before if before.get(name) != after.get(name)]


def _refuse_search_settings(names: list[str]) -> None:
    unused = [name for name in names if name in _OF_A_SEARCH]
    if unused:
        raise InputError(f"{unused[0]} has no place here: an export takes one design, and searches for none.")


def _refuse_model_settings(names: list[str]) -> None:
    unused = [name for name in names if name.startswith("channel.") and name not in _OF_A_CHANNEL_FILE]
    if unused:
        raise InputError(f"{unused[0]} has no place here: the run's channels come from a file.")


def _refuse_new_precision(names: list[str], stored: "Scenario", arguments: Namespace) -> None:
    if "precision_db" not in names:
        return
    if arguments.snr_db is not None:
        raise InputError("--precision-db has no place here: --snr-db gives the SNR, so none is measured.")
    raise InputError(
        f"--precision-db has no place here: the SNR is the run's, measured with precision_db = "
        f"{stored.precision_db:g}. For another precision, give the flag to the run's own command first."
    )


def _compute_flags(arguments: Namespace) -> list[str]:
    """Return the flags that say where to compute, if they were given."""
    return [f"--{name}" for name, default in _COMPUTE_DEFAULTS.items() if getattr(arguments, name) != default]


def _warn_of_unused(names: list[str]) -> None:
    if names:
        _log.warning("Warning: the SNR is known and is not measured, so this export does not use %s.", listed(names))


def _export(
    arguments: Namespace, experiment: "Experiment", design: "Design", out: Path, row: "Result | None" = None
) -> dict[str, Any]:
    from dse.hardware.export import export_design

    output_file(out / "spec.json")
    return export_design(
        experiment,
        design,
        out,
        realizations=arguments.realizations,
        vectors=arguments.samples,
        symbols=arguments.symbols,
        row=row,
        snr_db=arguments.snr_db,
        overwrite=arguments.force,
    )


def _print_summary(spec: Mapping[str, Any], design: "Design", out: Path, note: str = "") -> None:
    users = spec["design"]["users"]
    snr_db = spec["operating_point"]["snr_db"]
    accumulator = spec["accumulator"]
    print(f"U = {users}, {design_heading(design.knobs)} = {design} at {snr_db:.2f} dB. {note}".strip())
    print(
        f"The accumulators need {accumulator['worst_case_bits']} bits ({accumulator['observed_bits']} seen), "
        f"and μ {spec['mu']['bits']}."
    )
    if "chain_vectors" in spec:
        print(_chain_sentence(spec))
    print(f"{_ber_sentence(spec['vectors'])} The files are in {out}: see spec.md.")


def _chain_sentence(spec: Mapping[str, Any]) -> str:
    chain = spec["chain_vectors"]
    steps = []
    if "combiner" in spec:
        steps.append(f"a combiner of {spec['combiner']['coefficient_bits']} bits")
    steps.append(f"an FFT of {spec['fft']['word_bits']} bits" if "fft" in spec else "an FFT in floating point")
    return (
        f"chain.npz takes {chain['symbols']} × {chain['points']:,} samples of each ADC through {' and '.join(steps)} "
        f"to {chain['bits']:,} bits, with {chain['bit_errors']:,} wrong."
    )


def _ber_sentence(vectors: Mapping[str, float]) -> str:
    ber = vectors["ber"]
    half_width = vectors["ber_ci"]
    if not vectors["bit_errors"]:
        return (
            f"The vectors have no error in {vectors['bits']:,} bits. Errors come by the realization, "
            f"so R = {vectors['realizations']} shows only that the BER is below {half_width:.3g} (95%)."
        )
    smallest = min(ber, half_width)
    decimals = max(4, 1 - math.floor(math.log10(smallest)))  # two digits of each
    if math.isinf(half_width):
        return f"The vectors' BER is {ber:.{decimals}f}. One realization gives no interval."
    return f"The vectors' BER is {ber:.{decimals}f} ± {half_width:.{decimals}f}."
