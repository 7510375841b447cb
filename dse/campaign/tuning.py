"""`dse tune --max-loss`: finding a design by gradients, as a whole run."""

import math
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch

from dse.campaign.folder import RunFolder, open_run
from dse.campaign.progress import progress_bar
from dse.campaign.runs import load_run
from dse.campaign.views import run_title, run_view
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.builtin import PAPER
from dse.receivers.design import Design
from dse.receivers.results import Result, as_record
from dse.report.events import Events
from dse.report.figures import path_figure
from dse.report.files import to_json, write_atomically, write_csv, write_results
from dse.report.view.page import write_page
from dse.scenario import Scenario, load_scenario
from dse.scenario.ofdm import require_flat
from dse.search.gradient import MAX_CONFIRMATIONS, SmoothLoss, Step, confirm, descend
from dse.search.pareto import cheapest_within
from dse.statistics.experiment import Experiment, warn_if_imprecise


@dataclass(frozen=True)
class TunedDesign:
    """`best` is the cheapest confirmed design within the budget, or None. `trials[0]` is the gradient's own."""

    path: Path
    best: Result | None
    trials: list[Result] = field(repr=False)


@torch.inference_mode(False)
def tune_design(
    scenario: str | Path | Scenario,
    users: int,
    max_loss_db: float,
    *,
    environment: Environment | None = None,
    out: str | Path | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> TunedDesign:
    """Descend on power under a loss budget with straight-through gradients, and confirm the result bit-true."""
    scenario = load_scenario(scenario, users=users)
    require_flat(scenario, "the descent", "Use a study.")
    if not 0 < max_loss_db <= scenario.unreachable_db:
        raise InputError(
            f"the loss budget must be above 0 and at most {scenario.unreachable_db:g} dB, not {max_loss_db}."
        )
    if scenario.receiver != PAPER.name or scenario.evaluator != "bit-true":
        raise InputError(
            "the descent works on the paper's receiver and the bit-true evaluator. Use a study for others."
        )
    with (
        Experiment(scenario, compute=compute, environment=environment) as experiment,
        open_run("tune", experiment, out, max_loss_db=max_loss_db) as folder,
        progress_bar(f"{scenario.name}, U = {users}", progress) as bar,
    ):
        folder.renew_samples()
        with folder.evaluator(users) as evaluator:
            smooth = SmoothLoss(folder.experiment, users, evaluator.ideal.snr_db)
            steps = descend(smooth, max_loss_db)
            bar.advance(0.3)
            measure = partial(evaluator.evaluate, progress=bar.part(0.7 / MAX_CONFIRMATIONS))
            trials = confirm(steps, smooth, measure, max_loss_db)
        result = TunedDesign(folder.path, cheapest_within(trials, max_loss_db), trials)
        with folder.finishing():
            _write(folder, result, steps, max_loss_db)
    warn_if_imprecise(trials, scenario)
    return result


def _write(folder: RunFolder, result: TunedDesign, steps: list[Step], max_loss_db: float) -> None:
    records = [
        {"step": number, **step.design._asdict(), "power_w": step.power_w, "smooth_loss_db": step.loss_db}
        | {f"dloss_d{name}": slope for name, slope in zip(Design._fields, step.gradient, strict=True)}
        for number, step in enumerate(steps)
    ]
    write_csv(result.path / "path.csv", list(records[0]), records)
    write_results(result.path / "trials.csv", result.trials)
    summary = {
        "max_loss_db": max_loss_db,
        "best": result.best and as_record(result.best),
        "gradient_alone": as_record(result.trials[0]),
        "bit_true_designs": len(result.trials),
    }
    write_atomically(result.path / "result.json", to_json(summary))
    run, users, events = load_run(result.path), result.trials[0].users, Events(result.path)
    # The analytic front is only the picture's backdrop: it is computed after the answer.
    backdrop = folder.experiment.changed(evaluator="analytic").evaluator(users).evaluate(folder.experiment.designs())
    path = [(step.loss_db, step.power_w) for step in steps]
    figure = path_figure(f"{run_title(run)}, U = {users}", backdrop, path, result.trials, result.best, max_loss_db)
    events.figure("fronts/path of the descent", figure, result.path / "path")
    curves = {
        f"steps of the descent/{name}": [(r["step"], r[name]) for r in records if math.isfinite(r[name])]
        for name in (*Design._fields, "power_w", "smooth_loss_db")
    }
    events.curves(users, curves)
    view = run_view(run, folder.manifest, result.path.resolve().name)
    events.view_parts(view)
    write_page(result.path / "report.html", [view], max_loss_db)
