"""`dse tune --max-loss` and `--max-power`: finding a design by gradients, as a whole run."""

import logging
import math
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from dse.campaign.folder import RunFolder, open_run
from dse.campaign.progress import Bar, progress_bar
from dse.campaign.runs import load_run
from dse.campaign.views import run_title, run_view
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import design_axes
from dse.receivers.domains import Vector, mean_of
from dse.receivers.receiver import Receiver
from dse.receivers.results import Result, as_record
from dse.receivers.widths import design_with_fractions
from dse.report.descent import descent_figure
from dse.report.events import Events
from dse.report.files import to_json, write_atomically, write_csv, write_results
from dse.report.view.page import write_page
from dse.scenario import Scenario, load_scenario
from dse.search.confirmation import MAX_CONFIRMATIONS, best_within, confirm
from dse.search.gradient import Budget, Descent, Step, descend
from dse.search.training_loss import TrainingLoss
from dse.statistics.experiment import Experiment, warn_if_imprecise

_log = logging.getLogger(__name__)
_DESCENT_SHARE = 0.6  # of the time
_SLOPE_PREFIX = "dloss_d"
_OWN_COLUMNS = ("step", "smooth_loss_db")  # of the path. A knob of such a name gets a prefix.


@dataclass(frozen=True)
class TunedDesign:
    """`best` is the best confirmed design within the budget, or None. `trials[0]` is the gradient's own.

    `without_gradient` names the continuous and vector knobs that no gradient reached. They were searched instead.
    """

    path: Path
    best: Result | None
    trials: list[Result] = field(repr=False)
    without_gradient: tuple[str, ...] = ()


