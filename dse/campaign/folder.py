"""A run's folder: one process at a time, and only for the settings that it was started with."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from dse.campaign.manifest import MANIFEST, Manifest, short_hash
from dse.errors import InputError

_log = logging.getLogger(__name__)
_OUTPUTS = ("tensorboard", "counts.sqlite", "optuna.journal", "validation.json", "result.json")
_TABLES = ("trials", "front", "grid", "adaptive", "claims", "designs", "path")


@dataclass(frozen=True)
class RunFolder:
    path: Path
    manifest: Manifest

    @property
    def counts(self) -> Path:
        return self.path / "counts.sqlite"

    @contextmanager
    def timed(self, name: str, work_done: Callable[[], int]) -> Iterator[None]:
        """Add the time spent to the manifest, unless everything came from stored counts."""
        began, before = time.monotonic(), work_done()
        yield
        if work_done() > before or name not in self.manifest.seconds:
            self.manifest.seconds[name] = round(self.manifest.seconds.get(name, 0) + time.monotonic() - began, 3)
            self.manifest.write(self.path)

    def finish(self) -> None:
        self.manifest.complete = True
        self.manifest.write(self.path)


def default_path(manifest: Manifest) -> Path:
    name = "paper" if manifest.command == "paper" else re.sub(r"[^\w-]+", "_", manifest.settings["name"])[:60]
    return Path("runs") / f"{name}-{short_hash(manifest.identity())}"


@contextmanager
def open_run(wanted: Manifest, out: str | Path | None) -> Iterator[RunFolder]:
    """Lock the folder, and start a run in it or go on with the one that is there."""
    path = default_path(wanted) if out is None else Path(out).expanduser()
    lock = FileLock(path / ".lock", timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is working in {path}. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"cannot use {path} as the output folder: {error.strerror}.") from None
    try:
        folder = _resume(path, wanted) if (path / MANIFEST).exists() else _start(path, wanted)
        folder.manifest.write(path)
        yield folder
    finally:
        lock.release()


def _start(path: Path, wanted: Manifest) -> RunFolder:
    names = (*_OUTPUTS, *(f"{table}.csv" for table in _TABLES), "front.png", "front.pdf")
    if foreign := [name for name in names if (path / name).exists()]:
        raise InputError(f"{path} is not a run, and its {foreign[0]} would be overwritten. Choose another --out.")
    return RunFolder(path, wanted)


def _resume(path: Path, wanted: Manifest) -> RunFolder:
    stored = Manifest.read(path)
    if (stored.command, wanted.command) == ("grid", "study"):  # a study adds a search to the grid
        stored.command, stored.settings["sampler"], stored.settings["trials"] = ("study", wanted.settings["sampler"], 1)
    if differences := stored.differences(wanted):
        more = f"; and {len(differences) - 3} more" if len(differences) > 3 else ""
        raise InputError(
            f"{path} holds a run with other settings: {'; '.join(differences[:3])}{more}. Choose another --out."
        )
    old, new = stored.scenario, wanted.scenario
    if old.precision_db < new.precision_db:
        _log.info("%s already has the finer precision of %g dB, which is kept.", path, old.precision_db)
    if old.trials > new.trials and wanted.command == "study":
        _log.info("%s was started with %d trials, which are kept.", path, old.trials)
    finer, repriced = new.precision_db < old.precision_db, old.power != new.power
    if repriced:
        _log.info("The power model has changed, so %s is re-priced from its stored error counts.", path)
    settings = wanted.settings | {
        "precision_db": min(old.precision_db, new.precision_db),
        "trials": max(old.trials, new.trials),
    }
    outdated = finer or repriced or not stored.complete
    changes = {"settings": settings, "complete": not outdated, "repriced": (stored.repriced or repriced) and not finer}
    return RunFolder(path, stored.model_copy(update=changes))
