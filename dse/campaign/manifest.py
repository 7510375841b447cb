"""`manifest.json`: what a run is, and which changes of settings it can take."""

import hashlib
import json
import uuid
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field

from dse.compat import format_1
from dse.receivers.domains import Range
from dse.report.files import to_json, write_atomically
from dse.scenario import Scenario
from dse.scenario.channel_use import GEOMETRY
from dse.scenario.nested import flat_settings
from dse.scenario.ofdm import simulated_power_settings
from dse.scenario.stored_run import FORMAT_VERSION, MANIFEST, damaged_manifest, read_manifest

SAMPLES_VERSION = 2  # the format that last changed the samples. Later ones have more settings and statuses.
Kind = Literal["study", "grid", "paper", "tune"]
# These rename or extend a run, change its power, or count by what they stand for. The others decide what it is.
_FREE_SETTINGS = {"name", "description", "trials", "precision_db", "power", "receiver"}
# Of [channel], those that a file's entry among the inputs stands for, or that have no effect beside a file.
_TOLD_BY_A_FILE = {"model", "file", "variable", "axes", "array_rows", "taps", *GEOMETRY}


class ReceiverRecord(BaseModel):
    """What is known of a run's receiver without its code."""

    name: str
    own: bool = False  # user-defined: it came as an object, and not from the scenario
    knobs: dict[str, list[bool | int | float | str] | Range] = Field(default_factory=dict)
    power: dict[str, list[str]] = Field(default_factory=dict)  # its user-defined parts, each with what it depends on
    modules_digest: str = ""
    power_digest: str = ""
    has_combiner: bool = False  # then every part of the power follows ports that only its code knows
    is_sampled: bool = False  # the space is large, and the run has not gone through all its designs


class PowerIdentity(NamedTuple):
    """Runs that agree in this give a design the same power."""

    settings: dict[str, Any]
    digest: str  # of the receiver's own power functions


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    samples_version: int = SAMPLES_VERSION  # of the format whose samples the results are from
    command: Kind
    settings: dict[str, Any]
    seed: int
    receiver: ReceiverRecord
    inputs: dict[str, Any]  # what the settings' file names stood for, and the command's own arguments
    versions: dict[str, str]
    device: str
    run_id: str = Field(default_factory=lambda: uuid.uuid4().hex[:8])
    complete: bool = False  # the result files match these settings
    repriced: bool = False  # the search's designs were chosen under another power model
    left_out_loads: list[int] = Field(default_factory=list)  # default loads that even the ideal receiver fails at
    storage: str | None = None
    baseline: tuple[int, int, int] | None = None  # as `dse paper` derived it
    seconds: dict[str, float] = Field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        record = read_manifest(folder)
        try:
            if record["format_version"] == 1:
                record = format_1.upgraded_manifest(record)
            return cls.model_validate(record)
        except (ValueError, KeyError, TypeError):
            raise damaged_manifest(folder) from None

    def write(self, folder: Path) -> None:
        record = self.model_dump() | {"format_version": FORMAT_VERSION}
        write_atomically(folder / MANIFEST, to_json(record))

    @property
    def scenario(self) -> Scenario:
        """The run's settings, with the loads that it serves."""
        users = [load for load in self.settings["users"] if load not in self.left_out_loads]
        return Scenario.checked(self.settings | {"users": users}, MANIFEST)

    @property
    def environment(self) -> str:
        """The name of the user's environment, or nothing."""
        return str(self.inputs.get("environment", {}).get("name", ""))

    @property
    def power_identity(self) -> PowerIdentity:
        settings = self.scenario.power.model_dump(exclude_defaults=True)
        return PowerIdentity(settings, self.receiver.power_digest)

    def identity(self) -> dict[str, Any]:
        """Return, by dotted name, everything that two commands must share to share a folder."""
        inputs = {key: value for key, value in self.inputs.items() if key != format_1.TUNING_INPUT}
        nested = {
            "command": self.command,
            **self._deciding_settings(),
            "receiver": self.receiver.name,
            "knobs": self.receiver.model_dump()["knobs"],
            "inputs": inputs,
        }
        # Tuples become lists, as they do in the stored file.
        flat = flat_settings(nested)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in flat.items()}

    def _deciding_settings(self) -> dict[str, Any]:
        scenario = Scenario.checked(self.settings, MANIFEST)
        settings = scenario.model_dump(exclude=_FREE_SETTINGS)
        if simulated := simulated_power_settings(scenario):
            settings["power"] = simulated
        # Files count by their content, which is among the inputs, so they may move.
        among_inputs = _TOLD_BY_A_FILE if "channel_file" in self.inputs else {"model"}
        if self.receiver.has_combiner:  # beams follow the panel, which no file tells
            among_inputs = among_inputs - {"array_rows"}
        settings["channel"] = {key: value for key, value in settings["channel"].items() if key not in among_inputs}
        if self.command != "study":
            del settings["sampler"]
        return settings

    def differences(self, other: "Manifest") -> list[str]:
        """Say what keeps the run that is wanted here, `other`, out of this stored run's folder."""
        there = self.identity()
        here = other.identity()
        changed = [key for key in there | here if there.get(key) != here.get(key)]
        return [f"{key.removeprefix('inputs.')} is {there.get(key)} there and {here.get(key)} here" for key in changed]


def short_hash(value: Any, length: int = 8) -> str:
    text = json.dumps(value, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:length]
