"""The search of a large space against its whole grid, and against NSGA-II and TPE with as much CPU time."""

import math
import time
from contextlib import suppress
from dataclasses import replace

from optuna.storages import InMemoryStorage

from benchmarks.common import Options, show
from dse import Receiver, Result, load_scenario
from dse.nn import Beamspace, Eigenbeams
from dse.search.optuna_search import Search
from dse.search.problem import Problem
from dse.search.storage import optuna_session
from dse.search.validation import validate
from dse.statistics.experiment import Experiment

_SEEDS = (106, 107, 108, 109, 110)  # no constant was chosen on these
_USERS = 2
_RIVALS = ("nsga2", "tpe")
# A quarter of the array and of the slice, so that the whole grid takes minutes.
SCENARIO = load_scenario(
    "fr2_nlos",
    receiver="delay",
    antennas=16,
    users=_USERS,
    precision_db=0.2,
    channel={"array_rows": 4},
    ofdm={"fft_size": 64, "subcarriers": 48},
    space={"q": "2..5", "k": "2..7", "antennas": [12, 16], "fft_bits": "4..7", "group": [4, 8], "fft_word": "5..8"},
)
RECEIVER = Receiver(
    "eight knobs",
    knobs={"combiner": ["eigenbeams", "beamspace"], "ports": [3, 4, 6, 8]},
    digital=lambda combiner, ports: Eigenbeams(ports, bits=3) if combiner == "eigenbeams" else Beamspace(ports),
)


class _OutOfTimeError(Exception):
    pass


def _search(experiment: Experiment, sampler: str, most_s: float = math.inf) -> tuple[list[Result], float]:
    """Return the trials and their CPU time, from nothing. With a limit, it ends with the first batch beyond that."""
    began = time.process_time()
    trials: list[Result] = []

    def report(rows: list[Result], share: float) -> None:
        trials[:] = rows
        if time.process_time() - began > most_s:
            raise _OutOfTimeError

    problem = Problem.of(experiment.evaluator(_USERS), prune=True)
    count = experiment.scenario.trials if most_s == math.inf else 10_000
    problem = replace(problem, scenario=problem.scenario.replace(sampler=sampler, trials=count))
    with optuna_session(None), suppress(_OutOfTimeError):
        Search(problem, InMemoryStorage(), "benchmark").run(report=report)
    return trials, time.process_time() - began


def rows_of(seed: int) -> list[list[object]]:
    with Experiment(SCENARIO.replace(seed=seed), RECEIVER) as experiment:
        began = time.process_time()
        grid = experiment.evaluator(_USERS).evaluate(experiment.designs())
        grid_s = time.process_time() - began
        searches = {"guided": _search(experiment, "guided")}
        _, guided_s = searches["guided"]
        searches |= {sampler: _search(experiment, sampler, guided_s) for sampler in _RIVALS}

    rows: list[list[object]] = [[seed, "grid", len(grid), f"{grid_s:.0f}", "", "", ""]]
    for sampler, (trials, seconds) in searches.items():
        check = validate(trials, grid)
        extra = (check.mean_extra_power, check.worst_extra_power_with_slack)
        shares = [f"{share:.1%}" for share in (seconds / grid_s, *extra)]
        rows.append([seed, sampler, len(trials), f"{seconds:.0f}", *shares])
    return rows


def run(options: Options) -> None:
    header = ["seed", "by", "designs", "CPU s", "of the grid's", "mean extra power", "worst, with 0.02 dB of slack"]
    show(header, [row for seed in _SEEDS for row in rows_of(seed)])
