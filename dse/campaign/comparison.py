"""`dse report`: stored runs side by side."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run, load_run
from dse.campaign.views import run_assumptions, run_notes, run_phrases, run_view
from dse.errors import InputError
from dse.report.captions import title_line
from dse.report.figures import write_figure
from dse.report.front_figure import front_figure
from dse.report.latex import write_latex
from dse.report.parts_figure import power_parts_figure
from dse.report.tables import CLOSING_BUDGETS_DB, cheapest_header, cheapest_lines
from dse.report.view.page import write_page
from dse.report.wording import listed, loss_name
from dse.scenario.loading import PAPER_SCENARIOS


class _Entry(NamedTuple):
    name: str
    run: Run
    manifest: Manifest

    @property
    def phrases(self) -> list[str]:
        return run_phrases(self.run, own_receiver=self.manifest.receiver.own)


class Comparison:
    """It only reads the runs. A folder of `dse paper` stands for its four scenarios, or for `scenario`.

    Attributes:
        assumptions: A line on what their numbers take for granted.
        notes: What the reader should know of the runs, such as that one is not finished.
    """

    def __init__(self, folders: Sequence[Path], scenario: str | None = None) -> None:
        self._entries = _read_entries(folders, scenario)
        _check_same_metric(self._entries)
        self._loss_names = list(dict.fromkeys(loss_name(entry.run.scenario) for entry in self._entries))
        self._shared_phrases = _shared_phrases(self._entries)
        self.assumptions = run_assumptions(*(entry.run for entry in self._entries))
        self.notes = []
        for entry in self._entries:
            self.notes += [f"{entry.name}: {note}" for note in run_notes(entry.run, entry.manifest)]
        if len(self._loss_names) > 1:
            self.notes.append(f"The targets differ ({'; '.join(self._loss_names)}), so no power ratio is given.")

    def write(
        self,
        paths: Sequence[Path],
        budget_db: float | None,
        *,
        parts: bool = False,
        column: bool = False,
        loss_range: tuple[float, float] | None = None,
        power_range: tuple[float, float] | None = None,
    ) -> None:
        """Write HTML, LaTeX, PNG or PDF, by each path's suffix. The page opens at `budget_db`.

        With `parts`, the figure has the power by part. The other keywords are those of `front_figure`.
        """
        if parts and (len(self._entries) > 1 or column or power_range):
            raise InputError("--parts draws one run of one scenario, and takes neither --power-range nor --column.")
        figure_paths = [path for path in paths if path.suffix.lower() in (".png", ".pdf")]
        if figure_paths:  # first, since a wrong range should leave no file behind
            figure = self._parts_figure(loss_range) if parts else self._front_figure(column, loss_range, power_range)
            for path in figure_paths:
                write_figure(figure, path)
        for path in paths:
            if path.suffix.lower() == ".html":
                views = [run_view(entry.run, entry.manifest, entry.name) for entry in self._entries]
                write_page(path, views, budget_db)
            elif path.suffix.lower() == ".tex":
                self._write_table(path, CLOSING_BUDGETS_DB if budget_db is None else [budget_db])

    def _parts_figure(self, loss_range: tuple[float, float] | None) -> Figure:
        return power_parts_figure(self._title(), self._entries[0].run.rows, loss_range=loss_range)

    def _front_figure(
        self, column: bool, loss_range: tuple[float, float] | None, power_range: tuple[float, float] | None
    ) -> Figure:
        sets = {self._label(entry): entry.run.rows for entry in self._entries}
        return front_figure(self._title(), sets, column=column, loss_range=loss_range, power_range=power_range)

    def _write_table(self, path: Path, budgets_db: Sequence[float]) -> None:
        has_several = len(self._entries) > 1
        header = cheapest_header([row for entry in self._entries for row in entry.run.rows])
        if has_several:
            header.insert(0, "run")
        lines = []
        for entry in self._entries:
            rows = entry.run.rows
            loads = sorted({row.users for row in rows})
            for index, line in enumerate(cheapest_lines(rows, loads, budgets_db)):
                if has_several:
                    line.insert(0, self._label(entry) if index == 0 else "")
                lines.append(line)
        write_latex(path, header, lines, f"{self._caption()} {self.assumptions}")

    def _title(self) -> str:
        """Name what the runs share."""
        title = title_line(self._shared_phrases) + self._unfinished_mark()
        if len(self._loss_names) > 1:
            title += f"\nThe targets differ: {'; '.join(self._loss_names)}"
        return title.strip()

    def _caption(self) -> str:
        """Name all that the runs share, however much that is, and then the loss."""
        shared = listed(self._shared_phrases) + self._unfinished_mark()
        losses = "; ".join(self._loss_names)
        if len(self._loss_names) > 1:
            losses = f"The targets differ: {losses}"
        return f"{shared}. {losses}." if shared else f"{losses}."

    def _unfinished_mark(self) -> str:
        """Of several runs, each one's label says this."""
        is_alone = len(self._entries) == 1
        return " (not finished)" if is_alone and self._entries[0].run.missing_loads else ""

    def _label(self, entry: _Entry) -> str:
        """Return a run's name with what sets it apart from the others."""
        words = [word for word in entry.phrases if word not in self._shared_phrases]
        if entry.run.missing_loads:
            words.append(f"lacks U = {listed(entry.run.missing_loads)}")
        if entry.manifest.command == "tune":
            words.append("only the designs that tune checked")
        return f"{entry.name} ({listed(words)})" if words else entry.name


def _read_entries(folders: Sequence[Path], scenario: str | None) -> list[_Entry]:
    manifests = [Manifest.read(folder) for folder in folders]
    has_paper = any(manifest.command == "paper" for manifest in manifests)
    entries = []
    for folder, manifest, name in zip(folders, manifests, _names(folders), strict=True):
        if manifest.command == "paper":
            scenarios = [scenario] if scenario else PAPER_SCENARIOS
            runs = [load_run(folder, scenario=one) for one in scenarios]
            found = [_Entry(f"{name}: {run.scenario.name}", run, manifest) for run in runs]
        else:
            # Beside a folder of the paper, `scenario` only chooses from that one.
            run = load_run(folder, scenario=None if has_paper else scenario)
            found = [_Entry(name, run, manifest)]
        if not any(entry.run.rows for entry in found):
            raise InputError(f"{folder} has finished no load yet. Run its command again to go on.")
        entries += found
    return entries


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


def _check_same_metric(entries: Sequence[_Entry]) -> None:
    metrics = {entry.run.scenario.metric for entry in entries}
    if len(metrics) > 1:
        run_by_loss = {loss_name(entry.run.scenario): entry.name for entry in entries}
        kinds = ", and ".join(f"{name} has the {loss}" for loss, name in run_by_loss.items())
        raise InputError(f"runs with different metrics cannot be compared: {kinds}. Report them one by one.")


def _shared_phrases(entries: Sequence[_Entry]) -> list[str]:
    first, *others = (entry.phrases for entry in entries)
    return [word for word in first if all(word in other for other in others)]
