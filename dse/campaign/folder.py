"""A run's folder: which one a command gets, and what it may change there."""

import logging
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from dse.campaign.description import describe, modules_digest
from dse.campaign.locking import locked
from dse.campaign.manifest import MANIFEST, SAMPLES_VERSION, Kind, Manifest, short_hash
from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.report.files import discard, stand_in
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment

_log = logging.getLogger(__name__)
_RUNS = Path("runs")
_COUNTS = "counts.sqlite"
_TABLES = ("trials", "front", "grid", "curves", "adaptive", "claims", "designs", "path")
_RESULTS = (
    *("optuna.journal", "validation.json", "result.json", "report.html", "front.png", "front.pdf"),
    *(f"{table}.csv" for table in _TABLES),
)


@dataclass(frozen=True)
class RunFolder:
    path: Path
    manifest: Manifest
    experiment: Experiment  # with the loads, the precision and the trials that the run keeps

    @property
    def has_old_samples(self) -> bool:
        return self.manifest.samples_version < SAMPLES_VERSION

    def evaluator(self, users: int, stream: Stream = Stream.MAIN) -> Evaluator:
        assert not self.has_old_samples
        return self.experiment.evaluator(users, self.path / _COUNTS, stream)

    @contextmanager
    def timed(self, name: str, work_done: Callable[[], int]) -> Iterator[None]:
        """Add the time spent to the manifest, unless everything came from stored counts."""
        began = time.monotonic()
        before = work_done()
        yield
        if work_done() > before or name not in self.manifest.seconds:
            self.manifest.seconds[name] = round(self.manifest.seconds.get(name, 0) + time.monotonic() - began, 3)
            self.manifest.write(self.path)

    def renew_samples(self) -> None:
        """Make ready to simulate. The counts of an earlier format cannot be extended."""
        if self.has_old_samples:
            reason = f"its samples are those of format version {self.manifest.samples_version}"
            self.start_afresh(reason, with_counts=True)

    def start_afresh(self, reason: str, *, with_counts: bool) -> None:
        """Move the results to a folder inside this one, which is a run of its own."""
        kept = next(path for number in count(1) if not (path := self.path / f"earlier-{number}").exists())
        draft = self.path / ".earlier.part"
        names = [*_RESULTS, *[_COUNTS] * with_counts]
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        for path in self.path.iterdir():
            if path.name in (MANIFEST, *names) or path.suffix in (".png", ".pdf"):
                shutil.copy2(stand_in(path) if stand_in(path).exists() else path, draft / path.name)
        if (self.path / "tensorboard").is_dir():
            shutil.copytree(self.path / "tensorboard", draft / "tensorboard")
        draft.rename(kept)
        _log.warning("%s is simulated afresh, because %s. Its earlier files are in %s.", self.path, reason, kept)
        for name in names:
            discard(self.path / name)
        manifest = self.manifest
        manifest.samples_version = SAMPLES_VERSION
        manifest.run_id = uuid.uuid4().hex[:8]
        manifest.seconds = {}
        manifest.complete = manifest.repriced = False
        manifest.write(self.path)

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Show the run as complete to the outputs that are written meanwhile, and store it so once they are."""
        self.manifest.complete = True
        yield
        self.manifest.write(self.path)


def run_path(wanted: Manifest, out: str | Path | None) -> Path:
    """Return `out`, or the folder under `runs` that has just this run, or a new one there."""
    if out is not None:
        return Path(out).expanduser()
    name = "paper" if wanted.command == "paper" else wanted.settings["name"]
    words = [name, wanted.receiver.name] if wanted.receiver.own else [name]
    whole = "-".join(re.sub(r"[^\w-]+", "_", word)[:60] for word in words)
    # A name may have 255 bytes, of which the hash takes 9. Where the limit is in letters, a longer one may be there.
    encoding = sys.getfilesystemencoding()
    raw = whole.encode(encoding, "replace").replace(b"?", b"_")
    stem = (raw if len(raw) <= 246 else raw[:240]).decode(encoding, "ignore")
    for path, stored in _runs_like(wanted):
        named_so = re.fullmatch(rf"({whole}|{stem})-[0-9a-f]{{8}}(-\d+)?", path.name)
        same_power = stored.power_identity == wanted.power_identity
        if named_so and same_power and modules_digest(stored) == wanted.receiver.modules_digest:
            return path
    name = f"{stem}-{short_hash([wanted.identity(), wanted.receiver.modules_digest, wanted.power_identity])}"
    paths = (_RUNS / (name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(path for path in paths if not (path / MANIFEST).exists())


def _runs_like(wanted: Manifest) -> Iterator[tuple[Path, Manifest]]:
    for path in sorted(_RUNS.glob(f"*/{MANIFEST}")):
        try:
            stored = Manifest.read(path.parent)
            alike = not stored.differences(wanted)
        except (InputError, OSError):
            continue
        if alike:
            yield path.parent, stored


@contextmanager
def open_run(command: Kind, experiment: Experiment, out: str | Path | None, **arguments: Any) -> Iterator[RunFolder]:
    """Lock the command's folder, and start a run in it or go on with the one that is there."""
    wanted = describe(command, experiment, **arguments)
    path = run_path(wanted, out)
    if command in ("study", "grid"):
        wanted.left_out_loads = _left_out_loads(experiment, path)
    with locked(path):
        stored = check_place(path, wanted)
        manifest = (
            _resume(path, stored, wanted, experiment) if stored else _start(path, wanted, experiment, out is None)
        )
        kept = manifest.scenario.model_dump(include={"users", "precision_db", "trials"})
        yield RunFolder(path, manifest, experiment.changed(**kept))


