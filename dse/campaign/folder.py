"""A run's folder: starting a run in it or going on with one, and what a command may change there."""

import logging
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from dse.campaign.description import describe, modules_digest, receiver_record
from dse.campaign.locking import locked
from dse.campaign.manifest import SAMPLES_VERSION, Kind, Manifest
from dse.campaign.naming import run_path, runs_like
from dse.campaign.resuming import how_to_go_on, tell_of_older_run
from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.report.files import discard, stand_in
from dse.scenario.stored_run import MANIFEST
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment

_log = logging.getLogger(__name__)
_COUNTS = "counts.sqlite"
_COUNTS_JOURNAL = f"{_COUNTS}-journal"  # SQLite's, while a save is under way or was cut short
_RESULTS = (
    "optuna.journal",
    "validation.json",
    "result.json",
    "report.html",
    "front.png",
    "front.pdf",
    "trials.csv",
    "front.csv",
    "grid.csv",
    "curves.csv",
    "adaptive.csv",
    "claims.csv",
    "designs.csv",
    "path.csv",
)
_MOST_DIFFERENCES_SHOWN = 3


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
        seconds = self.manifest.seconds
        if work_done() > before or name not in seconds:
            elapsed = time.monotonic() - began
            seconds[name] = round(seconds.get(name, 0) + elapsed, 3)
            self.manifest.write(self.path)

    def renew_samples(self) -> None:
        """Make ready to simulate. The counts of an earlier format cannot be extended."""
        if self.has_old_samples:
            reason = f"its samples are those of format version {self.manifest.samples_version}"
            self.start_afresh(reason, with_counts=True)

    def start_afresh(self, reason: str, *, with_counts: bool) -> None:
        """Move the results to a folder inside this one, which is a run of its own."""
        names = [*_RESULTS, _COUNTS] if with_counts else list(_RESULTS)
        kept = self._keep_a_copy(names)
        _log.warning("%s is simulated afresh, because %s. Its earlier files are in %s.", self.path, reason, kept)
        for name in names:
            discard(self.path / name)
        manifest = self.manifest
        manifest.samples_version = SAMPLES_VERSION
        manifest.run_id = uuid.uuid4().hex[:8]
        manifest.seconds = {}
        manifest.complete = False
        manifest.repriced = False
        manifest.write(self.path)

    def _keep_a_copy(self, names: list[str]) -> Path:
        """Copy these files, the manifest, the figures and the events to `earlier-N`, which appears only when whole."""
        draft = self.path / ".earlier.part"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        for path in self.path.iterdir():
            if path.name in (MANIFEST, *names) or path.suffix in (".png", ".pdf"):
                newest = stand_in(path) if stand_in(path).exists() else path
                shutil.copy2(newest, draft / path.name)
        if (self.path / "tensorboard").is_dir():
            shutil.copytree(self.path / "tensorboard", draft / "tensorboard")
        candidates = (self.path / f"earlier-{number}" for number in count(1))
        kept = next(path for path in candidates if not path.exists())
        draft.rename(kept)
        return kept

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Show the run as complete to the outputs that are written meanwhile, and store it so once they are."""
        self.manifest.complete = True
        yield
        self.manifest.write(self.path)


@contextmanager
def open_run(command: Kind, experiment: Experiment, out: str | Path | None, **arguments: Any) -> Iterator[RunFolder]:
    """Lock the command's folder, and start a run in it or go on with the one that is there."""
    wanted = describe(command, experiment, **arguments)
    if wanted.receiver.is_sampled and _has_unsampled_run(wanted, out):
        wanted.receiver = receiver_record(experiment.assembly, user_defined=wanted.receiver.own, may_sample=False)
    path = run_path(wanted, out)
    if out is None and not (path / MANIFEST).exists():
        tell_of_older_run(wanted, experiment.scenario)
    if command in ("study", "grid"):
        wanted.left_out_loads = _left_out_loads(experiment, path)
    with locked(path):
        stored = check_place(path, wanted)
        if stored:
            manifest = _resume(path, stored, wanted, experiment)
        else:
            manifest = wanted
            _start(path, wanted, experiment, borrow_counts=out is None)
        kept = manifest.scenario.model_dump(include={"users", "precision_db", "trials"})
        yield RunFolder(path, manifest, experiment.changed(**kept))


def _has_unsampled_run(wanted: Manifest, out: str | Path | None) -> bool:
    """Tell whether the command may go on with a run from before large spaces were sampled, which keeps its ways."""
    if out is None:
        return any(not run.manifest.receiver.is_sampled for run in runs_like(wanted))
    path = run_path(wanted, out)
    return (path / MANIFEST).exists() and not Manifest.read(path).receiver.is_sampled


def _left_out_loads(experiment: Experiment, path: Path) -> list[int]:
    """Before a folder is made, the workers must start, and the ideal receiver must cope with the loads."""
    if not (path / MANIFEST).exists():
        return experiment.hopeless_loads()
    left_out = Manifest.read(path).left_out_loads
    if left_out and experiment.has_named_loads:  # a load that is named now must be refused, and not left out
        return experiment.hopeless_loads()
    return left_out


