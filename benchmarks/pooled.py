"""What a pool of equalizer bits saves, flat and with OFDM, the routing overhead that undoes it, and a grid's time."""

import time
from collections.abc import Sequence
from itertools import product

from scipy.optimize import brentq

from benchmarks.common import Options, show
from benchmarks.ofdm_settings import plain_slice
from benchmarks.picks import BUDGETS, PRUNED, SPREAD, Picks, flat_cases, savings, times
from dse import Scenario, load_scenario
from dse.statistics.experiment import Experiment

_RECEIVERS = ("paper", "pooled", "learned", "learned-pooled")
_PAIRS = (("paper", "pooled"), ("paper", "learned"), ("paper", "learned-pooled"), ("learned", "learned-pooled"))
_OVERHEADS = (0, 0.4)  # for which a pool's cheapest designs are sought: none, and about what undoes its gain
_MOST_OVERHEAD = 100


def _ofdm_cases(options: Options) -> list[Scenario]:
    """The files are named as the flat ones, with fr2 for umi."""
    files = options.channels and options.channels.replace("umi_{}", "fr2_{}")
    return [
        load_scenario(
            f"fr2_{name}",
            users=users,
            channel={"file": files.format(name)} if files else {},
            **plain_slice(space={"antennas": [64], "group": [group]}),
            **PRUNED,
        )
        for (name, group), users in product((("los", 6), ("nlos", 4)), (4, 8))
    ]


def _break_even(old: Sequence[Picks], new: Sequence[Picks]) -> str:
    def gain(overhead: float) -> float:
        return savings(old, new, overhead=overhead)[0] - 1

    return f"{brentq(gain, 0, _MOST_OVERHEAD):.0%}" if gain(0) > 0 > gain(_MOST_OVERHEAD) else "none"


def _compare(scenarios: Sequence[Scenario], coherence_samples: Sequence[int]) -> None:
    picks: dict[str, list[Picks]] = {name: [] for name in _RECEIVERS}
    for scenario in scenarios:
        for name, cases in picks.items():
            cases.append(Picks(scenario.replace(receiver=name), overheads=_OVERHEADS if "pooled" in name else (0,)))
        table = [
            [
                f"{budget} dB",
                *(f"{row.design} {rows[0].power_w / row.power_w:.2f}× ±{row.loss_ci_db:.2f} dB" for row in rows),
            ]
            for budget, *rows in zip(BUDGETS, *(cases[-1].rows() for cases in picks.values()), strict=True)
        ]
        show([f"{scenario.name}, U = {scenario.users[0]}", *_RECEIVERS], table)
    for old, new in _PAIRS:
        table = [
            [str(n or "not counted"), *times(savings(picks[old], picks[new], n))] for n in (None, *coherence_samples)
        ]
        show([f"{old} over {new}, by coherence samples", *SPREAD], table)
    table = [[f"{old} over {new}", _break_even(picks[old], picks[new])] for old, new in _PAIRS if "pooled" in new]
    show(["no gain in the mean", "at this much more equalizer power"], table)


def _grid_ms(scenario: Scenario) -> float:
    """Return the CPU time for each design, without the ideal receiver's, which a larger grid would spread thinner."""
    with Experiment(scenario) as experiment:
        evaluator = experiment.evaluator(scenario.users[0])
        designs = experiment.designs()
        evaluator.measure_ideal()
        began = time.process_time()
        evaluator.evaluate(designs)
        return 1000 * (time.process_time() - began) / len(designs)


def _grid_times() -> None:
    table = []
    _grid_ms(load_scenario("nlos_qpsk", users=2, antennas=16, receiver="pooled", precision_db=1))  # loads the kernels
    for name, users in (("nlos_qpsk", 4), ("nlos_qpsk", 16), ("los_16qam", 64)):
        scenario = load_scenario(name, users=users, space={"antennas": "232..256:6"})
        paper, pooled = (_grid_ms(scenario.replace(receiver=receiver)) for receiver in _RECEIVERS[:2])
        table.append([f"{name}, U = {users}", f"{paper:.1f}", f"{pooled:.1f}", *times([pooled / paper])])
    show(["CPU ms for each design of a grid", "paper", "pooled", "ratio"], table)


def run(options: Options) -> None:
    _grid_times()
    _compare(flat_cases(options), (100_000, 30_000, 10_000, 3_000))
    if options.channels and "umi_{}" not in options.channels:
        print("OFDM is left out: it needs --channels with umi_{}, beside files with fr2_{} in its place.")
    else:
        _compare(_ofdm_cases(options), (1_000_000, 100_000))
