"""A run for each value of one or two settings, and the cheapest designs of each."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dse.campaign.description import describe
from dse.campaign.exploration import explore, repriced_copy
from dse.campaign.folder import check_place, open_run
from dse.campaign.locking import locked
from dse.campaign.manifest import Kind, Manifest, short_hash
from dse.campaign.runs import Run
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import grid_fault
from dse.receivers.receiver import Receiver
from dse.receivers.results import ENERGY_COLUMN, FIXED_COLUMNS, RESERVED_COLUMNS, as_record
from dse.report.figures import save_figure
from dse.report.files import write_csv
from dse.report.latex import write_latex
from dse.report.notes import choice_notes, least_loss_note
from dse.report.sweep_figure import Cheapest, sweep_figure
from dse.report.tables import Cells, format_energy, format_loss
from dse.report.wording import listed, loss_name
from dse.scenario import Scenario
from dse.scenario.settings import setting_text
from dse.scenario.titles import phrases, short_line
from dse.search.pareto import at_load, cheapest_within
from dse.search.storage import optuna_session
from dse.statistics.experiment import Experiment
from dse.statistics.ideal import HopelessLoadError

_log = logging.getLogger(__name__)
_HOPELESS = "Even the ideal receiver does not reach the target."


class Point(NamedTuple):
    values: Mapping[str, Any]  # of the varied settings, by their dotted names
    scenario: Scenario


@dataclass(frozen=True)
class _Planned:
    point: Point
    experiment: Experiment
    wanted: Manifest
    path: Path
    is_new: bool  # these come last, since the others may have their counts

    @property
    def counts_identity(self) -> str:
        """It is the same for points that differ only in power."""
        wanted = self.wanted
        return short_hash([wanted.identity(), wanted.receiver.modules_digest, wanted.settings["precision_db"]], 32)


def point_text(values: Mapping[str, Any]) -> str:
    return listed(f"{key} = {setting_text(value)}" for key, value in values.items())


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
    """Run each point's grid in a folder under `out`, or with `search` its study. The same call resumes."""
    if not math.isfinite(max_loss_db):
        raise InputError(f"the loss budget must be a finite number of dB, not {max_loss_db}.")
    with _blamed_on(points[0]):
        first = Experiment(points[0].scenario, receiver, compute, environment=environment)
    with first, optuna_session(None):
        plans: dict[Path, _Planned] = {}
        for point in points:
            with _blamed_on(point):
                experiment = (
                    Experiment(point.scenario, receiver, compute, first.workers, environment) if plans else first
                )
                plan = _planned(point, experiment, out, search)
                if plans.setdefault(plan.path, plan) is not plan:
                    raise InputError("this point is given twice.")
        found: dict[Path, list[Cheapest]] = {path: [] for path in plans}
        finished: dict[str, Run | None] = {}
        with locked(out):
            for number, plan in enumerate(sorted(plans.values(), key=lambda plan: plan.is_new), 1):
                _log.info("Point %d of %d: %s", number, len(plans), point_text(plan.point.values))
                run = _run(plan, finished.get(plan.counts_identity), progress)
                finished.setdefault(plan.counts_identity, run)
                found[plan.path] = [_cheapest(plan, run, u, max_loss_db) for u in plan.experiment.scenario.users]
                answers = [answer for some in found.values() for answer in some]
                _write_csv(out / "sweep.csv", answers, max_loss_db)
            title = _title(list(plans.values()), max_loss_db)
            write_latex(out / "sweep.tex", *sweep_cells(answers), title)
            save_figure(sweep_figure(title, answers), out / "sweep")
    return answers


@contextmanager
def _blamed_on(point: Point) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at {point_text(point.values)}: {error}") from None


def _planned(point: Point, experiment: Experiment, out: Path, search: bool) -> _Planned:
    experiment.has_named_loads = False  # so that a hopeless load is left out, and the others are served
    kind: Kind = "study" if search or grid_fault(experiment.scenario, experiment.receiver.knobs) else "grid"
    wanted = describe(kind, experiment)
    path = out / _folder_name(point.values)
    return _Planned(point, experiment, wanted, path, is_new=check_place(path, wanted) is None)


