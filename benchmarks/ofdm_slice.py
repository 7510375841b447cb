"""Does a slice stand for the whole carrier, and what memory does a whole carrier take?"""

from typing import NamedTuple

from benchmarks.common import Options, show
from benchmarks.release import TODAY, run_python
from dse import Scenario, evaluate_designs, load_scenario
from dse.statistics.experiment import Experiment

_WHOLE = {"fft_size": 4096, "subcarriers": 3168}
_OCCUPANCY = 3168 / 4096
_PRECISION_DB = 0.05  # the ideal SNR is measured to three times that
_SLICE_REALIZATIONS = 128  # with fewer, its SNR stops short of that


class _Case(NamedTuple):
    scenario: str
    users: int
    designs: list[str]
    whole_realizations: int | None = None  # at least, where the usual ones leave the SNR too rough


_CASES = [
    _Case("fr2_nlos", 1, ["3,3,64,fft_bits=3,group=6", "2,3,56,fft_bits=2,group=4"]),
    _Case("fr2_nlos", 8, ["4,5,64,fft_bits=5,group=4", "4,4,56,fft_bits=4,group=6"]),
    _Case("fr2_los", 4, ["4,4,64,fft_bits=4,group=12", "3,3,56,fft_bits=3,group=6"], whole_realizations=128),
]


class _Ways(NamedTuple):
    """Three ways to simulate one carrier."""

    alone: Scenario
    window: Scenario
    whole: Scenario


def run(options: Options) -> None:
    ideal_snrs()
    _losses()
    _memory()


def ideal_snrs() -> None:
    table = [[case.scenario, case.users, *map(_ideal_snr, _ways(case))] for case in _CASES]
    show(["scenario", "U", "ideal SNR: slice alone", "window", "whole"], table)


def _ways(case: _Case) -> _Ways:
    common = load_scenario(
        case.scenario,
        users=case.users,
        unreachable_db=6,
        precision_db=_PRECISION_DB,
        ofdm={"carrier_occupancy": None},
    )
    alone = common.replace(min_realizations=_SLICE_REALIZATIONS)
    window = alone.replace(ofdm={"carrier_occupancy": _OCCUPANCY})
    whole = common.replace(ofdm=_WHOLE, min_realizations=case.whole_realizations)
    return _Ways(alone, window, whole)


def _ideal_snr(scenario: Scenario) -> str:
    with Experiment(scenario) as experiment:
        snr_db, half_width_db = experiment.evaluator(scenario.users[0]).ideal.reported_snr
    return f"{snr_db:.2f} ± {half_width_db:.2f}"


def _losses() -> None:
    table = []
    for case in _CASES:
        ways = _ways(case)
        in_a_window = evaluate_designs(ways.window, case.designs)
        on_the_carrier = evaluate_designs(ways.whole, case.designs)
        for rows in zip(in_a_window, on_the_carrier, strict=True):
            losses = [f"{row.loss_db:.3f} ± {row.loss_ci_db:.3f}" for row in rows]
            table.append([case.scenario, case.users, rows[0].design, *losses])
    show(["scenario", "U", "design", "loss: window", "whole"], table)


def _memory() -> None:
    words = "-m dse evaluate --scenario fr2_nlos --antennas 256 --users 16 --design 5,5,256,fft_bits=5,group=4"
    settings = ["channel.array_rows=16", "space.group=4", "ofdm.fft=exact", "tracking=ideal"]
    settings += [f"ofdm.{key}={value}" for key, value in _WHOLE.items()]
    usage = run_python(TODAY, [*words.split(), *(f"--set={setting}" for setting in settings)])
    print(f"{usage.output}\nThe whole carrier, 256 × 16: {usage.cpu_s:.0f} s of CPU time, {usage.megabytes:.0f} MB")
