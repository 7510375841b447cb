"""Optuna's samplers by hypervolume against bit-true evaluations, and where a search beats the grid."""

import time
from collections import defaultdict

import numpy as np

from benchmarks.common import Options, search, show
from dse import load_scenario
from dse.receivers.design import design_space
from dse.search.validation import hypervolume_ratios, validate
from dse.statistics.experiment import Experiment

_MARKS = (20, 40, 60, 120)
_GP_TRIALS = 40  # its own fitting takes far longer than the whole grid


def _compare() -> None:
    ratios = defaultdict(list)
    seconds = defaultdict(list)
    passed = defaultdict(list)
    for seed in range(5):
        scenario = load_scenario("nlos_qpsk", users=64, seed=seed)
        with Experiment(scenario) as experiment:
            evaluator = experiment.evaluator(64)
            grid = evaluator.evaluate(design_space(scenario))
            for sampler in ("guided", "tpe", "nsga2", "gp", "random"):
                began = time.perf_counter()
                trials = search(evaluator, grid, sampler=sampler, trials=_GP_TRIALS if sampler == "gp" else 120)
                seconds[sampler].append(time.perf_counter() - began)
                ratios[sampler].append(hypervolume_ratios(trials, grid))
                passed[sampler].append(not validate(trials, grid).fell_short)

    def cell(runs: list[list[float]], mark: int) -> str:
        values = [history[mark - 1] for history in runs if len(history) >= mark]
        return f"{np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}" if values else "not run"

    print("Hypervolume as a share of the grid's: mean ± standard deviation over 5 seeds")
    show(
        ["sampler", *map(str, _MARKS), "within 2%", "own time/s"],
        [
            [name, *(cell(runs, mark) for mark in _MARKS), f"{sum(passed[name])} of 5", f"{np.mean(seconds[name]):.1f}"]
            for name, runs in ratios.items()
        ],
    )


def _wall_times() -> None:
    table = []
    for antennas in ("232..256", "16..256"):
        scenario = load_scenario("nlos_qpsk", users=16, space={"antennas": antennas})
        with Experiment(scenario) as experiment:
            began = time.perf_counter()
            evaluator = experiment.evaluator(16)
            trials = search(evaluator)
            between = time.perf_counter()
            grid = experiment.evaluator(16).evaluate(design_space(scenario))
            times = between - began, time.perf_counter() - between
        check = validate(trials, grid)
        table.append(
            [
                antennas,
                len(grid),
                *(f"{s:.1f}" for s in times),
                f"{check.hypervolume_ratio:.4f}",
                f"{check.worst_extra_power_with_slack:.1%}",
            ]
        )
    show(["B′", "designs", "search/s", "grid/s", "hypervolume", "extra power"], table)


def run(options: Options) -> None:
    _compare()
    _wall_times()
