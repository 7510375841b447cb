"""The resolution-adaptive base station's controller: from a load and a loss budget to a design."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from operator import le
from pathlib import Path
from typing import Any

from dse.campaign.one_chip import check_one_chip, chip_notes
from dse.campaign.priced_run import PricedRun
from dse.errors import InputError
from dse.receivers.design import Design, as_design, condensed
from dse.receivers.domains import Domain, KnobValue, Range, Vector, mean_of
from dse.receivers.results import Result
from dse.report.files import to_json, write_atomically, write_csv
from dse.report.latex import write_latex
from dse.report.notes import choice_notes, least_loss_note, missing_loads_note
from dse.report.wording import listed, loss_name
from dse.search.cheapest import cheapest_fixed_design
from dse.search.pareto import cheapest_within

BUDGETS_DB = (0.1, 0.5, 1.0, 1.5)
_WIDTHS = {"q": "q", "k": "k", "antennas": "B′", "fft_bits": "fft_bits"}  # what a chip is built for, as printed
_log = logging.getLogger(__name__)


class NoDesignError(InputError):
    """No design of the run meets the budget at that load."""


@dataclass(frozen=True)
class Choice:
    """The controller's answer. Power is for `users`; the loss was measured at `simulated_users`.

    `note` is empty, or says what the answer should be taken with. `run` is the one that binds: the design loses
    most there, and that loss is given.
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
    knobs: dict[str, KnobValue] = field(default_factory=dict, hash=False)
    margin_db: float = 0.0
    run: str = field(default="", compare=False)

    @property
    def design(self) -> Design:
        return Design(self.q, self.k, self.antennas, **self.knobs)


def choice_record(choice: Choice) -> dict[str, Any]:
    """Return a choice by the columns of the look-up table."""
    *first, (_, knobs), (_, margin_db), run = vars(choice).items()
    return dict([*first, *knobs.items(), (_margin_column(knobs), margin_db), run])


def _margin_column(knobs: Iterable[str]) -> str:
    """A knob may have the usual name, and keeps it."""
    return "loss_" * ("margin_db" in knobs) + "margin_db"


@dataclass(frozen=True)
class Saving:
    """Mean power over a traffic mix, with the controller and with one fixed design.

    `note` is empty, or says where the fixed design is not known to meet the budget. `idle_power_w` is what both draw
    at a load of 0, if the mix has one.
    """

    adaptive_power_w: float
    baseline_power_w: float
    baseline: Design
    note: str = ""
    idle_power_w: float | None = None

    @property
    def saved_w(self) -> float:
        return self.baseline_power_w - self.adaptive_power_w

    @property
    def factor(self) -> float:
        return self.baseline_power_w / self.adaptive_power_w


