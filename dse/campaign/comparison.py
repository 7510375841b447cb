"""`dse report`: stored runs side by side."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from dse.campaign.reported_runs import Entry, read_runs, with_labels
from dse.campaign.views import run_assumptions, run_notes, run_view
from dse.errors import InputError
from dse.report.captions import column_title, title_line
from dse.report.figures import write_figure
from dse.report.front_figure import LINE_STYLES, front_figure
from dse.report.latex import write_latex
from dse.report.parts_figure import power_parts_figure
from dse.report.tables import CLOSING_BUDGETS_DB, DesignColumns, cheapest_header, cheapest_lines
from dse.report.view.page import write_page
from dse.report.wording import listed, loss_name


class Comparison:
    """It only reads the runs. `read_runs` says which those are.

    Args:
        title: In place of what the runs share. It may be empty.
        labels: One for each run, in place of its folder's name and of what sets it apart. Warnings stay beside both.

    Attributes:
        folders: Those of the runs.
        assumptions: A line on what their numbers take for granted.
        notes: What the reader should know of the runs, such as that one is not finished. `write` may add some.
    """

    def __init__(
        self,
        folders: Sequence[Path],
        scenario: str | None = None,
        *,
        title: str | None = None,
        labels: Sequence[str] = (),
    ) -> None:
        entries, empty = read_runs(folders, scenario)
        _check_same_metric(entries)
        self._entries = with_labels(entries, labels) if labels else entries
        self._has_labels = bool(labels)
        self._own_title = title
        self._loss_names = list(dict.fromkeys(loss_name(entry.run.scenario) for entry in entries))
        self._targets_differ = len(self._loss_names) > 1
        self._shared_phrases = _shared_phrases(entries)
        self.folders = [entry.run.path for entry in entries]
        self.assumptions = run_assumptions(*(entry.run for entry in entries))
        self.notes = [f"{name} is left out: it has finished no load." for name in empty] + self._notes_on_the_runs()

    def _notes_on_the_runs(self) -> list[str]:
        notes = []
        for entry in self._entries:
            notes += [f"{entry.name}: {note}" for note in run_notes(entry.run, entry.manifest)]
        if self._targets_differ:
            notes.append(f"The targets differ ({'; '.join(self._loss_names)}), so no power ratio is given.")
        loads = {row.users for entry in self._entries for row in entry.run.rows}
        if len(self._entries) > len(LINE_STYLES) and len(loads) > 1:
            notes.append(f"Beyond {len(LINE_STYLES)} runs the line styles repeat. Name fewer runs to tell all apart.")
        return notes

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
                write_page(path, views, budget_db, title=self._own_title or "")
            elif path.suffix.lower() == ".tex":
                self._write_table(path, CLOSING_BUDGETS_DB if budget_db is None else [budget_db])

    def _parts_figure(self, loss_range: tuple[float, float] | None) -> Figure:
        return power_parts_figure(self._title(column=False), self._entries[0].run.rows, loss_range=loss_range)

    def _front_figure(
        self, column: bool, loss_range: tuple[float, float] | None, power_range: tuple[float, float] | None
    ) -> Figure:
        sets = {self._label(entry): entry.run.rows for entry in self._entries}
        return front_figure(self._title(column), sets, column=column, loss_range=loss_range, power_range=power_range)

    def _write_table(self, path: Path, budgets_db: Sequence[float]) -> None:
        has_several = len(self._entries) > 1
        columns = DesignColumns([row for entry in self._entries for row in entry.run.rows], may_split=True)
        header = cheapest_header(columns)
        if has_several:
            header.insert(0, "run")
        lines = []
        for entry in self._entries:
            rows = entry.run.rows
            loads = sorted({row.users for row in rows})
            for index, line in enumerate(cheapest_lines(rows, loads, columns, budgets_db)):
                if has_several:
                    line.insert(0, self._label(entry) if index == 0 else "")
                lines.append(line)
        write_latex(path, header, lines, f"{self._caption()} {self.assumptions}")

    def _title(self, column: bool) -> str:
        title = self._subject(column) + self._unfinished_mark()
        if self._targets_differ:
            title += f"\nThe targets differ: {'; '.join(self._loss_names)}"
        return title.strip()

    def _subject(self, column: bool) -> str:
        """Return the user's title, or name what the runs share."""
        if self._own_title is not None:
            return self._own_title
        if not column:
            return title_line(self._shared_phrases)
        title = column_title(self._shared_phrases)
        if title != (whole := listed(self._shared_phrases)):
            self.notes.append(f"The figure's title has no room for all of this, so put it in your caption: {whole}.")
        return title

    def _caption(self) -> str:
        """Give the user's title or all that the runs share, however much that is, and then the loss."""
        subject = listed(self._shared_phrases) if self._own_title is None else self._own_title.removesuffix(".")
        subject = (subject + self._unfinished_mark()).strip()
        losses = "; ".join(self._loss_names)
        if self._targets_differ:
            losses = f"The targets differ: {losses}"
        return f"{subject}. {losses}." if subject else f"{losses}."

    def _unfinished_mark(self) -> str:
        """Of several runs, each one's label says this."""
        is_alone = len(self._entries) == 1
        return " (not finished)" if is_alone and self._entries[0].run.missing_loads else ""

    def _label(self, entry: Entry) -> str:
        """Return a run's name with what sets it apart from the others. Of that, a user's label keeps the target."""
        words = []
        if not self._has_labels:
            words += [word for word in entry.phrases if word not in self._shared_phrases]
        elif self._targets_differ:
            words.append(loss_name(entry.run.scenario))
        if entry.run.missing_loads:
            words.append(f"lacks U = {listed(entry.run.missing_loads)}")
        if entry.manifest.command == "tune":
            words.append("only the designs that tune checked")
        return f"{entry.name} ({listed(words)})" if words else entry.name


def _check_same_metric(entries: Sequence[Entry]) -> None:
    metrics = {entry.run.scenario.metric for entry in entries}
    if len(metrics) > 1:
        run_by_loss = {loss_name(entry.run.scenario): entry.name for entry in entries}
        kinds = ", and ".join(f"{name} has the {loss}" for loss, name in run_by_loss.items())
        raise InputError(f"runs with different metrics cannot be compared: {kinds}. Report them one by one.")


def _shared_phrases(entries: Sequence[Entry]) -> list[str]:
    first, *others = (entry.phrases for entry in entries)
    return [word for word in first if all(word in other for other in others)]