@torch.inference_mode(False)
def tune_design(
    scenario: str | Path | Scenario,
    users: int,
    max_loss_db: float | None = None,
    *,
    max_power_w: float | None = None,
    receiver: Receiver | None = None,
    environment: Environment | None = None,
    out: str | Path | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> TunedDesign:
    """Find the least power within `max_loss_db`, or the least loss within `max_power_w`, and confirm it bit-true.

    A continuous or vector knob reaches the receiver's functions as a tensor, and follows its straight-through
    gradient. For any other knob, the slope is the difference to its next value.
    """
    scenario = load_scenario(scenario, users=users)
    if len(scenario.users) > 1:
        raise InputError("a design is tuned for one load, so `users` is one number.")
    (users,) = scenario.users
    budget = _checked_budget(scenario, max_loss_db, max_power_w)
    named_budget = {"max_loss_db": max_loss_db} if budget.is_for_loss else {"max_power_w": max_power_w}
    with Experiment(scenario, receiver, compute, environment=environment) as experiment:
        _refuse_rounded_widths(experiment, users)
        with (
            open_run("tune", experiment, out, **named_budget) as folder,
            progress_bar(f"{scenario.name}, U = {users}", progress) as bar,
        ):
            folder.renew_samples()
            descent, trials = _descend_and_confirm(folder, users, budget, bar)
            result = TunedDesign(folder.path, best_within(trials, budget), trials, descent.without_gradient)
            with folder.finishing():
                _write(folder, result, descent.steps, budget)
    _warn_of_searched_knobs(result)
    warn_if_imprecise(trials, scenario)
    return result


def _refuse_rounded_widths(experiment: Experiment, users: int) -> None:
    axes = design_axes(experiment.scenario, experiment.receiver.knobs)
    experiment.build([design_with_fractions(experiment.designs(users)[-1], axes)])


def _descend_and_confirm(folder: RunFolder, users: int, budget: Budget, bar: Bar) -> tuple[Descent, list[Result]]:
    with folder.evaluator(users) as evaluator:
        loss = TrainingLoss(folder.experiment, users, evaluator.ideal.snr_db)
        descent = descend(loss, budget, bar.part(_DESCENT_SHARE))
        measure = partial(evaluator.evaluate, progress=bar.part((1 - _DESCENT_SHARE) / MAX_CONFIRMATIONS))
        return descent, confirm(descent, budget, measure, loss.power_w, evaluator.scenario.precision_db)


def _warn_of_searched_knobs(result: TunedDesign) -> None:
    for name in result.without_gradient:
        is_vector = isinstance(result.trials[0].design.value_of(name), Vector)
        together = ", with all its elements equal" if is_vector else ""
        _log.warning("Warning: no gradient reaches the knob '%s', so its values were searched%s.", name, together)


def _checked_budget(scenario: Scenario, max_loss_db: float | None, max_power_w: float | None) -> Budget:
    if scenario.evaluator != "bit-true":
        raise InputError("the descent works with the bit-true evaluator. Use a study for the analytic one.")
    if max_power_w is not None and max_loss_db is None:
        if not 0 < max_power_w < math.inf:
            raise InputError(f"the power budget must be a finite number of watts above 0, not {max_power_w}.")
        return Budget(power_w=max_power_w)
    if max_loss_db is None or max_power_w is not None:
        raise InputError("give one budget: max_loss_db or max_power_w.")
    limit_db = scenario.unreachable_db
    if not abs(max_loss_db) <= limit_db:
        raise InputError(f"the loss budget must be from -{limit_db:g} to {limit_db:g} dB, not {max_loss_db}.")
    return Budget(loss_db=max_loss_db)


def _write(folder: RunFolder, result: TunedDesign, steps: list[Step], budget: Budget) -> None:
    records = [_step_record(number, step) for number, step in enumerate(steps)]
    write_csv(result.path / "path.csv", list(records[0]), records)
    write_results(result.path / "trials.csv", result.trials)
    write_atomically(result.path / "result.json", to_json(_summary(result, budget)))

    run = load_run(result.path)
    users = result.trials[0].users
    events = Events(result.path)
    title = run_title(run, own_receiver=folder.manifest.receiver.own)
    figure = descent_figure(f"{title}, U = {users}", steps, result.trials, result.best, budget)
    events.figure("fronts/path of the descent", figure, result.path / "path")
    events.curves(users, _curves(records))
    view = run_view(run, folder.manifest, result.path.resolve().name)
    events.view_parts(view)
    write_page(result.path / "report.html", [view], _shown_budget_db(result, budget))


def _step_record(number: int, step: Step) -> dict[str, Any]:
    """Return a row of `path.csv`."""
    design = step.design
    record: dict[str, Any] = {
        "step": number,
        "q": design.q,
        "k": design.k,
        "antennas": design.antennas,
        "power_w": step.power_w,
        "smooth_loss_db": step.loss_db,
    }
    for name in design._asdict():
        record[_SLOPE_PREFIX + name] = step.slopes.get(name)
    for name, value in design.knobs.items():
        record[f"knob_{name}" if name in _OWN_COLUMNS else name] = value
    return record


def _summary(result: TunedDesign, budget: Budget) -> dict[str, Any]:
    return {
        "max_loss_db": budget.loss_db,
        "best": as_record(result.best) if result.best else None,
        "gradient_alone": as_record(result.trials[0]),
        "bit_true_designs": len(result.trials),
        "max_power_w": budget.power_w,
        "without_gradient": result.without_gradient,
    }


def _curves(records: list[dict[str, Any]]) -> dict[str, list[tuple[int, float]]]:
    """Return the path's numbers by step, but for the slopes. A vector shows its mean."""
    curves = {}
    for name in records[0]:
        values = [mean_of(record[name]) for record in records]
        has_words = any(isinstance(value, str) for value in values)
        if name != "step" and not name.startswith(_SLOPE_PREFIX) and not has_words:
            curves[f"steps of the descent/{name}"] = list(enumerate(values))
    return curves


def _shown_budget_db(result: TunedDesign, budget: Budget) -> float | None:
    """Return the loss budget that the page opens with. Under a power budget, it just admits the best design."""
    if budget.is_for_loss:
        return budget.loss_db
    return math.ceil(1000 * result.best.loss_db) / 1000 if result.best else None
