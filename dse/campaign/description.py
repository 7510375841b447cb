"""From an experiment to the manifest of the run that it asks for."""

import math
import platform
from importlib.metadata import version
from itertools import zip_longest
from typing import Any, NamedTuple

from dse._version import __version__
from dse.campaign.manifest import Kind, Manifest, ReceiverRecord, short_hash
from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.compat import format_1
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import stored_receiver
from dse.receivers.design import Design, design_axes, design_space
from dse.receivers.lattice import large_space, representatives
from dse.receivers.power import PREPROCESSING
from dse.scenario import Scenario
from dse.statistics.experiment import Experiment

_RECORDED_PACKAGES = ("torch", "numba", "numpy", "scipy", "optuna")


class _Case(NamedTuple):
    design: Design
    users: int


def describe(command: Kind, experiment: Experiment, **arguments: Any) -> Manifest:
    """Build every module, so that mistakes show now, and return the manifest. `arguments` are the command's own."""
    scenario = experiment.scenario
    for users in reversed(scenario.users):
        experiment.build(experiment.representatives(users), [users])
    packages = {name: version(name) for name in _RECORDED_PACKAGES}
    return Manifest(
        command=command,
        settings=_stored_settings(scenario),
        seed=scenario.seed,
        receiver=receiver_record(experiment.assembly, user_defined=experiment.has_own_receiver),
        inputs=arguments | _inputs(experiment),
        versions={"uplink-dse": __version__, "python": platform.python_version(), **packages},
        device=str(experiment.placement.device),
    )


def _stored_settings(scenario: Scenario) -> dict[str, Any]:
    """Return all settings, in a form that JSON can hold and `Scenario` can read back."""
    unused_target = "target_ber" if scenario.target_rate else "target_rate"
    explicit = scenario.replace(space={"antennas": scenario.active_antennas})
    settings = explicit.model_dump(exclude={unused_target})
    if scenario.power_control_ratio == math.inf:
        settings["power_control_ratio"] = "inf"
    return settings


def _inputs(experiment: Experiment) -> dict[str, Any]:
    """Return what the names of the channels and of the environment stand for."""
    source = experiment.source
    inputs: dict[str, Any] = {}
    if isinstance(source, ChannelFile):
        inputs["channel_file"] = {"sha256": source.digest, "variable": source.variable, "axes": source.axes}
    elif isinstance(source, MmMagicChannels):
        inputs["channel_model"] = source.model.model_dump(mode="json")
    else:
        inputs["channel_model"] = "rayleigh"
    if environment := experiment.environment:
        inputs["environment"] = {"name": environment.name, "digest": environment.digest}
    return inputs


def modules_digest(manifest: Manifest) -> str:
    """Return the digest of a stored run's modules. Format 1 has none, but has the numbers that they are made of."""
    if manifest.receiver.modules_digest:
        return manifest.receiver.modules_digest
    receiver = stored_receiver(manifest.inputs.get(format_1.TUNING_INPUT), manifest.scenario)
    return receiver_record(Assembly(receiver, manifest.scenario), user_defined=False).modules_digest


def receiver_record(assembly: Assembly, *, user_defined: bool, may_sample: bool = True) -> ReceiverRecord:
    """Return what a manifest keeps of a receiver. Up to format 3, its digests were never of a sample of designs."""
    receiver = assembly.receiver
    scenario = assembly.scenario
    is_sampled = may_sample and large_space(scenario, receiver.knobs) is not None
    cases = _cases(assembly, is_sampled)
    power = {name: list(assembly.names(function)) for name, function in receiver.power.items()}
    if scenario.preprocessing_samples:
        power.setdefault(PREPROCESSING, ["antennas", "users"])
    axes: dict[str, Any] = design_axes(scenario, receiver.knobs)
    chains = [assembly.chain(case.design, case.users).stored for case in cases]
    return ReceiverRecord(
        name=receiver.name,
        own=user_defined,
        knobs={name: axes[name] for name in receiver.knobs},
        power=power,
        modules_digest=short_hash(chains, 16),
        power_digest=_power_digest(assembly, list(power), cases) if power else "",
        has_combiner=any(assembly.stages(case.design, case.users).has_combiner for case in cases),
        is_sampled=is_sampled,
    )


def _cases(assembly: Assembly, is_sampled: bool) -> list[_Case]:
    """Return each design at each load. The digests depend on the order: every load's first design, then its second."""
    scenario = assembly.scenario
    by_load = []
    for users in scenario.users:
        if is_sampled:
            designs = representatives(scenario, assembly.receiver, users)
        else:
            designs = design_space(scenario, assembly.receiver.knobs, users)
        by_load.append([_Case(design, users) for design in designs])
    return [case for cases in zip_longest(*by_load) for case in cases if case is not None]


def _power_digest(assembly: Assembly, parts: list[str], cases: list[_Case]) -> str:
    watts = []
    for case in cases:
        own_watts = assembly.own_watts(case.design, case.users)
        watts.append([f"{value:.12g}" for value in own_watts.values()])  # CPUs differ in the last digits
    return short_hash([parts, watts], 16)
