"""The flags that commands share, and the settings that they stand for."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dse.cli.assignments import as_tables, parse_assignment
from dse.cli.importing import import_environment, import_receiver, names_code
from dse.errors import InputError

if TYPE_CHECKING:
    from dse.compute.settings import Compute
    from dse.environment.user_environment import Environment
    from dse.receivers.receiver import Receiver
    from dse.scenario import Scenario

# Each flag's place among the scenario's settings.
_SETTINGS = {
    "users": "users",
    "antennas": "antennas",
    "modulation": "modulation",
    "target_rate": "target_rate",
    "seed": "seed",
    "precision_db": "precision_db",
    "pilots": "pilots",
    "receiver": "receiver",
    "evaluator": "evaluator",
    "sampler": "sampler",
    "trials": "trials",
    "channels": "channel.file",
    "variable": "channel.variable",
    "axes": "channel.axes",
    "shuffle_users": "channel.user_order",
    "q": "space.q",
    "k": "space.k",
    "active_antennas": "space.antennas",
    "power_model": "power.model",
    "rf_chain_w": "power.rf_chain_w",
    "overhead_w": "power.overhead_w",
    "coherence_samples": "power.coherence_samples",
}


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
    group.add_argument("--channels", metavar="FILE", help="your own channels: MAT, .npy, .npz, HDF5 or .pt")
    add_file_layout(group)
    group.add_argument("--pilots", metavar="ideal|quantized", help="whether pilots bypass the ADCs or pass through")
    group.add_argument("--target-rate", type=float, metavar="R", help="information per coded bit, in place of 1%% BER")
    add_sampling(group)
    add_power(parser)
    add_assignments(parser)


def add_sampling(parser: Any) -> None:
    parser.add_argument("--seed", type=int, help="of all random samples (default: 0)")
    parser.add_argument("--precision-db", type=float, metavar="DB", help="half-width of 95%% intervals (default: 0.03)")


def add_file_layout(parser: Any) -> None:
    parser.add_argument("--antennas", type=int, metavar="B", help="of the array; it settles a channel file's axes")
    parser.add_argument("--variable", metavar="NAME", help="the channel file's variable, or REAL,IMAG")
    parser.add_argument("--axes", metavar="ORDER", help="such as drops,antennas,users; or sionna, deepmimo, quadriga")
    parser.add_argument(
        "--shuffle-users", action="store_const", const="shuffled", help="group the file's UEs in a random order"
    )


def add_power(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("power model")
    group.add_argument("--power-model", metavar="NAME|FILE", help="paper, todays_adcs, rf_54mw, rf_80mw or a TOML file")
    group.add_argument("--rf-chain-w", type=float, metavar="W", help="RF power of each active antenna")
    group.add_argument("--overhead-w", type=float, metavar="W", help="fixed power")
    group.add_argument("--coherence-samples", type=int, metavar="N", help="count the preprocessing, once in N samples")


def add_receiver(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--receiver",
        metavar="NAME|FILE|CODE",
        help="paper (default), tuned, learned, what `dse tune --train` or `dse train` made, "
        "or your own dse.Receiver as file.py:name or package.module:name",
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
    group.add_argument("--q", metavar="1..8", help="ADC bits")
    group.add_argument("--k", metavar="1..6", help="equalizer bits")
    group.add_argument("--active-antennas", metavar="232..256", help="B′; 16..256:8 takes every eighth")


def add_compute(parser: ArgumentParser, *, cluster: bool = True) -> None:
    group = parser.add_argument_group("where to compute")
    group.add_argument("--device", default="cpu", help="a Torch device (default: %(default)s)")
    group.add_argument(
        "--backend", default="auto", metavar="auto|kernels|torch", help="torch runs a GPU's code on the CPU too"
    )
    if cluster:
        group.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
        group.add_argument("--scheduler", metavar="tcp://HOST:PORT", help="join a Dask cluster")


def add_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="the run's folder (default: runs/<name>-<hash of the settings>)")


def changes_from(arguments: Namespace) -> dict[str, Any]:
    flags = {place: value for flag, place in _SETTINGS.items() if (value := getattr(arguments, flag, None)) is not None}
    if names_code(flags.get("receiver", "")):
        del flags["receiver"]
    check_assignments(arguments, lambda key: key.split(".")[0] not in ("scenario", "self"), "it is no setting")
    return as_tables([*flags.items(), *map(parse_assignment, arguments.set)])


def check_assignments(arguments: Namespace, takes: Callable[[str], bool], reason: str) -> None:
    """Refuse a `--set` that this command would ignore."""
    for key, _ in map(parse_assignment, arguments.set):
        if not takes(key):
            raise InputError(f"--set {key} has no place here: {reason}.")


def check_built_in(arguments: Namespace) -> None:
    fixed = ("name", "modulation", "channel.model", "channel")
    check_assignments(arguments, lambda key: key not in fixed, "it tells the four built-in scenarios apart")


def scenario_from(arguments: Namespace) -> "Scenario":
    from dse.scenario import load_scenario

    return load_scenario(arguments.scenario, **changes_from(arguments))


def receiver_from(arguments: Namespace) -> "Receiver | None":
    return import_receiver(arguments.receiver) if arguments.receiver and names_code(arguments.receiver) else None


def environment_from(arguments: Namespace) -> "Environment | None":
    return None if arguments.environment is None else import_environment(arguments.environment)


def compute_from(arguments: Namespace) -> "Compute":
    from dse.compute.settings import Compute

    return Compute(**{name: getattr(arguments, name, None) for name in ("device", "workers", "scheduler", "backend")})  # type: ignore[arg-type]
