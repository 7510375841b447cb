"""The result files of a study or a grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from dse.measurement.results import Result, power_model, price
from dse.report.events import replace_events
from dse.report.figures import ber_figure, front_figure, save_figure
from dse.report.files import to_json, write_atomically, write_results
from dse.report.tables import closing_table, validation_table
from dse.scenario import Scenario
from dse.search.pareto import at_load, pareto_front
from dse.search.space import design_space
from dse.search.validation import Validation, hypervolume_history, hypervolume_ratios

BerCurves = dict[str, tuple[list[float], list[float]]]


def write_outputs(
    folder: Path,
    scenario: Scenario,
    trials: Sequence[Result],
    grid: Sequence[Result],
    validations: Sequence[Validation],
    ber: Mapping[int, BerCurves],
) -> None:
    for name, rows in (("trials", trials), ("grid", grid)):
        if rows:
            write_results(folder / f"{name}.csv", rows)
    write_results(folder / "front.csv", pareto_front(trials or grid))
    if validations:
        summary = {"fell_short": any(v.fell_short for v in validations), "evaluator": scenario.evaluator}
        write_atomically(folder / "validation.json", to_json(summary | {"loads": [asdict(v) for v in validations]}))
    title = scenario.summary
    figure = front_figure(title, grid or trials, trials if grid else ())
    save_figure(figure, folder / "front")

    label = " (analytic estimate)" if scenario.evaluator == "analytic" else ""
    with replace_events(folder) as events:
        events.figures({"fronts/all loads": figure})
        events.figures(
            {f"link BER/U{u:02}": ber_figure(f"{title}, U = {u}", c, scenario.target_ber) for u, c in ber.items() if c}
        )
        events.table("cheapest designs", closing_table(grid or trials, scenario.users))
        if validations:
            events.table("validation", validation_table(validations))
        events.designs(grid or trials)
        for users in scenario.users:
            curves = {
                f"fronts{label}/{name}: log10 of watts against loss in 0.001 dB": [
                    (1000 * row.loss_db, math.log10(row.power_w)) for row in pareto_front(at_load(rows, users))[::-1]
                ]
                for name, rows in (("grid", grid), ("search", trials))
            }
            if own := at_load(trials, users):
                max_power_w = price(power_model(scenario.power), design_space(scenario)[-1], users)[0]
                curves["hypervolume/against evaluations"] = list(enumerate(hypervolume_history(own, max_power_w), 1))
                if grid:
                    curves["hypervolume/share of the grid's"] = list(
                        enumerate(hypervolume_ratios(own, at_load(grid, users)), 1)
                    )
            events.curves(users, curves)
