"""A run that takes the counts of a finished one, its twin, from which it differs only in power."""

from dataclasses import replace
from pathlib import Path

from dse.campaign.folder import RunFolder, check_place, copy_counts
from dse.campaign.locking import locked
from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run, repriced, with_bit_rates, write_tables
from dse.campaign.views import run_view
from dse.report.events import Events
from dse.report.files import discard
from dse.statistics.experiment import Experiment

# A copy gets none of these. The figures take time, and the page is megabytes of script.
_DRAWN_FILES = ("front.png", "front.pdf", "report.html")


def repriced_copy(twin: Run, experiment: Experiment, wanted: Manifest, path: Path) -> Run | None:
    """Give the run at `path` the twin's counts.

    A grid also gets the twin's losses, and is returned finished. That skips the recount and the statistics.
    A study has to search under its own power, and a run that has gone further than its twin is left alone.
    For those it returns None.
    """
    is_grid = wanted.command == "grid"
    with locked(twin.path), locked(path):
        source = Manifest.read(twin.path)
        manifest = _manifest_of_copy(source, wanted)
        stored = check_place(path, wanted)
        if stored:
            if not is_grid or _precision_db(stored) < _precision_db(source):
                return None
            if stored.run_id != source.run_id:
                folder = RunFolder(path, stored, experiment)
                folder.start_afresh(f"it takes the counts of {twin.path}", with_counts=True)
            if not _has_results_of(stored, manifest):
                for name in _DRAWN_FILES:
                    discard(path / name)

        manifest.write(path)
        copy_counts(twin.path, path)
        if not is_grid:
            return None
        return _finish_grid(twin, RunFolder(path, manifest, experiment))


def _precision_db(manifest: Manifest) -> float:
    return float(manifest.settings["precision_db"])


def _manifest_of_copy(source: Manifest, wanted: Manifest) -> Manifest:
    changes = {
        "settings": wanted.settings | {"precision_db": source.settings["precision_db"]},
        "receiver": wanted.receiver,
        "complete": False,
        "repriced": wanted.command == "grid",
        "seconds": {},
    }
    return source.model_copy(update=changes)


def _has_results_of(stored: Manifest, copy: Manifest) -> bool:
    """Tell whether the folder already has what the copy will, so that its figures and its page stay true."""
    same_power = stored.power_identity == copy.power_identity
    return stored.complete and same_power and _precision_db(stored) == _precision_db(copy)


def _finish_grid(twin: Run, folder: RunFolder) -> Run:
    scenario = folder.manifest.scenario
    grid = repriced(twin.grid, folder.experiment.assembly.power)
    run = replace(twin, path=folder.path, scenario=scenario, grid=with_bit_rates(grid, scenario))
    write_tables(run)
    with folder.finishing():
        view = run_view(run, folder.manifest, folder.path.resolve().name)
        Events(folder.path).view_parts(view)
    return run
