"""From an experiment to the manifest of the run that it asks for."""

import math
import platform
from importlib.metadata import version
from itertools import zip_longest
from typing import Any

from dse._version import __version__
from dse.campaign.manifest import Kind, Manifest, ReceiverRecord, short_hash
from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.compat import format_1
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import stored_receiver
from dse.receivers.design import design_axes, design_space
from dse.receivers.power import PREPROCESSING
from dse.statistics.experiment import Experiment


def describe(command: Kind, experiment: Experiment, **arguments: Any) -> Manifest:
    scenario = experiment.scenario
    source = experiment.source
    inputs = dict(arguments)
    for users in scenario.users[::-1]:
        experiment.build(experiment.designs(users), [users])
    if isinstance(source, ChannelFile):
        inputs["channel_file"] = {"sha256": source.digest, "variable": source.variable, "axes": source.axes}
    else:
        is_table = isinstance(source, MmMagicChannels)
        inputs["channel_model"] = source.model.model_dump(mode="json") if is_table else "rayleigh"  # type: ignore[union-attr]
    if environment := experiment.environment:
        inputs["environment"] = {"name": environment.name, "digest": environment.digest}
    unused = {"target_ber" if scenario.target_rate else "target_rate"}
    settings = scenario.replace(space={"antennas": scenario.active_antennas}).model_dump(exclude=unused)
    if scenario.power_control_ratio == math.inf:
        settings["power_control_ratio"] = "inf"
    packages = {name: version(name) for name in ("torch", "numba", "numpy", "scipy", "optuna")}
    return Manifest(
        command=command,
        settings=settings,
        seed=scenario.seed,
        receiver=_record(experiment.assembly, user_defined=experiment.has_own_receiver),
        inputs=inputs,
        versions={"uplink-dse": __version__, "python": platform.python_version(), **packages},
        device=str(experiment.placement.device),
    )


def modules_digest(manifest: Manifest) -> str:
    """Return the digest of a stored run's modules. Format 1 has none, but has the numbers that they are made of."""
    if manifest.receiver.modules_digest:
        return manifest.receiver.modules_digest
    receiver = stored_receiver(manifest.inputs.get(format_1.TUNING_INPUT), manifest.scenario)
    return _record(Assembly(receiver, manifest.scenario), user_defined=False).modules_digest


def _record(assembly: Assembly, *, user_defined: bool) -> ReceiverRecord:
    receiver = assembly.receiver
    scenario = assembly.scenario
    by_load = (
        [(design, users) for design in design_space(scenario, receiver.knobs, users)] for users in scenario.users
    )
    cases = [case for cases in zip_longest(*by_load) for case in cases if case]
    watts = [[f"{value:.12g}" for value in assembly.own_watts(*case).values()] for case in cases]
    power = {name: list(assembly.names(function)) for name, function in receiver.power.items()}
    if scenario.power.coherence_samples:
        power.setdefault(PREPROCESSING, ["antennas", "users"])
    axes: dict[str, Any] = design_axes(scenario, receiver.knobs)
    return ReceiverRecord(
        name=receiver.name,
        own=user_defined,
        knobs={name: axes[name] for name in receiver.knobs},
        power=power,
        modules_digest=short_hash([assembly.chain(*case).stored for case in cases], 16),
        power_digest=short_hash([list(power), watts], 16) if power else "",
    )
