"""The flags that commands share, and the settings that they stand for.

A flag whose `dest` is the dotted name of a setting overrides that setting.
"""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace, _ActionsContainer, _ArgumentGroup
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dse.cli.assignments import as_tables, parse_assignment
from dse.cli.importing import import_environment, import_receiver, names_code
from dse.errors import InputError

if TYPE_CHECKING:
    from dse.compute.settings import Compute
    from dse.scenario import Scenario

_COMPUTE_FLAGS = ("device", "backend", "workers", "scheduler")


def add_assignments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="any setting that `dse scenarios NAME` prints"
    )


def add_scenario(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--scenario", metavar="NAME|FILE", default="nlos_qpsk", help="see `dse scenarios` (default: %(default)s)"
    )
    parser.add_argument("--modulation", metavar="qpsk|16qam|64qam|256qam", help="overrides the scenario's")


def add_system(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("system (each overrides the scenario)")
    group.add_argument("--users", metavar="4,16", help="the loads U")
    group.add_argument(
        "--channels", dest="channel.file", metavar="FILE", help="your own channels: MAT, .npy, .npz, HDF5 or .pt"
    )
    add_file_layout(group)
    group.add_argument("--pilots", metavar="ideal|quantized", help="whether pilots bypass the ADCs or pass through")
    group.add_argument(
        "--mcs", type=int, metavar="INDEX", help="NR's scheme at 10%% block errors; --set mcs_table=2 has 256-QAM"
    )
    group.add_argument(
        "--target-rate",
        type=float,
        metavar="R",
        help="a mean rate, which is no block error rate (see --mcs): information per coded bit, in place of 1%% BER",
    )
    add_sampling(group)
    add_power(parser)
    add_assignments(parser)


def add_sampling(parser: _ActionsContainer) -> None:
    parser.add_argument("--seed", type=int, help="of all random samples (default: 0)")
    parser.add_argument("--precision-db", type=float, metavar="DB", help="half-width of 95%% intervals (default: 0.03)")


def add_file_layout(parser: _ActionsContainer) -> None:
    parser.add_argument("--antennas", type=int, metavar="B", help="of the array; it settles a channel file's axes")
    parser.add_argument(
        "--variable", dest="channel.variable", metavar="NAME", help="the channel file's variable, or REAL,IMAG"
    )
    parser.add_argument(
        "--axes",
        dest="channel.axes",
        metavar="ORDER",
        help="such as drops,antennas,users; or sionna, deepmimo, quadriga",
    )
    parser.add_argument(
        "--shuffle-users",
        dest="channel.user_order",
        action="store_const",
        const="shuffled",
        help="group the file's UEs in a random order",
    )


def add_prune(parser: ArgumentParser, default: str) -> None:
    text = f"stop measuring designs that are plainly behind the front (default: {default})"
    parser.add_argument("--prune", action=BooleanOptionalAction, help=text)


def add_power(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("power model")
    group.add_argument(
        "--power-model",
        dest="power.model",
        metavar="NAME|FILE",
        help="paper, todays_adcs, rf_54mw, rf_80mw, a TOML file or a CSV table",
    )
    group.add_argument(
        "--rf-chain-w", dest="power.rf_chain_w", type=float, metavar="W", help="RF power of each active antenna"
    )
    group.add_argument("--overhead-w", dest="power.overhead_w", type=float, metavar="W", help="fixed power")
    group.add_argument(
        "--coherence-samples",
        dest="power.coherence_samples",
        type=int,
        metavar="N",
        help="count the preprocessing, once in N samples",
    )


def add_receiver(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--receiver",
        metavar="NAME|FILE|CODE",
        help="paper (default), tuned, learned, pooled, learned-pooled, delay or ports (for OFDM), "
        "what `dse tune --train` or `dse train` made, or your own dse.Receiver as file.py:name or package.module:name",
    )
    add_environment(parser)
    parser.add_argument(
        "--evaluator", metavar="bit-true|analytic", help="analytic is a quick estimate without intervals"
    )


def add_environment(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--environment", metavar="CODE", help="your module that changes each dse.Frame, as file.py:name"
    )


def add_space(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("design space (lists or ranges)")
    group.add_argument("--q", dest="space.q", metavar="1..8", help="ADC bits")
    group.add_argument("--k", dest="space.k", metavar="1..6", help="equalizer bits")
    group.add_argument(
        "--active-antennas", dest="space.antennas", metavar="232..256", help="B′; 16..256:8 takes every eighth"
    )


def add_device(parser: ArgumentParser) -> _ArgumentGroup:
    group = parser.add_argument_group("where to compute")
    group.add_argument("--device", default="cpu", help="a Torch device (default: %(default)s)")
    group.add_argument(
        "--backend", default="auto", metavar="auto|kernels|torch", help="torch runs a GPU's code on the CPU too"
    )
    return group


def add_compute(parser: ArgumentParser) -> None:
    group = add_device(parser)
    group.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
    group.add_argument("--scheduler", metavar="tcp://HOST:PORT", help="join a Dask cluster")


def add_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="the run's folder (default: runs/<name>-<hash of the settings>)")


RUN_FLAGS = (add_out, add_receiver, add_system, add_space, add_compute)  # of a study and a grid


def changes_from(arguments: Namespace, more: Sequence[tuple[str, Any]] = ()) -> dict[str, Any]:
    """Return the settings of the flags, of `--set` and of `more` assignments, as nested tables."""
    assignments = [parse_assignment(text) for text in arguments.set]
    changes = as_tables([*_flag_settings(arguments).items(), *assignments, *more])
    for key in ("scenario", "self"):  # they would collide with the parameters of `load_scenario` and `replace`
        if key in changes:
            raise InputError(f"{key} has no place here: it is no setting.")
    return changes


def _flag_settings(arguments: Namespace) -> dict[str, Any]:
    """Return the flags that were given and stand for settings, by their dotted names."""
    from dse.scenario import Scenario

    settings = {}
    for name, value in vars(arguments).items():
        is_setting = name.partition(".")[0] in Scenario.model_fields
        if is_setting and value is not None:
            settings[name] = value
    if names_code(settings.get("receiver", "")):
        del settings["receiver"]
    return settings


def check_assignments(arguments: Namespace, takes: Callable[[str], bool], reason: str) -> None:
    """Refuse a `--set` that this command would ignore."""
    for text in arguments.set:
        key = parse_assignment(text).key
        if not takes(key):
            raise InputError(f"--set {key} has no place here: {reason}.")


def check_built_in(arguments: Namespace) -> None:
    reason = "it tells the paper's four scenarios apart"
    fixed = ("name", "modulation", "channel.model", "channel")
    check_assignments(arguments, lambda key: key not in fixed, reason)
    if changes_from(arguments).get("mcs") is not None:
        raise InputError(f"mcs has no place here: it sets the modulation, and {reason}.")


def scenario_from(arguments: Namespace) -> "Scenario":
    from dse.scenario import load_scenario

    return load_scenario(arguments.scenario, **changes_from(arguments))


def setup_from(arguments: Namespace) -> dict[str, Any]:
    """Return `compute`, and the `receiver` and `environment` that the flags name as code, as keyword arguments."""
    setup: dict[str, Any] = {}
    receiver = getattr(arguments, "receiver", None)
    if receiver and names_code(receiver):
        setup["receiver"] = import_receiver(receiver)
    if arguments.environment is not None:
        setup["environment"] = import_environment(arguments.environment)
    setup["compute"] = compute_from(arguments)
    return setup


def assumed(scenarios: "Sequence[Scenario]", setup: Mapping[str, Any]) -> str:
    """Return the line on what the numbers take for granted, with the receiver and the environment of `setup_from`."""
    from dse.report.captions import assumptions_line
    from dse.scenario.assumptions import assumptions

    own_power = setup["receiver"].power if "receiver" in setup else {}
    has_environment = "environment" in setup
    clause_lists = [assumptions(one, has_environment=has_environment, own_power=own_power) for one in scenarios]
    return assumptions_line(*clause_lists)


def compute_from(arguments: Namespace) -> "Compute":
    from dse.compute.settings import Compute

    given = {name: value for name, value in vars(arguments).items() if name in _COMPUTE_FLAGS}
    return Compute(**given)
