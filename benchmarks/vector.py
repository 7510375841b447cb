"""A vector of 16 widths: the descent against Optuna's samplers with ten times its CPU time. Draws vector.png."""

import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import optuna
from optuna.samplers import BaseSampler, GPSampler, NSGAIISampler, TPESampler

from benchmarks.common import Options, show
from dse import Design, Result
from dse.receivers.design import design_axes
from dse.report.figures import write_figure
from dse.report.style import COLOURS, power_axes
from dse.search.confirmation import best_within, confirm
from dse.search.gradient import Budget, descend
from dse.search.parameters import Parameters
from dse.search.storage import optuna_session
from dse.search.training_loss import TrainingLoss
from dse.statistics.experiment import Experiment
from examples.ranked_widths import receiver, scenario

_USERS = 16
_BUDGET = Budget(0.5)
_BATCH = 5
_SCREENING_DB = 0.15  # the precision of Optuna's trials. Only one that would be the best so far gets the scenario's.
_Curve = list[tuple[float, float]]  # CPU seconds, and the least power within the budget


def _descent() -> tuple[_Curve, Result | None, int]:
    began = time.process_time()
    curve = _Curve()
    with Experiment(scenario, receiver) as experiment:
        evaluator = experiment.evaluator(_USERS)

        class Watched(TrainingLoss):
            def losses_db(self, designs: Sequence[Design]) -> list[float]:
                losses = super().losses_db(designs)
                if within := [d for d, loss_db in zip(designs, losses, strict=True) if loss_db <= _BUDGET.loss_db]:
                    curve.append((time.process_time() - began, min(map(self.power_w, within))))
                return losses

        loss = Watched(experiment, _USERS, evaluator.ideal.snr_db)
        descent = descend(loss, _BUDGET)
        best = best_within(confirm(descent, _BUDGET, evaluator.evaluate, loss.power_w, scenario.precision_db), _BUDGET)
    return [*curve, (time.process_time() - began, best.power_w if best else math.nan)], best, len(descent.steps)


def _search(sampler: BaseSampler, seconds: float) -> tuple[_Curve, Result | None, int]:
    """Minimize the power with the loss as a constraint, which is easier than finding the whole front."""
    began = time.process_time()
    curve = _Curve()
    best = None
    parameters = Parameters(design_axes(scenario, receiver.knobs), _USERS, scenario.antennas)
    study = optuna.create_study(sampler=sampler)
    with Experiment(scenario, receiver) as experiment:
        rough = experiment.changed(precision_db=_SCREENING_DB).evaluator(_USERS)
        exact = experiment.evaluator(_USERS)
        while time.process_time() - began < seconds:
            trials = [study.ask(parameters.distributions) for _ in range(_BATCH)]
            for trial, row in zip(trials, rough.evaluate([parameters.design(t.params) for t in trials]), strict=True):
                if row.loss_db <= _BUDGET.loss_db and (best is None or row.power_w < best.power_w):
                    (row,) = exact.evaluate([row.design])
                    best = row if row.loss_db <= _BUDGET.loss_db else best
                trial.set_constraint("loss", min(row.loss_db, scenario.unreachable_db) - _BUDGET.loss_db)
                study.tell(trial, math.log(row.power_w))
            curve += [(time.process_time() - began, best.power_w)] if best else []
    return curve, best, len(study.trials)


def run(options: Options) -> None:
    results = {"descent": _descent()}
    seconds = 10 * results["descent"][0][-1][0]
    with optuna_session(None), warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        samplers = {
            "TPE": TPESampler(seed=0, multivariate=True, constant_liar=True),
            "GP": GPSampler(seed=0, deterministic_objective=True),
            "NSGA-II": NSGAIISampler(seed=0, population_size=20),
        }
        results |= {name: _search(sampler, seconds) for name, sampler in samplers.items()}
    figure, axes = power_axes(
        (7, 4.4), f"Least power within {_BUDGET}, with one k for each of 16 ranks", "CPU time (s)", 10
    )
    table = []
    for (name, (curve, best, count)), colour in zip(results.items(), COLOURS, strict=False):
        if best:
            axes.plot(
                *zip(*curve, strict=True), color=colour, drawstyle="steps-post", marker="o", markevery=[-1], label=name
            )
            table.append(
                [name, f"{curve[-1][0]:.0f}", count, f"{best.power_w:.3f}", f"{best.loss_db:.3f}", best.design]
            )
    axes.set_xscale("log")
    axes.legend()
    write_figure(figure, Path("vector.png"))
    show(["method", "CPU time/s", "steps or trials", "power/W", "loss/dB", "design"], table)