def _start(path: Path, wanted: Manifest, experiment: Experiment, *, borrow_counts: bool) -> None:
    """`borrow_counts` takes those of a run under `runs` that differs at most in its power and its modules."""
    lenders = _lenders(wanted) if borrow_counts else []
    wanted.write(path)
    for lender in lenders:
        with suppress(InputError), locked(lender):
            cut_short = (lender / _COUNTS_JOURNAL).exists()  # and only that run can undo its save
            if not cut_short and experiment.counts_hold(lender / _COUNTS):
                copy_counts(lender, path)
                _log.warning("%s starts with the counts of %s, which stays as it is.", path, lender)
                return


class _Lender(NamedTuple):
    """The better lender compares as the greater."""

    has_same_modules: bool
    counts_bytes: int
    path: Path


def _lenders(wanted: Manifest) -> list[Path]:
    """Return the folders whose counts the wanted run could start with, the best first."""
    lenders = []
    for path, stored in runs_like(wanted):
        counts = path / _COUNTS
        if stored.samples_version == SAMPLES_VERSION and counts.exists():
            has_same_modules = stored.receiver.modules_digest == wanted.receiver.modules_digest
            lenders.append(_Lender(has_same_modules, counts.stat().st_size, path))
    return [lender.path for lender in sorted(lenders, reverse=True)]


def copy_counts(source: Path, path: Path) -> None:
    """Replace the counts in the folder `path` by those in the folder `source`, if it has any."""
    if not (source / _COUNTS).exists():
        return
    (path / _COUNTS_JOURNAL).unlink(missing_ok=True)  # it would undo a save of the counts that go
    draft = path / f".{_COUNTS}.part"
    shutil.copy(source / _COUNTS, draft)
    draft.replace(path / _COUNTS)


def check_place(path: Path, wanted: Manifest) -> Manifest | None:
    """Refuse a folder that cannot take the wanted run. Return the manifest to go on from, if it has one."""
    if not (path / MANIFEST).exists():
        for name in ("tensorboard", _COUNTS, *_RESULTS):
            if (path / name).exists():
                raise InputError(f"{path} is not a run, and its {name} would be overwritten. Choose another --out.")
        return None
    stored = Manifest.read(path)
    advice = how_to_go_on(path, stored)
    if stored.command == "grid" and wanted.command == "study":  # a study adds a search to the grid
        stored.command = "study"
        stored.settings["sampler"] = wanted.settings["sampler"]
        stored.settings["trials"] = 1
        stored.complete = False
    if differences := stored.differences(wanted):
        shown = differences[:_MOST_DIFFERENCES_SHOWN]
        if len(differences) > len(shown):
            shown.append(f"and {len(differences) - len(shown)} more")
        refusal = f"{path} holds a run with other settings: {'; '.join(shown)}. Choose another --out."
        raise InputError(f"{refusal} {advice}".strip())
    return stored


def _resume(path: Path, stored: Manifest, wanted: Manifest, experiment: Experiment) -> Manifest:
    """Return the manifest to go on with. If the stored results no longer hold, they are put aside."""
    folder = RunFolder(path, stored, experiment)
    modules_changed = modules_digest(stored) != wanted.receiver.modules_digest
    counts_are_stale = not folder.has_old_samples and not experiment.counts_hold(path / _COUNTS)
    if modules_changed:
        reason = f"the modules of receiver '{wanted.receiver.name}' have changed"
    elif counts_are_stale:
        reason = "today's code gives other counts than those that are stored"
    else:
        return _extended(path, stored, wanted)
    folder.start_afresh(reason, with_counts=counts_are_stale or folder.has_old_samples)
    wanted.write(path)
    return wanted


def _extended(path: Path, stored: Manifest, wanted: Manifest) -> Manifest:
    """Return the stored run with the wanted power model, the finer of both precisions and the more trials."""
    old = stored.scenario
    new = wanted.scenario
    is_study = wanted.command == "study"
    if old.precision_db < new.precision_db:
        _log.info("%s already has the finer precision of %g dB, which is kept.", path, old.precision_db)
    if is_study and old.trials > new.trials:
        _log.info("%s was started with %d trials, which are kept.", path, old.trials)
    has_new_power = stored.power_identity != wanted.power_identity
    if has_new_power:
        _log.warning("The power model has changed, so %s is re-priced in place, from its stored results.", path)
    is_finer = new.precision_db < old.precision_db
    has_more_trials = is_study and new.trials > old.trials
    kept = {"precision_db": min(old.precision_db, new.precision_db), "trials": max(old.trials, new.trials)}
    changes = {
        "settings": wanted.settings | kept,
        "receiver": wanted.receiver,
        "complete": stored.complete and not is_finer and not has_more_trials,
        "repriced": (stored.repriced or has_new_power) and not is_finer,
    }
    return stored.model_copy(update=changes)
