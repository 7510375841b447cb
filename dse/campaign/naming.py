"""Which folder under `runs` a command gets, when it is given none."""

import re
import sys
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from dse.campaign.description import modules_digest
from dse.campaign.manifest import Manifest, short_hash
from dse.errors import InputError
from dse.scenario.stored_run import MANIFEST

_RUNS = Path("runs")
_LETTERS_OF_A_NAME = 60
# A folder's name may have 255 bytes, of which the hash takes 9. A stem that is cut leaves room for a number too.
_MOST_STEM_BYTES = 246
_CUT_STEM_BYTES = 240


class StoredRun(NamedTuple):
    path: Path
    manifest: Manifest


def run_path(wanted: Manifest, out: str | Path | None) -> Path:
    """Return `out`, or the folder under `runs` that has just this run, or a new one there."""
    if out is not None:
        return Path(out).expanduser()
    whole_stem = _whole_stem(wanted)
    stem = _within_the_limit(whole_stem)
    # Where the file system's limit is in letters, a folder may have the whole stem.
    own_name = re.compile(rf"({whole_stem}|{stem})-[0-9a-f]{{8}}(-\d+)?")
    for path, stored in runs_like(wanted):
        has_same_power = stored.power_identity == wanted.power_identity
        if own_name.fullmatch(path.name) and has_same_power:
            has_same_modules = modules_digest(stored) == wanted.receiver.modules_digest
            if has_same_modules:
                return path
    digest = short_hash([wanted.identity(), wanted.receiver.modules_digest, wanted.power_identity])
    return _first_free(f"{stem}-{digest}")


def stored_runs() -> Iterator[StoredRun]:
    """Yield the runs under `runs` whose settings can be read."""
    for path in sorted(_RUNS.glob(f"*/{MANIFEST}")):
        try:
            stored = Manifest.read(path.parent)
            stored.identity()
        except (InputError, OSError):
            continue
        yield StoredRun(path.parent, stored)


def runs_like(wanted: Manifest) -> Iterator[StoredRun]:
    """Yield the runs under `runs` that differ from the wanted one at most in what a run can change."""
    return (run for run in stored_runs() if not run.manifest.differences(wanted))


def _whole_stem(wanted: Manifest) -> str:
    """Return the scenario's name, and that of a user's receiver, in letters that every file system takes."""
    names = ["paper" if wanted.command == "paper" else wanted.settings["name"]]
    if wanted.receiver.own:
        names.append(wanted.receiver.name)
    return "-".join(re.sub(r"[^\w-]+", "_", name)[:_LETTERS_OF_A_NAME] for name in names)


def _within_the_limit(stem: str) -> str:
    encoding = sys.getfilesystemencoding()
    encoded = stem.encode(encoding, "replace").replace(b"?", b"_")
    if len(encoded) > _MOST_STEM_BYTES:
        encoded = encoded[:_CUT_STEM_BYTES]
    return encoded.decode(encoding, "ignore")


def _first_free(name: str) -> Path:
    paths = (_RUNS / (name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(path for path in paths if not (path / MANIFEST).exists())
