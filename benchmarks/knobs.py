"""The guided search against the grid, on a receiver that no analytic estimate knows."""

import time

from benchmarks.common import Options, search, show
from dse.search.validation import validate
from dse.statistics.experiment import Experiment
from examples.mixed_resolution import receiver, scenario

_SEEDS = (1, 2, 3)  # the sampler's constants were chosen on seed 100


def run(options: Options) -> None:
    table = []
    for seed in _SEEDS:
        with Experiment(scenario.replace(seed=seed), receiver) as experiment:
            began = time.process_time()
            evaluator = experiment.evaluator(scenario.users[0])
            trials = search(evaluator)
            between = time.process_time()
            grid = experiment.evaluator(scenario.users[0]).evaluate(experiment.designs())  # from nothing, too
            times = between - began, time.process_time() - between
        check = validate(trials, grid)
        sizes = (f"{len(rows)} in {seconds:.0f} CPU s" for rows, seconds in zip((trials, grid), times, strict=True))
        table.append([seed, *sizes, f"{check.hypervolume_ratio:.4f}", f"{check.worst_extra_power_with_slack:.1%}"])
    show(["seed", "search", "grid", "hypervolume", "worst extra power, with 0.02 dB slack"], table)
