"""Which runs the folders of a report stand for, and what each is called."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run, load_run
from dse.campaign.sweep_tables import swept_runs
from dse.campaign.views import run_phrases
from dse.errors import InputError
from dse.report.wording import listed
from dse.scenario.loading import PAPER_SCENARIOS
from dse.scenario.stored_run import MANIFEST


class Entry(NamedTuple):
    name: str
    run: Run
    manifest: Manifest

    @property
    def phrases(self) -> list[str]:
        return run_phrases(self.run, own_receiver=self.manifest.receiver.own)


class ReportedRuns(NamedTuple):
    entries: list[Entry]
    empty: list[str]  # the names of a sweep's runs that have finished no load


class _Place(NamedTuple):
    folder: Path
    is_named: bool  # by the user, and not found inside another folder


def read_runs(folders: Sequence[Path], scenario: str | None) -> ReportedRuns:
    """A sweep's folder stands for the runs inside. One of `dse paper` stands for its scenarios, or for `scenario`."""
    places = [place for folder in folders for place in _places(folder)]
    manifests = [Manifest.read(place.folder) for place in places]
    names = _names([place.folder for place in places])
    has_paper = any(manifest.command == "paper" for manifest in manifests)
    runs = ReportedRuns(entries=[], empty=[])
    for place, manifest, name in zip(places, manifests, names, strict=True):
        if manifest.command == "paper":
            found = _paper_entries(place.folder, manifest, name, scenario)
        else:
            # Beside a folder of the paper, `scenario` only chooses from that one.
            found = [Entry(name, load_run(place.folder, scenario=None if has_paper else scenario), manifest)]
        if any(entry.run.rows for entry in found):
            runs.entries.extend(found)
        elif place.is_named:
            raise _nothing_finished(place.folder)
        else:
            runs.empty.append(name)
    if not runs.entries:
        raise _nothing_finished(folders[0])
    return runs


def with_labels(entries: Sequence[Entry], labels: Sequence[str]) -> list[Entry]:
    """Return the entries with the user's names for them."""
    if len(entries) == 1:
        raise InputError("--label tells several runs apart, and this report has one. Name it with --title.")
    if len(labels) != len(entries):
        names = listed(entry.name for entry in entries)
        raise InputError(f"give --label once for each of these {len(entries)} runs, in this order: {names}.")
    labels = [label.strip() for label in labels]
    if "" in labels or len(set(labels)) < len(labels):
        raise InputError("each --label needs a text, and one of its own.")
    return [entry._replace(name=label) for entry, label in zip(entries, labels, strict=True)]


def _places(folder: Path) -> list[_Place]:
    """Return the folder itself, or the runs right inside it: in a sweep's order, and any others by name."""
    is_run = (folder / MANIFEST).exists()
    inner = [] if is_run else sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))
    if not inner:
        return [_Place(folder, is_named=True)]
    turns = {name: turn for turn, name in enumerate(swept_runs(folder))}
    inner.sort(key=lambda path: turns.get(path.name, len(turns)))
    return [_Place(path, is_named=False) for path in inner]


def _paper_entries(folder: Path, manifest: Manifest, name: str, scenario: str | None) -> list[Entry]:
    scenarios = [scenario] if scenario else PAPER_SCENARIOS
    runs = [load_run(folder, scenario=one) for one in scenarios]
    return [Entry(f"{name}: {run.scenario.name}", run, manifest) for run in runs]


def _nothing_finished(folder: Path) -> InputError:
    return InputError(f"{folder} has finished no load yet. Run its command again to go on.")


def _names(folders: Sequence[Path]) -> list[str]:
    """Return the folders' names, with as much of their paths as tells them apart."""
    paths = [folder.resolve() for folder in folders]
    for folder, path in zip(folders, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{folder} is named twice.")
    names = [path.name for path in paths]
    if len(set(names)) == len(names):
        return names
    common = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common).as_posix() for path in paths]
