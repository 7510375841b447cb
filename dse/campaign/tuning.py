"""The two uses of gradients as whole runs: finding a design, and training the tuned receiver."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

from dse.campaign.folder import open_run
from dse.campaign.manifest import Manifest
from dse.campaign.progress import progress_bar
from dse.errors import InputError
from dse.measurement.results import Result
from dse.measurement.system import Compute, System, warn_if_imprecise
from dse.receivers.design import Design
from dse.report.events import replace_events
from dse.report.figures import path_figure, save_figure
from dse.report.files import to_json, write_atomically, write_csv, write_results
from dse.scenario import Scenario, load_scenario
from dse.scenario.tuning import TuningFile
from dse.search.gradient import MAX_CONFIRMATIONS, SmoothLoss, Step, confirm, descend
from dse.search.pareto import cheapest_within
from dse.search.space import design_space
from dse.search.training import train
from dse.simulation.blocks import Stream


@dataclass(frozen=True)
class TunedDesign:
    """`best` is the cheapest confirmed design within the budget, or None. `trials[0]` is the gradient's own."""

    path: Path
    best: Result | None
    trials: list[Result] = field(repr=False)


def tune_design(
    scenario: str | Path | Scenario,
    users: int,
    max_loss_db: float,
    *,
    out: str | Path | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> TunedDesign:
    """Descend on power under a loss budget with straight-through gradients, and confirm the result bit-true."""
    scenario = load_scenario(scenario, users=users)
    if not 0 < max_loss_db <= scenario.unreachable_db:
        raise InputError(
            f"the loss budget must be above 0 and at most {scenario.unreachable_db:g} dB, not {max_loss_db}."
        )
    if scenario.receiver != "paper" or scenario.evaluator != "bit-true":
        raise InputError(
            "the descent works on the paper's receiver and the bit-true evaluator. Use a study for others."
        )
    with (
        System(scenario, compute) as system,
        open_run(Manifest.describe("tune", system, max_loss_db=max_loss_db), out) as folder,
        progress_bar(f"{scenario.name}, U = {users}", 2 * MAX_CONFIRMATIONS, progress) as bar,
    ):
        system.scenario = scenario = folder.manifest.scenario
        evaluator = system.evaluator(system.reference(users, folder.counts), "tune")
        training_blocks = system.reference(users, stream=Stream.TRAIN).blocks
        smooth = SmoothLoss(training_blocks, evaluator.reference.snr_db[0], system.device)
        steps = descend(smooth, max_loss_db)
        bar.update(MAX_CONFIRMATIONS / 2)
        trials = confirm(steps, smooth, lambda designs: evaluator.evaluate(designs, progress=bar.update), max_loss_db)
        result = TunedDesign(folder.path, cheapest_within(trials, max_loss_db), trials)
        # The analytic front is only the picture's backdrop: it is computed after the answer.
        system.scenario = scenario.replace(evaluator="analytic")
        backdrop = system.evaluator(system.reference(users)).evaluate(design_space(scenario))
        _write(result, steps, backdrop, f"{scenario.summary}, U = {users}", max_loss_db)
        folder.finish()
    warn_if_imprecise(trials, scenario)
    return result


def _write(result: TunedDesign, steps: list[Step], backdrop: list[Result], title: str, max_loss_db: float) -> None:
    records = [
        {"step": number, **step.design._asdict(), "power_w": step.power_w, "smooth_loss_db": step.loss_db}
        | {f"dloss_d{name}": slope for name, slope in zip(Design._fields, step.gradient, strict=True)}
        for number, step in enumerate(steps)
    ]
    write_csv(result.path / "path.csv", list(records[0]), records)
    write_results(result.path / "trials.csv", result.trials)
    summary = {
        "max_loss_db": max_loss_db,
        "best": result.best and asdict(result.best),
        "gradient_alone": asdict(result.trials[0]),
        "bit_true_designs": len(result.trials),
    }
    write_atomically(result.path / "result.json", to_json(summary))
    figure = path_figure(
        title, backdrop, [(step.loss_db, step.power_w) for step in steps], result.trials, result.best, max_loss_db
    )
    save_figure(figure, result.path / "path")
    with replace_events(result.path) as events:
        events.figures({"fronts/path of the descent": figure})
        names = (*Design._fields, "power_w", "smooth_loss_db")
        curves = {
            f"descent/{name}": [(record["step"], record[name]) for record in records if math.isfinite(record[name])]
            for name in names
        }
        events.curves(result.trials[0].users, curves)


def train_receiver(scenario: Scenario, steps: int, compute: Compute | None = None, progress: bool = True) -> TuningFile:
    """Learn the tuned receiver's numbers for each of the scenario's loads."""
    if steps < 1:
        raise InputError(f"--steps must be at least 1, not {steps}.")
    with System(scenario.replace(receiver="paper"), compute) as system:
        loads = system.scenario.users
        with progress_bar(scenario.name, steps * len(loads), progress) as bar:
            tunings = {
                users: train(system.reference(users, stream=Stream.TRAIN), system.device, steps, bar.update)
                for users in loads[::-1]
            }
    return TuningFile(format_version=1, modulation=scenario.modulation, users=tunings)
