"""The tuned receiver's learned numbers, and their file format."""

import json
import math
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from dse.errors import InputError
from dse.scenario.definition import BUILT_IN_RECEIVERS
from dse.scenario.fields import Positive, Settings
from dse.scenario.settings import Scenario
from dse.scenario.toml_files import locate, read_toml, shipped

ANY_MODULATION = "any"
LEARNED_FILE = Path("receiver.toml")
_Table = Annotated[tuple[Positive, ...], Field(min_length=1)]


class Tuning(Settings):
    """The numbers for one load. Tables start at one bit, and their last entry serves all higher widths."""

    loading: _Table  # by q
    distortion: Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(min_length=1)]  # by q
    gain: _Table  # by q
    clipping: _Table  # by k
    sweeps: int = Field(ge=0, le=100)


class TuningFile(Settings):
    """Version 2 goes with a learned estimator, whose weights lie beside it, and serves every modulation."""

    format_version: Literal[1, 2]
    modulation: str
    users: dict[Annotated[int, Field(ge=1)], Tuning] = Field(min_length=1)

    def for_load(self, users: int) -> Tuning:
        """Return the numbers of the trained load that is nearest in ratio. A tie goes to the higher one."""
        highest_first = sorted(self.users, reverse=True)
        nearest = min(highest_first, key=lambda trained: abs(math.log(trained / users)))
        return self.users[nearest]

    def as_toml(self, command: str) -> str:
        """Return the file's text, with the command that made it as a comment."""
        on_one_line = json.dumps(command, ensure_ascii=False)[1:-1]
        lines = [
            f"# Made by: {on_one_line}",
            "# loading, distortion and gain are listed by q, and clipping by k, from one bit up.",
            f"format_version = {self.format_version}",
            f'modulation = "{self.modulation}"',
        ]
        for users, tuning in sorted(self.users.items()):
            lines += ["", f"[users.{users}]"]
            lines += [f"{key} = {json.dumps(value)}" for key, value in tuning]
        return "\n".join(lines) + "\n"


def tuning_path(scenario: Scenario) -> Path:
    """Return the file that `scenario.receiver` names."""
    name = scenario.receiver
    if name in ("learned", "learned-pooled"):
        return shipped("models/learned")[LEARNED_FILE.stem]
    if name == "tuned":
        return _shipped_tuning(scenario)
    folder = Path(name).expanduser()
    if (folder / LEARNED_FILE).is_file():
        return folder / LEARNED_FILE
    return locate(name, "models/tuned", "receiver", offered=BUILT_IN_RECEIVERS)


def _shipped_tuning(scenario: Scenario) -> Path:
    model = scenario.channel.model
    name = f"{model.removeprefix('mmmagic_umi_')}_{scenario.modulation}"
    paths = shipped("models/tuned")
    if name not in paths or scenario.estimator != "beaches":
        raise InputError(
            f"no tuned receiver ships for {model} with {scenario.modulation} and the "
            f"{scenario.estimator} estimator. Train one with `dse tune --train` and give its file as --receiver."
        )
    return paths[name]


def load_tuning(scenario: Scenario) -> TuningFile:
    path = tuning_path(scenario)
    tuning = TuningFile.checked(read_toml(path), path)
    if tuning.modulation not in (scenario.modulation, ANY_MODULATION):
        raise InputError(f"{path} was trained for {tuning.modulation}, but the scenario uses {scenario.modulation}.")
    return tuning
