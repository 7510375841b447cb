"""The two questions that the paper leaves open: quantized pilots, and RF power."""

from benchmarks.common import Options, show
from dse import Controller, evaluate_designs, load_scenario, run_grid
from dse.nn import PowerModel
from dse.receivers.design import design_space
from dse.report.tables import format_loss
from dse.search.pareto import cheapest_within

_CASES = [
    ("los_16qam", 16, 0.1),
    ("los_16qam", 1, 0.1),
    ("los_qpsk", 64, 0.1),
    ("los_qpsk", 16, 0.5),
    ("los_qpsk", 1, 0.5),
]
_BASELINE = (7, 6, 256)


def run(options: Options) -> None:
    table = []
    for name, users, budget in _CASES:
        cells = []
        for pilots in ("ideal", "quantized"):
            scenario = load_scenario(
                name, users=users, pilots=pilots, unreachable_db=1, precision_db=0.02, space={"antennas": 256}
            )
            row = cheapest_within(evaluate_designs(scenario, design_space(scenario)), budget)
            assert row, f"no design meets {budget} dB"
            cells.append(f"{row.design}, {format_loss(row)} dB: {PowerModel()(*_BASELINE, users) / row.power_w:.1f}×")
        table.append([name, users, budget, *cells])
    show(["scenario", "U", "budget", "ideal pilots", "quantized pilots"], table)
    (worst,) = evaluate_designs(
        load_scenario("los_16qam", users=64, pilots="quantized", precision_db=0.01), [_BASELINE]
    )
    print(f"The baseline's worst case with quantized pilots: {worst.loss_db:.3f} ± {worst.loss_ci_db:.3f} dB\n")

    wide = load_scenario("nlos_qpsk", users=16, unreachable_db=4, space={"antennas": "96..256:8"})
    folder, table = run_grid(wide, out=options.grids / "wide", progress=False).path, []
    for watts in (0, 0.01, 0.03, 0.1, 0.3):
        choices = [Controller(folder, power={"rf_chain_w": watts}).pick(16, budget) for budget in (0.5, 1.5, 3)]
        table.append([f"{1000 * watts:g} mW", *(f"{choice.design}, {choice.power_w:.1f} W" for choice in choices)])
    show(["RF for each chain (illustrative)", "0.5 dB", "1.5 dB", "3 dB"], table)
