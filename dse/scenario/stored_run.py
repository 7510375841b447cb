"""A run's folder as a scenario: the settings that the run was made with, whatever the built-in ones are today."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dse.errors import InputError
from dse.scenario.layers import Author, Layer
from dse.scenario.nested import without
from dse.scenario.settings import Scenario

MANIFEST = "manifest.json"
FORMAT_VERSION = 4


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the JSON of a run's manifest, in any format that this release reads."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not a run: it has no {MANIFEST}.")
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        version = record["format_version"]
        is_readable = version <= FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise damaged_manifest(folder) from None
    if not is_readable:
        raise InputError(
            f"{folder} has format version {version}, and this dse reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return record


def damaged_manifest(folder: Path) -> InputError:
    return InputError(f"{folder / MANIFEST} is damaged, or is not a manifest of dse.")


def layer_of_run(folder: Path) -> Layer:
    """Return a run's settings, with which its command describes the same run again."""
    record = read_manifest(folder)
    if record.get("command") == "paper":
        raise InputError(f"{folder} holds four scenarios. Name the folder of one, such as {folder / 'nlos_qpsk'}.")
    try:
        settings = _as_they_were_given(record)
    except (KeyError, TypeError, AttributeError):
        raise damaged_manifest(folder) from None
    return Layer(Author.SCENARIO, settings)


def _as_they_were_given(record: Mapping[str, Any]) -> dict[str, Any]:
    """A manifest lists every setting. Leave out the defaults that would act differently if they were stated."""
    settings: dict[str, Any] = record["settings"]
    knobs = record.get("receiver", {}).get("knobs", {})
    for name in ("q", "k"):  # a stated one narrows the receiver's knob of that name
        if name in knobs and not _lies_within(knobs[name], settings["space"][name]):
            settings = without(settings, f"space.{name}")
    if record.get("left_out_loads"):  # a stated load is refused where a default one is left out
        with_default_loads = without(settings, "users")
        if list(Scenario.checked(with_default_loads, MANIFEST).users) == settings["users"]:
            settings = with_default_loads
    return dict(settings)


def _lies_within(domain: list[float] | Mapping[str, float], values: list[int]) -> bool:
    """`domain` is a knob's list of values, or its range."""
    ends = [domain["low"], domain["high"]] if isinstance(domain, Mapping) else domain
    return min(values) <= min(ends) and max(ends) <= max(values)
