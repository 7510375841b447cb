"""A run for each value of one or two settings, and the cheapest designs of each."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dse.campaign.description import describe
from dse.campaign.exploration import Scope, explore
from dse.campaign.folder import check_place, open_run
from dse.campaign.locking import locked
from dse.campaign.manifest import Kind, Manifest, short_hash
from dse.campaign.repriced_copy import repriced_copy
from dse.campaign.runs import Run
from dse.campaign.sweep_tables import sweep_cells, write_sweep_csv
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import grid_fault
from dse.receivers.lattice import large_space
from dse.receivers.receiver import Receiver
from dse.report.captions import assumptions_line, setup_phrases, title_line
from dse.report.figures import save_figure
from dse.report.latex import write_latex
from dse.report.notes import choice_notes, least_loss_note
from dse.report.sweep_figure import Cheapest, sweep_figure
from dse.report.wording import listed, loss_name
from dse.scenario import Scenario
from dse.scenario.assumptions import assumptions
from dse.scenario.ranges import setting_text
from dse.search.pareto import at_load, cheapest_within
from dse.search.storage import optuna_session
from dse.statistics.experiment import Experiment
from dse.statistics.ideal import HopelessLoadError

_log = logging.getLogger(__name__)
_HOPELESS = "Even the ideal receiver does not reach the target."
_LONGEST_WORD = 40  # of a setting or a value in a folder's name
_LOG_EVERY = 20  # points that have been checked


class Point(NamedTuple):
    values: Mapping[str, Any]  # of the varied settings, by their dotted names
    scenario: Scenario


@dataclass(frozen=True)
class _Plan:
    """A point that has been checked, and the run that it gets."""

    point: Point
    experiment: Experiment
    wanted: Manifest
    path: Path
    is_new: bool  # its folder holds no run yet

    @property
    def counts_identity(self) -> str:
        """A hash that is the same for points that differ only in power."""
        wanted = self.wanted
        return short_hash([wanted.identity(), wanted.receiver.modules_digest, wanted.settings["precision_db"]], 32)


def run_sweep(
    points: Sequence[Point],
    max_loss_db: float,
    out: Path,
    *,
    search: bool = False,
    receiver: Receiver | None = None,
    environment: Environment | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> list[Cheapest]:
    """Run each point's grid in a folder under `out`, or with `search` its study. The same call resumes.

    Returns an answer for each point and load, in the order of the points. All are checked before the first runs.
    """
    if not math.isfinite(max_loss_db):
        raise InputError(f"the loss budget must be a finite number of dB, not {max_loss_db}.")
    with blamed_on_point(points[0].values):
        leader = Experiment(points[0].scenario, receiver, compute, environment=environment)

    with leader, optuna_session(None):
        plans: dict[Path, _Plan] = {}
        for point in points:
            with blamed_on_point(point.values):
                experiment = leader
                if plans:  # the later points share the first one's workers
                    experiment = Experiment(point.scenario, receiver, compute, leader.workers, environment)
                plan = _plan(point, experiment, out, search)
                if plan.path in plans:
                    raise InputError("this point is given twice.")
            plans[plan.path] = plan
            if len(plans) % _LOG_EVERY == 0:
                _log.info("Checked %d of %d points.", len(plans), len(points))

        with locked(out):
            answers = _run_plans(list(plans.values()), max_loss_db, out, progress)
            caption = _title(list(plans.values()), max_loss_db, listed)
            title = _title(list(plans.values()), max_loss_db, title_line)
            header, rows = sweep_cells(answers)
            assumed = assumptions_line(*map(_assumptions, plans.values()))
            write_latex(out / "sweep.tex", header, rows, f"{caption} {assumed}")
            save_figure(sweep_figure(title, answers), out / "sweep")
    return answers


@contextmanager
def blamed_on_point(values: Mapping[str, Any]) -> Iterator[None]:
    """Name the point in the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"at {_point_text(values)}: {error}") from None


def _point_text(values: Mapping[str, Any]) -> str:
    return listed(f"{key} = {setting_text(value)}" for key, value in values.items())


