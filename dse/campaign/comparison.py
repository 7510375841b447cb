"""`dse report`: stored runs side by side."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run, load_run
from dse.campaign.views import run_notes, run_phrases, run_view
from dse.errors import InputError
from dse.receivers.results import Result
from dse.report.figures import write_figure
from dse.report.front_figure import front_figure
from dse.report.view.page import write_page
from dse.report.wording import loss_name
from dse.scenario import builtin_scenarios
from dse.scenario.titles import short_line


class _Entry(NamedTuple):
    run: Run
    manifest: Manifest


class Comparison:
    """It only reads the runs. A folder of `dse paper` stands for its four scenarios, or for `scenario`."""

    def __init__(self, folders: Sequence[Path], scenario: str | None = None) -> None:
        manifests = [Manifest.read(folder) for folder in folders]
        has_paper = any(manifest.command == "paper" for manifest in manifests)
        self._entries: dict[str, _Entry] = {}
        for folder, manifest, name in zip(folders, manifests, _names(folders), strict=True):
            if manifest.command == "paper":
                runs = [load_run(folder, scenario=own) for own in ([scenario] if scenario else builtin_scenarios())]
                named = {f"{name}: {run.scenario.name}": run for run in runs}
            else:
                named = {name: load_run(folder, scenario=None if has_paper else scenario)}
            if not any(run.rows for run in named.values()):
                raise InputError(f"{folder} has finished no load yet. Run its command again to go on.")
            self._entries |= {own: _Entry(run, manifest) for own, run in named.items()}
        self._losses = {loss_name(run.scenario): name for name, (run, _) in self._entries.items()}
        if len({run.scenario.metric for run, _ in self._entries.values()}) > 1:
            listed = ", and ".join(f"{name} has the {loss}" for loss, name in self._losses.items())
            raise InputError(f"runs with different metrics cannot be compared: {listed}. Report them one by one.")

    @property
    def notes(self) -> list[str]:
        notes = [f"{name}: {note}" for name, entry in self._entries.items() for note in run_notes(*entry)]
        if len(self._losses) > 1:
            notes.append(f"The targets differ ({'; '.join(self._losses)}), so no power ratio is given.")
        return notes

    def write(self, paths: Sequence[Path], budget_db: float | None = None) -> None:
        """Write HTML, PNG or PDF, by each path's suffix. The page opens at `budget_db`."""
        figure = None
        for path in paths:
            if path.suffix.lower() == ".html":
                write_page(path, [run_view(*entry, name) for name, entry in self._entries.items()], budget_db)
            else:
                figure = figure or front_figure(self._title(), self._sets())
                write_figure(figure, path)

    def _shared_words(self) -> list[str]:
        first, *others = (run_phrases(run) for run, _ in self._entries.values())
        return [word for word in first if all(word in other for other in others)]

    def _title(self) -> str:
        (run, _), *others = self._entries.values()
        title = short_line(self._shared_words()) + " (not finished)" * bool(run.missing_loads and not others)
        return f"{title}\nThe targets differ: {'; '.join(self._losses)}".strip() if len(self._losses) > 1 else title

    def _sets(self) -> dict[str, list[Result]]:
        """Name each run's rows by what the title does not say."""
        sets, shared = {}, self._shared_words()
        for name, (run, manifest) in self._entries.items():
            own = [word for word in run_phrases(run) if word not in shared]
            own += [f"lacks U = {', '.join(map(str, run.missing_loads))}"] * bool(run.missing_loads)
            own += ["only the designs that tune checked"] * (manifest.command == "tune")
            sets[f"{name} ({', '.join(own)})" if own else name] = run.rows
        return sets


def _names(folders: Sequence[Path]) -> list[str]:
    """Return the folders' names, with as much of their paths as tells them apart."""
    paths = [folder.resolve() for folder in folders]
    for folder, path in zip(folders, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{folder} is named twice.")
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    common = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common).as_posix() for path in paths]
