"""What each flaw of a real link does to the cheapest design at U = 16."""

from typing import Any

from benchmarks.common import Options, show
from dse import Result, load_scenario
from dse.search.cheapest import measure_towards_cheapest
from dse.search.pareto import cheapest_within
from dse.statistics.experiment import Experiment

_USERS = 16
_BUDGET_DB = 0.5
_SPACE = {"q": "1..12", "k": "1..8", "antennas": "232..256:4"}
_LINKS: dict[str, dict[str, Any]] = {
    "clean": {},
    **{f"interferer, {db} dB": {"impairments": {"interferers": 1, "interferer_db": db}} for db in (10, 20, 30)},
    **{f"gain error, {db:+} dB": {"impairments": {"gain_error_db": db}} for db in (6, -6)},
    "one lost bit": {"impairments": {"lost_bits": 1}},
    "rate 0.8, in the mean": {"target_rate": 0.8},
    "rate 0.8, for 95% of the UEs": {"target_rate": 0.8, "coverage": 0.95},
}


def _cheapest(settings: dict[str, Any]) -> Result:
    scenario = load_scenario("nlos_16qam", users=_USERS, space=_SPACE, unreachable_db=2 * _BUDGET_DB, **settings)
    with Experiment(scenario) as experiment, experiment.evaluator(_USERS) as evaluator:
        rows = measure_towards_cheapest(
            evaluator.evaluate,
            experiment.designs(),
            lambda design: experiment.assembly.power(design, _USERS).total_w,
            _BUDGET_DB,
        )
    row = cheapest_within(rows, _BUDGET_DB)
    assert row
    return row


def run(options: Options) -> None:
    table = []
    for name, settings in _LINKS.items():
        row = _cheapest(settings)
        ideal = f"{row.ideal_snr_db:.2f} ± {row.snr_ci_db - row.loss_ci_db:.2f}"
        table.append([name, row.design, f"{row.power_w:.1f}", f"{row.loss_db:.2f} ± {row.loss_ci_db:.2f}", ideal])
    show([f"link, within {_BUDGET_DB} dB", "design", "W", "loss", "ideal SNR"], table)
