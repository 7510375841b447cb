"""`dse report`: stored runs side by side."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run, load_run
from dse.campaign.views import run_notes, run_phrases, run_view
from dse.errors import InputError
from dse.receivers.results import Result
from dse.report.figures import write_figure
from dse.report.front_figure import front_figure
from dse.report.latex import write_latex
from dse.report.parts_figure import power_parts_figure
from dse.report.tables import CLOSING_BUDGETS_DB, Cells, cheapest_cells
from dse.report.view.page import write_page
from dse.report.wording import listed, loss_name
from dse.scenario.loading import PAPER_SCENARIOS
from dse.scenario.titles import short_line


class Comparison:
    """It only reads the runs. A folder of `dse paper` stands for its four scenarios, or for `scenario`."""

    def __init__(self, folders: Sequence[Path], scenario: str | None = None) -> None:
        manifests = [Manifest.read(folder) for folder in folders]
        has_paper = any(manifest.command == "paper" for manifest in manifests)
        self._entries: dict[str, tuple[Run, Manifest]] = {}
        for folder, manifest, name in zip(folders, manifests, _names(folders), strict=True):
            if manifest.command == "paper":
                runs = [load_run(folder, scenario=one) for one in ([scenario] if scenario else PAPER_SCENARIOS)]
                named = {f"{name}: {run.scenario.name}": run for run in runs}
            else:
                named = {name: load_run(folder, scenario=None if has_paper else scenario)}
            if not any(run.rows for run in named.values()):
                raise InputError(f"{folder} has finished no load yet. Run its command again to go on.")
            self._entries |= {label: (run, manifest) for label, run in named.items()}
        self._losses = {loss_name(run.scenario): name for name, (run, _) in self._entries.items()}
        if len({run.scenario.metric for run, _ in self._entries.values()}) > 1:
            kinds = ", and ".join(f"{name} has the {loss}" for loss, name in self._losses.items())
            raise InputError(f"runs with different metrics cannot be compared: {kinds}. Report them one by one.")
        self.notes = [f"{name}: {note}" for name, entry in self._entries.items() for note in run_notes(*entry)]
        if len(self._losses) > 1:
            self.notes.append(f"The targets differ ({'; '.join(self._losses)}), so no power ratio is given.")

    def write(self, paths: Sequence[Path], budget_db: float | None, *, parts: bool = False, **looks: Any) -> None:
        """Write HTML, LaTeX, PNG or PDF, by each path's suffix. The page opens at `budget_db`.

        Args:
            parts: Whether the figure has the power by part.
            looks: Arguments for the figure's function.
        """
        if parts and (len(self._entries) > 1 or looks.keys() - {"loss_range"}):
            raise InputError("--parts draws one run of one scenario, and takes neither --power-range nor --column.")
        title, sets = self._titled_sets()
        if any(path.suffix.lower() in (".png", ".pdf") for path in paths):
            figure = power_parts_figure(title, *sets.values(), **looks) if parts else front_figure(title, sets, **looks)
        for path in paths:
            if path.suffix.lower() == ".html":
                write_page(path, [run_view(*entry, name) for name, entry in self._entries.items()], budget_db)
            elif path.suffix.lower() == ".tex":
                write_latex(
                    path, *self._cells(list(sets), budget_db), f"{title}. {'; '.join(self._losses)}.".lstrip(". ")
                )
            else:
                write_figure(figure, path)

    def _cells(self, names: Sequence[str], budget_db: float | None) -> Cells:
        budgets = CLOSING_BUDGETS_DB if budget_db is None else [budget_db]
        lines = list[list[object]]()
        for name, (run, _) in zip(names, self._entries.values(), strict=True):
            header, rows = cheapest_cells(run.rows, sorted({row.users for row in run.rows}), budgets)
            lines += [[name * (not index), *row] for index, row in enumerate(rows)]
        return (["run", *header], lines) if len(names) > 1 else (header, rows)

    def _titled_sets(self) -> tuple[str, dict[str, list[Result]]]:
        """The title has what the runs share, and each one's name in the legend has the rest."""
        first, *others = (run for run, _ in self._entries.values())
        shared = [word for word in run_phrases(first) if all(word in run_phrases(other) for other in others)]
        title = short_line(shared) + " (not finished)" * bool(first.missing_loads and not others)
        if len(self._losses) > 1:
            title = f"{title}\nThe targets differ: {'; '.join(self._losses)}".strip()
        sets = {}
        for name, (run, manifest) in self._entries.items():
            words = [word for word in run_phrases(run) if word not in shared]
            words += [f"lacks U = {listed(run.missing_loads)}"] * bool(run.missing_loads)
            words += ["only the designs that tune checked"] * (manifest.command == "tune")
            sets[f"{name} ({listed(words)})" if words else name] = run.rows
        return title, sets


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