class Controller:
    """A look-up table from finished loads. It simulates nothing, and runs no code of a run's receiver.

    Args:
        run: The folder of a study, a grid or `dse paper`. A study's grid is used if it has one.
        others: Further runs of the same array, receiver and power model. A design must then serve them all.
        scenario: Which of the four, for a folder of `dse paper`.
        power: Changes to the runs' power model, such as `{"rf_chain_w": 0.02}` or `{"model": "mine.toml"}`.
        margin_db: By so much a loss must stay below every budget.

    `loads` are those that were simulated, and `missing_loads` those that an unfinished run has not come to.
    """

    def __init__(
        self,
        run: str | Path,
        *others: str | Path,
        scenario: str | None = None,
        power: Mapping[str, Any] | None = None,
        margin_db: float = 0.0,
    ) -> None:
        if not 0 <= margin_db < math.inf:
            raise InputError(f"the margin must be a finite number of dB from 0 up, not {margin_db}.")
        self._runs = [PricedRun(path, scenario, power or {}) for path in (run, *others)]
        check_one_chip(self._runs)
        self._chip_notes = chip_notes(self._runs)
        for note in self._chip_notes:
            _log.warning("Warning: the runs may not be of one chip. %s", note)
        self._first = self._runs[0]
        self._margin_db = margin_db
        knobs = self._first.receiver.knobs.items()
        self._by_user = [name for name, domain in knobs if isinstance(domain, Range) and domain.size == "users"]
        self.pilots = " and ".join(sorted({run.scenario.pilots for run in self._runs}))
        self._highest = min(run.scenario.users[-1] for run in self._runs)
        loads = sorted({users for run in self._runs for users in run.scenario.users if users <= self._highest})
        self.missing_loads = tuple(u for u in loads if any(run.simulated(u) in run.missing_loads for run in self._runs))
        self.loads = tuple(users for users in loads if users not in self.missing_loads)

    def pick(self, users: int, max_loss_db: float) -> Choice:
        """Return the cheapest design within the budget less the margin in every run, or raise `NoDesignError`.

        A load that was not simulated gets the design of the next higher one.
        """
        if not math.isfinite(max_loss_db):
            raise InputError(f"the loss budget must be a finite number of dB, not {max_loss_db}.")
        if users == 0:
            raise InputError("a load of 0 is idle time, which needs no design. It has its place in a traffic mix.")
        if not 1 <= users <= self._highest or users % 1:
            whose = "the run's highest" if len(self._runs) == 1 else "the highest that all runs reach"
            raise InputError(f"the load must be a whole number from 1 to {self._highest}, {whose}, not {users}.")
        rows = self._worst_rows(users)
        row = cheapest_within(rows, max_loss_db - self._margin_db)
        if row is None:
            raise self._no_design(rows, users, max_loss_db)
        binding = self._binding(row.design, users)
        notes = self._load_notes(users) + choice_notes(row, max_loss_db, binding.scenario, self._margin_db)
        notes += self._run_notes(row, len(rows)) + self._chip_notes
        measured = (self._watts(row.design, users), row.loss_db, row.loss_ci_db, binding.simulated(users))
        return Choice(
            users, max_loss_db, row.q, row.k, row.antennas, *measured, " ".join(notes), row.knobs, self._margin_db,
            binding.name,
        )  # fmt: skip

    def table(self, budgets_db: Sequence[float] = BUDGETS_DB) -> list[dict[str, Any]]:
        """Return a record for each simulated load and budget. Where no design fits, its values are None.

        `built_q`, `built_k`, `built_antennas` and with OFDM `built_fft_bits` are the largest of any of these modes.
        """
        knobs = self._first.receiver.knobs
        records = []
        columns = [*(column.name for column in fields(Choice)[:-3]), *knobs, _margin_column(knobs), "run"]
        for users in self.loads:
            for budget in budgets_db:
                try:
                    record = choice_record(self.pick(users, budget))
                except NoDesignError as error:
                    record = {"users": users, "max_loss_db": budget, "note": str(error)}
                    record[_margin_column(knobs)] = self._margin_db
                records.append(dict.fromkeys(columns) | record)
        widths = {f"built_{name}": _largest(r[name] for r in records) for name in _WIDTHS if name in columns}
        return [record | widths for record in records]

    def export(self, path: str | Path, budgets_db: Sequence[float] = BUDGETS_DB) -> None:
        """Write `table` as CSV, JSON or LaTeX, by the file's suffix."""
        path = Path(path)
        records = self.table(budgets_db)
        if path.suffix.lower() == ".json":
            write_atomically(path, to_json(records))
        elif path.suffix.lower() == ".csv":
            write_csv(path, list(records[0] if records else ()), records)
        elif path.suffix.lower() == ".tex":
            header, rows, sentence = self.modes(budgets_db)
            write_latex(path, header, rows, " ".join([sentence, *self._chip_notes]))
        else:
            raise InputError(f"cannot tell the format of {path}: its name must end in .csv, .json or .tex.")

    def modes(self, budgets_db: Sequence[float] = BUDGETS_DB) -> tuple[list[str], list[list[object]], str]:
        """Return `table` for a reader: a header, rows, and a sentence on what the chip must be built for."""
        records = self.table(budgets_db)
        several = len(self._runs) > 1
        names = list(dict.fromkeys([*Design._fields, *self._first.receiver.knobs]))

        def cells(record: Mapping[str, Any]) -> list[object]:
            found: list[object] = ["none", "", "", ""]
            if record["q"] is not None:
                loss = f"{record['loss_db']:.3f} ± {record['loss_ci_db']:.3f}".replace("± inf", "(estimate)")
                found = [
                    Design(**{name: record[name] for name in names}),
                    f"{record['power_w']:.3f}",
                    loss,
                    record["run"],
                ]
            return [record["users"], f"{record['max_loss_db']:g} dB", *found[: 3 + several]]

        header = ["users", "within", "(q, k, B′)", "power/W", "loss/dB", *["binding run"] * several]
        built = records[0] if records else {}
        widths = listed(f"{word} = {value}" for name, word in _WIDTHS.items() if (value := built.get(f"built_{name}")))
        sentence = f"The chip must be built for {widths}." if widths else "No design meets the budget."
        if widths and "k" not in self._by_user and _has_fractions(self._first.receiver.knobs.get("k", ())):
            sentence += " That k is a mean over the UEs, so one UE may need more bits."
        sentence += " That leaves out the rows without a design." * bool(
            widths and any(r["q"] is None for r in records)
        )
        sentence += f" Each loss keeps a margin of {self._margin_db:g} dB." * bool(self._margin_db)
        return header, [*map(cells, records)], sentence

    def mean_saving(
        self,
        traffic: Mapping[int, float],
        max_loss_db: float,
        baseline: str | Sequence[float] | None = None,
        *,
        idle_w: float | None = None,
    ) -> Saving:
        """Return the mean power for a share of time at each load. Shares are scaled to sum to one.

        The default baseline is the one that `dse paper` derived. For other runs it is the cheapest fixed
        design on all antennas that meets the budget at every simulated load. A baseline that is not known to
        meet the budget gets a warning, which is also the result's `note`.

        A load of 0 is idle time. Both sides then draw `idle_w`, by default the power model's `overhead_w`.
        """
        total = sum(traffic.values())
        if not 0 < total < math.inf or min(traffic.values()) < 0 or total == traffic.get(0):
            raise InputError("a traffic mix needs shares that are finite and not negative, and some time with UEs.")
        if idle_w is not None and not (0 in traffic and 0 <= idle_w < math.inf):
            raise InputError(
                "the idle power is a finite number of watts from 0 up, for a traffic mix with a load of 0."
            )
        shares = {users: share / total for users, share in traffic.items() if share and users}
        choices = [self.pick(users, max_loss_db) for users in shares]
        fixed = self._baseline(baseline, max_loss_db)
        limit_db = max_loss_db - self._margin_db
        idle_w = self._first.scenario.power.overhead_w if idle_w is None and 0 in traffic else idle_w
        resting_w = traffic.get(0, 0) / total * (idle_w or 0)
        adaptive_w = resting_w + sum(shares[choice.users] * choice.power_w for choice in choices)
        fixed_w = resting_w + sum(share * self._fixed_watts(fixed, users) for users, share in shares.items())
        shortfalls = (self._shortfall(run, fixed, users, limit_db) for users in sorted(shares) for run in self._runs)
        if note := " ".join(dict.fromkeys(filter(None, shortfalls))):
            _log.warning("Warning: the saving may not compare like with like. %s", note)
        return Saving(adaptive_w, fixed_w, fixed, note, idle_w)

    def _worst_rows(self, users: int) -> list[Result]:
        """Return the designs that all runs have, each with its largest loss and its largest power."""
        first, *others = tables = [run.rows(users) for run in self._runs]
        if not others:
            return list(first.values())
        shared = (design for design in first if all(design in other for other in others))
        worst = (max((table[design] for table in tables), key=lambda row: row.loss_db) for design in shared)
        return [replace(row, users=users, power_w=self._watts(row.design, users)) for row in worst]

    def _binding(self, design: Design, users: int) -> PricedRun:
        return max(self._runs, key=lambda run: run.rows(users)[design].loss_db)

    def _watts(self, design: Design, users: int) -> float:
        return max(run.watts(design, users) for run in self._runs)

    def _fixed_watts(self, design: Design, users: int) -> float:
        return max(run.watts(self._filled(design, run, users), users) for run in self._runs)

    def _filled(self, fixed: Design, run: PricedRun, users: int) -> Design:
        """A fixed design serves every load, so it has one number where a load's design has one for each UE."""
        if not self._by_user:
            return fixed
        return as_design(fixed, run.scenario.antennas, run.receiver.knobs, run.simulated(users))

    def _within(self, run: PricedRun) -> str:
        return f" in {run.name}" * (len(self._runs) > 1)

    def _budget_text(self, budget_db: float) -> str:
        return f"{budget_db:g} dB" + f" with {self._margin_db:g} dB of margin" * bool(self._margin_db)

    def _no_design(self, rows: Sequence[Result], users: int, budget_db: float) -> NoDesignError:
        if not rows:
            return NoDesignError(f"the runs have no design in common at U = {users}. Give them grids of one space.")
        binding = self._binding(min(rows, key=lambda row: row.loss_db).design, users)
        return NoDesignError(
            f"no design meets {self._budget_text(budget_db)} at U = {binding.simulated(users)}: "
            f"{least_loss_note(rows)}{self._within(binding)}."
        )

    def _load_notes(self, users: int) -> list[str]:
        notes = [
            f"U = {users} was not simulated{self._within(run)}, so this is the design for the next higher load, "
            f"U = {run.simulated(users)}."
            for run in self._runs
            if run.simulated(users) != users
        ]
        parts = self._first.parts_of_simulated_load
        if notes and parts:
            notes.append(f"Its {' and '.join(parts)} power is that load's too.")
        if notes and self._by_user:
            notes.append(f"The elements of {listed(self._by_user)} are for that load's UEs.")
        return notes

    def _run_notes(self, row: Result, shared: int) -> list[str]:
        targets = sorted({loss_name(run.scenario) for run in self._runs})
        notes = [f"The budget applies to each run's own target ({'; '.join(targets)})."] * (len(targets) > 1)
        estimated = [run.name for run in self._runs if run.rows(row.users)[row.design].status == "estimate"]
        if estimated and row.status != "estimate":
            notes.append(f"Its loss in {listed(estimated)} is only an analytic estimate.")
        if shared < max(len(run.rows(row.users)) for run in self._runs):
            notes.append(f"Only {shared} designs are in all runs, so a cheaper one may be missed.")
        if len({run.watts(row.design, row.users) for run in self._runs}) > 1:
            notes.append("The runs differ in its power, and the highest counts.")
        return notes

    def _baseline(self, given: str | Sequence[float] | None, budget_db: float) -> Design:
        if given:
            named = as_design(given, self._first.scenario.antennas, self._first.receiver.knobs)
            return condensed(named, self._by_user)
        if self.missing_loads:
            raise InputError(
                f"the baseline depends on all loads, so name one. {missing_loads_note(self.missing_loads)}"
            )
        if self._first.baseline and len(self._runs) == 1 and not self._margin_db:
            return self._first.baseline
        rows = [self._condensed(row) for users in self.loads for row in self._worst_rows(users)]
        loads = Counter(row.design for row in rows)
        if not (rows := [row for row in rows if loads[row.design] == len(self.loads)]):
            raise NoDesignError("no design was simulated at every load. Name a baseline.")
        if fixed := cheapest_fixed_design(rows, budget_db - self._margin_db):
            return fixed
        raise NoDesignError(f"no fixed design meets {self._budget_text(budget_db)} at every load. Name a baseline.")

    def _condensed(self, row: Result) -> Result:
        design = condensed(row.design, self._by_user)
        return replace(row, k=design.k, knobs=design.knobs)

    def _shortfall(self, run: PricedRun, design: Design, users: int, limit_db: float) -> str | None:
        """Say why a baseline is not known to meet the limit, or return None."""
        rows = run.rows(users)
        subject = f"At U = {run.simulated(users)}{self._within(run)}, the baseline {design}"
        if row := rows.get(design := self._filled(design, run, users)):
            miss = f"loses {row.loss_db:.3f} dB" if math.isfinite(row.loss_db) else "never reaches the target"
            return f"{subject} {miss}." if row.loss_db > limit_db else None
        within = (row for row in rows.values() if row.loss_db <= limit_db and row.knobs == design.knobs)
        if any(all(map(le, map(mean_of, row.design), map(mean_of, design))) for row in within):
            return None  # more bits or antennas do no harm
        return f"{subject} was not simulated, and no coarser design meets the budget."


def _has_fractions(bits: Domain) -> bool:
    if isinstance(bits, Range):
        return not bits.step or _has_fractions(bits.values)
    return any(isinstance(value, float) and not value.is_integer() for value in bits)


def _largest(values: Iterable[Any]) -> float | None:
    return max((max(value) if isinstance(value, Vector) else value for value in values if value), default=None)
