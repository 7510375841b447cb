"""How to go on with a stored run that the command at hand no longer describes."""

import logging
import os
import shlex
import subprocess
from pathlib import Path

from dse.campaign.manifest import Manifest
from dse.campaign.naming import stored_runs
from dse.scenario import Scenario
from dse.scenario.nested import flat_settings

_log = logging.getLogger(__name__)
_BUDGET_FLAGS = {"max_loss_db": "--max-loss", "max_power_w": "--max-power"}
# A manifest leaves these out where they are off, as they are in all runs from before they existed.
_LATER_SETTINGS = {"ofdm.fft", "ofdm.carrier_occupancy", "tracking", "power.fft_memory_bit_energy_j"}


def how_to_go_on(path: Path, stored: Manifest) -> str:
    """Return a sentence that ends in the command which resumes the run, or nothing for a run of `dse paper`."""
    if stored.command == "paper":
        return ""
    folder = _as_argument(path)
    words = ["dse", stored.command, "--scenario", folder, "--out", folder]
    for name, flag in _BUDGET_FLAGS.items():
        if name in stored.inputs:
            words.append(f"{flag}={stored.inputs[name]}")
    if stored.command == "study" and stored.complete and not (path / "grid.csv").exists():
        words.append("--no-validate")
    command = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
    if flags := _flags_not_stored(stored):
        return f"To go on with that run, add its {' and '.join(flags)} to: {command}"
    return f"To go on with that run: {command}"


def _as_argument(path: Path) -> str:
    """Spell a folder so that it is taken neither for a flag nor for a built-in scenario."""
    if path.is_absolute() or (len(path.parts) > 1 and not str(path).startswith("-")):
        return str(path)
    return f"{os.curdir}{os.sep}{path}"


def _flags_not_stored(stored: Manifest) -> list[str]:
    """A run holds neither code nor passwords."""
    was_used = {"--receiver": stored.receiver.own, "--environment": stored.environment, "--storage": stored.storage}
    return [flag for flag, used in was_used.items() if used]


def tell_of_older_run(wanted: Manifest, scenario: Scenario) -> None:
    """Name the nearest run under `runs` from before the built-in scenario had its present settings."""
    inherited = scenario.built_in_link.inherited.keys()
    if not inherited & _later_settings_of(wanted):
        return
    older = []
    for run in stored_runs():
        has_same_name = run.manifest.settings.get("name") == scenario.name
        if has_same_name and not _later_settings_of(run.manifest):
            older.append(run)
    if not older:
        return
    nearest = min(older, key=lambda run: len(run.manifest.differences(wanted)))
    _log.warning(
        "%s is an older run of %s, made without its present %s. It stays as it is, and a new run starts. %s",
        nearest.path,
        scenario.name,
        ", ".join(sorted(_later_settings_of(wanted))),
        how_to_go_on(nearest.path, nearest.manifest),
    )


def _later_settings_of(manifest: Manifest) -> set[str]:
    return _LATER_SETTINGS & flat_settings(manifest.settings).keys()
