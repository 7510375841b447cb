"""What a study or a grid shows while it runs and when it ends: events, `report.html` and figures."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial

from matplotlib.figure import Figure

from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run
from dse.campaign.views import design_sets, header_part, part_name, run_assumptions, run_title, search_summary
from dse.receivers.results import Result
from dse.report.events import Curve, Events, overview_folder
from dse.report.figures import curves_figure
from dse.report.front_figure import front_figure
from dse.report.tables import closing_table
from dse.report.view import HEADER, View
from dse.report.view.designs import designs_part
from dse.report.view.page import write_page
from dse.report.view.pulse import Pulse
from dse.report.wording import loss_name, metric_name, target_value
from dse.search.pareto import at_load, pareto_front
from dse.search.validation import hypervolume_history, hypervolume_ratios

_FRONTS_IMAGE = "fronts/all loads"  # TensorBoard sorts by tag, and so opens on this
_TIME_SHARE = 0.03  # for each kind of output that a later one replaces


class _Paced:
    """Skips a repeated task so that it takes only a small share of the time."""

    def __init__(self) -> None:
        self._due = -math.inf

    def maybe(self, task: Callable[[], object]) -> None:
        if time.monotonic() < self._due:
            return
        began = time.thread_time()  # a busy machine or a slow disk should not count as the task's cost
        task()
        cost_s = time.thread_time() - began
        self._due = time.monotonic() + cost_s / _TIME_SHARE


class Outputs:
    """Starts by showing what the run has already. The run shows as running until `finish` or `close`.

    Args:
        max_power_w: Gives the most power of any design at a load, which bounds the hypervolume.
    """

    def __init__(self, run: Run, manifest: Manifest, max_power_w: Callable[[int], float]) -> None:
        self._run = run
        self._manifest = manifest
        self._max_power_w = cache(max_power_w)
        self._events = Events(run.path)
        self._page = run.path / "report.html"
        self._pulse: Pulse | None = None
        if not manifest.complete:
            with suppress(OSError):  # a run that may start no further process goes on, and shows only as unfinished
                self._pulse = Pulse(overview_folder(run.path), self._page)
        self._shown_sets: dict[str, list[Result]] = {}  # by the names of the view's parts
        self._view: View = {}
        self._trials_pace = _Paced()
        self._image_pace = _Paced()
        self.show_loads(run)

    def show_trials(self, trials: Sequence[Result], *, last: bool = False) -> None:
        """Show the trials of a search that is under way. Only the `last` call is sure not to be skipped."""
        if not trials or trials == self._shown_sets.get(part_name(trials[0].users, "search")):
            return
        if last:
            self._show_search(trials)
        else:
            self._trials_pace.maybe(partial(self._show_search, trials))

    def show_loads(self, run: Run) -> None:
        """Show the run's finished loads."""
        self._run = run
        has_news = self._show(design_sets(run.grid, run.trials))
        if not has_news:
            return
        write_page(self._page, [self._view], live=self._pulse is not None)
        is_unfinished = bool(run.missing_loads) or not self._manifest.complete
        if run.rows and is_unfinished:
            self._image_pace.maybe(lambda: self._events.figure(_FRONTS_IMAGE, self._fronts()))

    def finish(self) -> None:
        """Write the last page, the figures and TensorBoard's texts."""
        run = self._run
        scenario = run.scenario
        self._show(self._shown_sets)
        write_page(self._page, [self._view])
        self._events.figure(_FRONTS_IMAGE, self._fronts(), run.path / "front")
        if run.curves:
            curves = curves_figure(self._title(), run.curves, target_value(scenario))
            self._events.figure(f"link {metric_name(scenario.metric)}/all loads", curves)
        cheapest = closing_table(run.rows, scenario.users)
        heading = f"{self._title()}. {loss_name(scenario)}."
        self._events.table("cheapest designs", f"{heading}\n{cheapest}\n{run_assumptions(run)}")
        if run.validation:
            self._events.table("validation", search_summary(run))
        if self._pulse:
            self._pulse.close(finished=True)

    def close(self) -> None:
        """Show an unfinished run as stopped."""
        if self._pulse:
            self._pulse.close()

    def _title(self) -> str:
        return run_title(self._run, own_receiver=self._manifest.receiver.own)

    def _fronts(self) -> Figure:
        run = self._run
        title = self._title()
        if run.missing_loads:
            title += " (not finished)"
        figure = front_figure(title, run.grid, run.trials) if run.grid else front_figure(title, run.trials)
        if pareto_front(run.rows):
            figure.set_layout_engine(None)  # placing the labels has laid it out, and each format would do so again
        return figure

    def _show_search(self, trials: Sequence[Result]) -> None:
        users = trials[0].users
        other_loads = {part: rows for part, rows in self._shown_sets.items() if rows[0].users != users}
        this_load = design_sets(at_load(self._run.grid, users), trials)
        self._show(other_loads | this_load, searching=users)

    def _show(self, sets: dict[str, list[Result]], searching: int | None = None) -> bool:
        """Log what differs from what was logged before, and tell whether anything does."""
        run = self._run
        changed_sets = {part: rows for part, rows in sets.items() if rows != self._shown_sets.get(part)}
        new_parts = {part: designs_part(rows, run.scenario) for part, rows in changed_sets.items()}
        header = header_part(run, self._manifest, run.path.resolve().name, sets, searching)
        if header != self._view.get(HEADER):
            new_parts[HEADER] = header  # last, so that the tab finds the parts that it names
        self._events.view_parts(new_parts)
        self._shown_sets = sets
        self._view |= new_parts
        changed_loads = {rows[0].users for rows in changed_sets.values()}
        for users in changed_loads:
            if trials := sets.get(part_name(users, "search")):
                grid = [] if users == searching else at_load(run.grid, users)
                self._log_search(trials, grid)
        return bool(new_parts)

    def _log_search(self, trials: Sequence[Result], grid: Sequence[Result]) -> None:
        users = trials[0].users
        scenario = self._run.scenario
        loss = loss_name(scenario)
        if scenario.evaluator == "analytic":
            loss += ", analytic estimate"
        values_by_tag = {
            "hypervolume/against evaluations": hypervolume_history(trials, self._max_power_w(users)),
            "hypervolume/share of the grid's": hypervolume_ratios(trials, grid) if grid else [],
            "trials/power (W)": [row.power_w for row in trials],
            f"trials/{loss} (dB)": [math.nan if row.is_pruned else row.loss_db for row in trials],
        }
        self._events.curves(users, {tag: _against_trials(values) for tag, values in values_by_tag.items()})


def _against_trials(values: Sequence[float]) -> Curve:
    """Return the finite values, each with the number of its trial."""
    return [(trial, value) for trial, value in enumerate(values, 1) if math.isfinite(value)]
