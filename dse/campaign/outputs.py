"""The figures and TensorBoard events of a study or a grid."""

import math
from collections import defaultdict

from dse.campaign.runs import Run
from dse.report.events import replace_events
from dse.report.figures import ber_figure, front_figure, save_figure
from dse.report.tables import closing_table, validation_table
from dse.search.pareto import at_load, pareto_front
from dse.search.validation import hypervolume_history, hypervolume_ratios


def write_outputs(run: Run) -> None:
    folder, scenario, trials, grid, validations = run.path, run.scenario, run.trials, run.grid, run.validation
    ber: dict[int, dict[str, tuple[list[float], list[float]]]] = defaultdict(dict)
    for point in run.curves:
        snrs, values = ber[point.users].setdefault(point.design, ([], []))
        snrs.append(point.snr_db)
        values.append(point.value)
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
                max_power_w = max(row.power_w for row in at_load(run.rows, users))
                curves["hypervolume/against evaluations"] = list(enumerate(hypervolume_history(own, max_power_w), 1))
                if grid:
                    curves["hypervolume/share of the grid's"] = list(
                        enumerate(hypervolume_ratios(own, at_load(grid, users)), 1)
                    )
            events.curves(users, curves)
