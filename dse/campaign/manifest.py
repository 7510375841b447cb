"""`manifest.json`: what a run is, and which changes of settings it can take."""

import hashlib
import json
import math
import platform
import uuid
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from dse._version import __version__
from dse.channels.files import ChannelFile
from dse.channels.mmmagic import MmMagicChannels
from dse.errors import InputError
from dse.measurement.system import System
from dse.report.files import to_json, write_atomically
from dse.scenario import Scenario

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
Kind = Literal["study", "grid", "paper", "tune"]
# These rename, extend or re-price a run. All other settings decide what it is.
_FREE_SETTINGS = {"name", "description", "trials", "precision_db", "power"}


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    command: Kind
    settings: dict[str, Any]
    seed: int
    inputs: dict[str, Any]  # what the settings' file names stood for, and the command's own arguments
    versions: dict[str, str]
    device: str
    run_id: str = Field(default_factory=lambda: uuid.uuid4().hex[:8])
    complete: bool = False  # the result files match these settings
    repriced: bool = False  # the search's designs were chosen under another power model
    storage: str | None = None
    baseline: tuple[int, int, int] | None = None  # as `dse paper` derived it
    seconds: dict[str, float] = Field(default_factory=dict)

    @classmethod
    def describe(cls, command: Kind, system: System, **arguments: Any) -> "Manifest":
        scenario, source, inputs = system.scenario, system.source, dict(arguments)
        if isinstance(source, ChannelFile):
            inputs["channel_file"] = {"sha256": source.digest, "variable": source.variable, "axes": source.axes}
        else:
            inputs["channel_model"] = (
                source.model.model_dump(mode="json") if isinstance(source, MmMagicChannels) else "rayleigh"
            )
        if system.tuning:
            inputs["receiver"] = {
                str(users): system.tuning.for_load(users).model_dump(mode="json") for users in scenario.users
            }
        settings = scenario.replace(space={"antennas": scenario.active_antennas}).model_dump()
        if scenario.power_control_ratio == math.inf:
            settings["power_control_ratio"] = "inf"
        packages = {name: version(name) for name in ("torch", "numba", "numpy", "scipy", "optuna")}
        versions = {"uplink-dse": __version__, "python": platform.python_version(), **packages}
        return cls(
            command=command,
            settings=settings,
            seed=scenario.seed,
            inputs=inputs,
            versions=versions,
            device=str(system.device),
        )

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        if not path.is_file():
            raise InputError(f"{folder} is not a run: it has no {MANIFEST}.")
        try:
            data = json.loads(path.read_bytes())
            if (found := data["format_version"]) <= FORMAT_VERSION:
                return cls.model_validate(data)
        except (ValueError, KeyError, TypeError, ValidationError):
            raise InputError(f"{path} is damaged, or is not a manifest of dse.") from None
        raise InputError(f"{folder} has format version {found}, and this dse reads up to {FORMAT_VERSION}. Upgrade it.")

    def write(self, folder: Path) -> None:
        write_atomically(folder / MANIFEST, to_json(self.model_dump()))

    @property
    def scenario(self) -> Scenario:
        return Scenario.checked(self.settings, MANIFEST)

    def identity(self) -> dict[str, Any]:
        """Return, by dotted name, everything that two commands must share to share a folder."""
        settings = self.scenario.model_dump(exclude=_FREE_SETTINGS)
        settings["receiver"] = "tuned" if "receiver" in self.inputs else "paper"
        # Files count by their content, which is among the inputs, so they may move.
        unused = settings["channel"] if "channel_file" in self.inputs else ("model",)
        settings["channel"] = {key: value for key, value in settings["channel"].items() if key not in unused}
        if self.command != "study":
            del settings["sampler"]
        return _flatten({"command": self.command, **settings, "inputs": self.inputs})

    def differences(self, other: "Manifest") -> list[str]:
        there, here = self.identity(), other.identity()
        changed = [key for key in there | here if there.get(key) != here.get(key)]
        return [f"{key.removeprefix('inputs.')} is {there.get(key)} there and {here.get(key)} here" for key in changed]


def short_hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = list(value) if isinstance(value, tuple) else value
    return flat
