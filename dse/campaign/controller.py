"""The resolution-adaptive base station's controller: from a load and a loss budget to a design."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dse.campaign.manifest import Manifest
from dse.errors import InputError
from dse.measurement.results import Result, power_model, price
from dse.receivers.design import Design, as_design
from dse.report.files import read_results, to_json, write_atomically, write_csv
from dse.scenario import Scenario, builtin_scenarios
from dse.scenario.toml_files import shipped_name
from dse.search.baseline import cheapest_fixed_design, straddles
from dse.search.pareto import at_load, cheapest_within

BUDGETS_DB = (0.1, 0.5, 1.0, 1.5)


class NoDesignError(InputError):
    """No design of the run meets the budget at that load."""


@dataclass(frozen=True)
class Choice:
    """The controller's answer. Power is for `users`; the loss was measured at `simulated_users`.

    `note` is empty, or says what the answer should be taken with.
    """

    users: int
    max_loss_db: float
    q: float
    k: float
    antennas: int
    power_w: float
    loss_db: float
    loss_ci_db: float
    simulated_users: int
    note: str

    @property
    def design(self) -> Design:
        return Design(self.q, self.k, self.antennas)


@dataclass(frozen=True)
class Saving:
    """Mean power over a traffic mix, with the controller and with one fixed design."""

    adaptive_power_w: float
    baseline_power_w: float
    baseline: Design

    @property
    def saved_w(self) -> float:
        return self.baseline_power_w - self.adaptive_power_w

    @property
    def factor(self) -> float:
        return self.baseline_power_w / self.adaptive_power_w


class Controller:
    """A look-up table from a finished run. It simulates nothing.

    Args:
        run: The folder of a study, a grid or `dse paper`. A study's grid is used if it has one.
        scenario: Which of the four, for a folder of `dse paper`.
        power: Changes to the run's power model, such as `{"rf_chain_w": 0.02}` or `{"model": "mine.toml"}`.
    """

    def __init__(self, run: str | Path, *, scenario: str | None = None, power: Mapping[str, Any] | None = None) -> None:
        folder = Path(run).expanduser()
        manifest = Manifest.read(folder)
        self._baseline: Design | None = None
        if manifest.command == "paper":
            name = shipped_name(scenario or "", "studies")
            if name is None:
                raise InputError(
                    f"{folder} holds four scenarios. Choose one with --scenario: {', '.join(builtin_scenarios())}."
                )
            table = folder / "designs.csv"
            self._baseline = Design(*manifest.baseline) if manifest.baseline else None
        else:
            name, own = None, manifest.scenario.name
            if scenario not in (None, own) and shipped_name(scenario or "", "studies") != own:
                raise InputError(f"{folder} is a run of {own}, not of {scenario}.")
            table = folder / "grid.csv" if (folder / "grid.csv").exists() else folder / "trials.csv"
        if not manifest.complete or not table.exists():
            raise InputError(f"{folder} is not finished. Run its command again to finish it.")
        self._settings: Scenario = manifest.scenario.replace(power=dict(power or {}))
        self._power = power_model(self._settings.power)
        self._rows = [self._priced(row) for row in read_results(table, name)]

    @property
    def loads(self) -> tuple[int, ...]:
        """The loads that were simulated."""
        return self._settings.users

    @property
    def pilots(self) -> str:
        return self._settings.pilots

    def pick(self, users: int, max_loss_db: float) -> Choice:
        """Return the cheapest design within the budget, or raise `NoDesignError`.

        A load that was not simulated gets the design of the next higher one.
        """
        if not math.isfinite(max_loss_db):
            raise InputError(f"the loss budget must be a finite number of dB, not {max_loss_db}.")
        if not 1 <= users <= self.loads[-1] or users % 1:
            raise InputError(
                f"the load must be a whole number from 1 to {self.loads[-1]}, the run's highest, not {users}."
            )
        simulated = next(load for load in self.loads if load >= users)
        rows = at_load(self._rows, simulated)
        row = cheapest_within(rows, max_loss_db)
        if row is None:
            least = min(other.loss_db for other in rows)
            hint = f"the least loss is {least:.3f} dB" if math.isfinite(least) else "none reaches the target BER"
            raise NoDesignError(f"no design meets {max_loss_db:g} dB at U = {simulated}: {hint}.")
        notes = [f"U = {users} was not simulated, so this is the design for the next higher load, U = {simulated}."] * (
            simulated != users
        )
        if row.status == "estimate":
            notes.append("The loss is an analytic estimate.")
        elif straddles(row, max_loss_db):
            notes.append("The loss's interval straddles the budget.")
        watts = price(self._power, row.design, users)[0]
        return Choice(users, max_loss_db, *row.design, watts, row.loss_db, row.loss_ci_db, simulated, " ".join(notes))

    def table(self, budgets_db: Sequence[float] = BUDGETS_DB) -> list[dict[str, Any]]:
        """Return a record for each simulated load and budget. Where no design fits, its values are None."""
        records = []
        for users in self.loads:
            for budget in budgets_db:
                try:
                    records.append(dataclasses.asdict(self.pick(users, budget)))
                except NoDesignError as error:
                    empty = dict.fromkeys(field.name for field in dataclasses.fields(Choice))
                    records.append(empty | {"users": users, "max_loss_db": budget, "note": str(error)})
        return records

    def export(self, path: str | Path, budgets_db: Sequence[float] = BUDGETS_DB) -> None:
        """Write `table` as CSV or JSON, by the file's suffix."""
        path, records = Path(path), self.table(budgets_db)
        if path.suffix.lower() == ".json":
            write_atomically(path, to_json(records))
        elif path.suffix.lower() == ".csv":
            write_csv(path, [field.name for field in dataclasses.fields(Choice)], records)
        else:
            raise InputError(f"cannot tell the format of {path}: its name must end in .csv or .json.")

    def mean_saving(
        self, traffic: Mapping[int, float], max_loss_db: float, baseline: str | Sequence[float] | None = None
    ) -> Saving:
        """Return the mean power for a share of time at each load. Shares are scaled to sum to one.

        The default baseline is the one that `dse paper` derived. For other runs it is the cheapest fixed
        design on all antennas that meets the budget at every simulated load.
        """
        total = sum(traffic.values())
        if not 0 < total < math.inf or min(traffic.values()) < 0:
            raise InputError("a traffic mix needs shares that are finite, not negative, and not all zero.")
        shares = {users: share / total for users, share in traffic.items() if share}
        adaptive = sum(share * self.pick(users, max_loss_db).power_w for users, share in shares.items())
        fixed = (
            as_design(baseline, self._settings.antennas)
            if baseline
            else self._baseline or cheapest_fixed_design(self._rows, max_loss_db)
        )
        if fixed is None:
            raise NoDesignError(f"no fixed design of this run meets {max_loss_db:g} dB at every load. Name a baseline.")
        return Saving(
            adaptive, sum(share * price(self._power, fixed, users)[0] for users, share in shares.items()), fixed
        )

    def _priced(self, row: Result) -> Result:
        total, adc, equalizer = price(self._power, row.design, row.users)
        return dataclasses.replace(row, power_w=total, adc_power_w=adc, eq_power_w=equalizer)