def _folder_name(values: Mapping[str, Any]) -> str:
    """A value that would not be safe, or distinct, on every file system is told by its hash."""

    def word(text: str) -> str:
        safe = re.sub(r"[^a-z0-9._+-]+", "_", text.lower())[-40:].strip("._")
        return safe if safe == text else f"{safe}-{short_hash(text)}"

    return ",".join(f"{word(key)}={word(setting_text(value))}" for key, value in values.items())


def _run(plan: _Planned, twin: Run | None, progress: bool) -> Run | None:
    """`twin` differs only in power. None stands for a point whose lowest load is hopeless."""
    if twin and (run := repriced_copy(twin, plan.experiment, plan.wanted, plan.path)):
        return run
    try:
        with open_run(plan.wanted.command, plan.experiment, plan.path) as folder:
            return explore(folder, with_grid=plan.wanted.command == "grid", progress=progress)
    except HopelessLoadError:
        return None


def _cheapest(plan: _Planned, run: Run | None, users: int, max_loss_db: float) -> Cheapest:
    if run is None or users not in run.scenario.users:
        return Cheapest(plan.point.values, users, None, _HOPELESS, plan.path.name if run else "")
    rows = at_load(run.rows, users)
    row = cheapest_within(rows, max_loss_db)
    notes = choice_notes(row, max_loss_db, run.scenario) if row else [f"No design fits: {least_loss_note(rows)}."]
    notes += ["Only the designs of a search are known."] * (not run.grid)
    return Cheapest(plan.point.values, users, row, " ".join(notes), plan.path.name)


def _write_csv(path: Path, answers: Sequence[Cheapest], max_loss_db: float) -> None:
    found = [as_record(a.row) if a.row else {"users": a.users, "status": "unserved"} for a in answers]
    own = dict.fromkeys([*FIXED_COLUMNS, *(column for record in found for column in record if column != ENERGY_COLUMN)])
    # The setting `antennas` is B, and the column is B′.
    keys = {key: f"scenario.{key}" if key in (*own, *RESERVED_COLUMNS) else key for key in answers[0].point}
    records = (
        {keys[key]: value if isinstance(value, int | float) else setting_text(value) for key, value in a.point.items()}
        | record
        | {"max_loss_db": max_loss_db, "note": a.note, "run": a.run}
        for a, record in zip(answers, found, strict=True)
    )
    write_csv(path, [*keys.values(), *own, ENERGY_COLUMN, "max_loss_db", "note", "run"], records)


def sweep_cells(answers: Sequence[Cheapest]) -> Cells:
    keys = [key for key in answers[0].point if key != "users"]

    def cells(answer: Cheapest) -> list[object]:
        row = answer.row
        found = (
            [row.design, f"{row.power_w:.3f}", format_loss(row), format_energy(row)] if row else ["none", "", "", ""]
        )
        return [*(setting_text(answer.point[key]) for key in keys), answer.users, *found]

    return [*keys, "users", "(q, k, B′)", "power/W", "loss/dB", "pJ/bit"], [*map(cells, answers)]


def _title(plans: Sequence[_Planned], max_loss_db: float) -> str:
    """Name what all points share."""

    def words(plan: _Planned) -> list[str]:
        scenario = plan.experiment.scenario.model_copy(update={"receiver": plan.wanted.receiver.name})
        return phrases(scenario, plan.wanted.environment)

    first, *others = map(words, plans)
    losses = {loss_name(plan.experiment.scenario) for plan in plans}
    shared = short_line([word for word in first if all(word in other for other in others)])
    return (
        f"{shared}. " * bool(shared)
        + f"Within {max_loss_db:g} dB of {min(losses) if len(losses) == 1 else 'SNR loss'}."
    )