def _left_out_loads(experiment: Experiment, path: Path) -> list[int]:
    """Before a folder is made, the workers must start, and the ideal receiver must cope with the loads."""
    stored = Manifest.read(path).left_out_loads if (path / MANIFEST).exists() else None
    return experiment.hopeless_loads() if stored is None or (stored and experiment.has_named_loads) else stored


def _start(path: Path, wanted: Manifest, experiment: Experiment, borrow_counts: bool) -> Manifest:
    """`borrow_counts` takes those of a run under `runs` that differs at most in its power and its modules."""
    alike = [
        (stored.receiver.modules_digest == wanted.receiver.modules_digest, (other / _COUNTS).stat().st_size, other)
        for other, stored in (_runs_like(wanted) if borrow_counts else ())
        if stored.samples_version == SAMPLES_VERSION and (other / _COUNTS).exists()
    ]
    wanted.write(path)
    for *_, other in sorted(alike, reverse=True):
        with suppress(InputError), locked(other):
            cut_short = (other / f"{_COUNTS}-journal").exists()  # and only that run can undo its save
            if not cut_short and experiment.counts_hold(other / _COUNTS):
                copy_counts(other, path)
                _log.warning("%s starts with the counts of %s, which stays as it is.", path, other)
                break
    return wanted


def copy_counts(source: Path, path: Path) -> None:
    if (source / _COUNTS).exists():
        (path / f"{_COUNTS}-journal").unlink(missing_ok=True)  # it would undo a save of the counts that go
        Path(shutil.copy(source / _COUNTS, path / f".{_COUNTS}.part")).replace(path / _COUNTS)


def check_place(path: Path, wanted: Manifest) -> Manifest | None:
    """Refuse a folder that cannot take the wanted run. Return the manifest to go on from, if it has one."""
    if not (path / MANIFEST).exists():
        if foreign := [name for name in ("tensorboard", _COUNTS, *_RESULTS) if (path / name).exists()]:
            raise InputError(f"{path} is not a run, and its {foreign[0]} would be overwritten. Choose another --out.")
        return None
    stored = Manifest.read(path)
    if (stored.command, wanted.command) == ("grid", "study"):  # a study adds a search to the grid
        stored.command = "study"
        stored.settings["sampler"] = wanted.settings["sampler"]
        stored.settings["trials"] = 1
        stored.complete = False
    if differences := stored.differences(wanted):
        more = f"; and {len(differences) - 3} more" if len(differences) > 3 else ""
        raise InputError(
            f"{path} holds a run with other settings: {'; '.join(differences[:3])}{more}. Choose another --out."
        )
    return stored


def _resume(path: Path, stored: Manifest, wanted: Manifest, experiment: Experiment) -> Manifest:
    folder = RunFolder(path, stored, experiment)
    changed = modules_digest(stored) != wanted.receiver.modules_digest
    stale = not folder.has_old_samples and not experiment.counts_hold(path / _COUNTS)
    if changed or stale:
        reason = f"the modules of receiver '{wanted.receiver.name}' have changed"
        reason = reason if changed else "today's code gives other counts than those that are stored"
        folder.start_afresh(reason, with_counts=stale or folder.has_old_samples)
        wanted.write(path)
        return wanted
    old = stored.scenario
    new = wanted.scenario
    if old.precision_db < new.precision_db:
        _log.info("%s already has the finer precision of %g dB, which is kept.", path, old.precision_db)
    if old.trials > new.trials and wanted.command == "study":
        _log.info("%s was started with %d trials, which are kept.", path, old.trials)
    finer = new.precision_db < old.precision_db
    new_power = stored.power_identity != wanted.power_identity
    if new_power:
        _log.warning("The power model has changed, so %s is re-priced in place, from its stored results.", path)
    kept = {"precision_db": min(old.precision_db, new.precision_db), "trials": max(old.trials, new.trials)}
    changes = {
        "settings": wanted.settings | kept,
        "receiver": wanted.receiver,
        "complete": stored.complete and not finer and not (wanted.command == "study" and new.trials > old.trials),
        "repriced": (stored.repriced or new_power) and not finer,
    }
    return stored.model_copy(update=changes)