def _plan(point: Point, experiment: Experiment, out: Path, search: bool) -> _Plan:
    experiment.has_named_loads = False  # so that a hopeless load is left out, and the others are served
    scenario = experiment.scenario
    knobs = experiment.receiver.knobs
    path = out / _folder_name(point.values)
    is_too_large = large_space(scenario, knobs) and not (path / "grid.csv").exists()
    needs_search = search or grid_fault(scenario, knobs) or is_too_large
    kind: Kind = "study" if needs_search else "grid"
    wanted = describe(kind, experiment)
    stored = check_place(path, wanted)
    return _Plan(point, experiment, wanted, path, is_new=stored is None)


def _folder_name(values: Mapping[str, Any]) -> str:
    return ",".join(f"{_safe_word(key)}={_safe_word(setting_text(value))}" for key, value in values.items())


def _safe_word(text: str) -> str:
    """A text that would not be safe, or distinct, on every file system is told by its hash."""
    safe = re.sub(r"[^a-z0-9._+-]+", "_", text.lower())
    safe = safe[-_LONGEST_WORD:].strip("._")
    return safe if safe == text else f"{safe}-{short_hash(text)}"


def _run_plans(plans: Sequence[_Plan], max_loss_db: float, out: Path, progress: bool) -> list[Cheapest]:
    """Run each plan, and write `sweep.csv` after each. Return the answers in the order of the plans."""
    answers_by_path: dict[Path, list[Cheapest]] = {plan.path: [] for plan in plans}
    twins: dict[str, Run | None] = {}
    answers: list[Cheapest] = []
    # New points come last, since the stored ones may have their counts.
    for number, plan in enumerate(sorted(plans, key=lambda plan: plan.is_new), 1):
        _log.info("Point %d of %d: %s", number, len(plans), _point_text(plan.point.values))
        run = _run_plan(plan, twins.get(plan.counts_identity), progress)
        twins.setdefault(plan.counts_identity, run)
        loads = plan.experiment.scenario.users
        answers_by_path[plan.path] = [_cheapest(plan, run, users, max_loss_db) for users in loads]
        answers = [answer for of_point in answers_by_path.values() for answer in of_point]
        write_sweep_csv(out / "sweep.csv", answers, max_loss_db)
    return answers


def _run_plan(plan: _Plan, twin: Run | None, progress: bool) -> Run | None:
    """Return the point's run, or None if even its lowest load is hopeless. `twin` differs from it only in power."""
    if twin:
        copy = repriced_copy(twin, plan.experiment, plan.wanted, plan.path)
        if copy:
            return copy
    kind = plan.wanted.command
    try:
        with open_run(kind, plan.experiment, plan.path) as folder:
            prune = kind == "study" and plan.experiment.scenario.ofdm is not None
            return explore(folder, Scope(with_grid=kind == "grid", prune=prune), progress=progress)
    except HopelessLoadError:
        return None


def _cheapest(plan: _Plan, run: Run | None, users: int, max_loss_db: float) -> Cheapest:
    values = plan.point.values
    if run is None:
        return Cheapest(values, users, None, _HOPELESS, "")
    if users not in run.scenario.users:
        return Cheapest(values, users, None, _HOPELESS, plan.path.name)

    rows = at_load(run.rows, users)
    row = cheapest_within(rows, max_loss_db)
    notes = choice_notes(row, max_loss_db, run.scenario) if row else [f"No design fits: {least_loss_note(rows)}."]
    if not run.grid:
        notes.append("Only the designs of a search are known.")
    return Cheapest(values, users, row, " ".join(notes), plan.path.name)


def _title(plans: Sequence[_Plan], max_loss_db: float, join: Callable[[list[str]], str]) -> str:
    """Name what all points share, and the budget."""
    losses = {loss_name(plan.experiment.scenario) for plan in plans}
    loss = losses.pop() if len(losses) == 1 else "SNR loss"
    budget = f"Within {max_loss_db:g} dB of {loss}."

    first, *others = (_phrases(plan) for plan in plans)
    shared = join([phrase for phrase in first if all(phrase in other for other in others)])
    return f"{shared}. {budget}" if shared else budget


def _assumptions(plan: _Plan) -> list[str]:
    wanted = plan.wanted
    has_environment = bool(wanted.environment)
    return assumptions(plan.experiment.scenario, has_environment=has_environment, own_power=wanted.receiver.power)


def _phrases(plan: _Plan) -> list[str]:
    receiver = plan.wanted.receiver
    return setup_phrases(plan.experiment.scenario, receiver.name, plan.wanted.environment, own_receiver=receiver.own)
