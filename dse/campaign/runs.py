"""A run's results, in memory and in its folder's tables."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from dse.campaign.manifest import Manifest
from dse.compat import format_1
from dse.errors import InputError
from dse.receivers.power import PowerOf, with_power
from dse.receivers.results import CurvePoint, Result, bit_rate_bps
from dse.report.files import read_curves, read_results, to_json, write_atomically, write_csv, write_results
from dse.report.wording import listed
from dse.scenario import Scenario, load_scenario
from dse.scenario.loading import PAPER_SCENARIOS
from dse.scenario.stored_run import MANIFEST
from dse.scenario.toml_files import shipped_name
from dse.search.pareto import pareto_front
from dse.search.validation import Validation


@dataclass(frozen=True)
class Run:
    """A study or a grid. Get one from `run_study`, `run_grid` or `load_run`.

    Attributes:
        curves: The BER, or the rate, against the SNR for the ideal receiver and a few designs of each load.
        receiver: Its name.
        environment: The name of a user's, if the run has one.
    """

    path: Path
    scenario: Scenario
    trials: list[Result] = field(default_factory=list, repr=False)
    grid: list[Result] = field(default_factory=list, repr=False)
    validation: list[Validation] = field(default_factory=list, repr=False)
    curves: list[CurvePoint] = field(default_factory=list, repr=False)
    receiver: str = ""
    environment: str = ""

    def __post_init__(self) -> None:
        if self.receiver or self.trials or self.grid:
            return
        # It was made by hand from a path, so it stands for what is there.
        stored = load_run(self.path)
        for attribute in fields(stored):
            if attribute.name not in ("path", "scenario"):
                object.__setattr__(self, attribute.name, getattr(stored, attribute.name))

    @property
    def front(self) -> list[Result]:
        """The search's front, or the grid's where there was no search."""
        searched_loads = {row.users for row in self.trials}
        unsearched = [row for row in self.grid if row.users not in searched_loads]
        return pareto_front(_by_load(self.trials + unsearched))

    @property
    def rows(self) -> list[Result]:
        """All that is known of each load: the grid, and those of the search's trials that it does not have."""
        return _by_load(self.grid + not_in_grid(self.trials, self.grid))

    @property
    def missing_loads(self) -> tuple[int, ...]:
        """The loads that an unfinished run has no results for yet."""
        present = {row.users for row in self.grid + self.trials}
        return tuple(users for users in self.scenario.users if users not in present)


def not_in_grid(trials: Sequence[Result], grid: Sequence[Result]) -> list[Result]:
    """Return the trials whose design the grid lacks at their load."""
    if not trials:
        return []
    in_grid = {(row.users, row.design) for row in grid}
    return [row for row in trials if (row.users, row.design) not in in_grid]


def _by_load(rows: list[Result]) -> list[Result]:
    return sorted(rows, key=lambda row: row.users)


def with_bit_rates(rows: list[Result], scenario: Scenario) -> list[Result]:
    """The bit rates follow from the settings, so runs that were stored without an energy have one too."""
    return [replace(row, bit_rate_bps=bit_rate_bps(scenario, row.users)) for row in rows]


def repriced(rows: Sequence[Result], power_of: PowerOf) -> list[Result]:
    """Return the rows with their losses, and the power that `power_of` gives."""
    return [with_power(row, power_of(row.design, row.users)) for row in rows]


def load_run(path: str | Path, *, scenario: str | None = None) -> Run:
    """Open a run of any format version, finished or not. It changes nothing, simulates nothing and runs no code.

    Args:
        scenario: Which of the four, for a folder of `dse paper`.
    """
    folder = Path(path).expanduser()
    manifest = Manifest.read(folder)
    if manifest.command == "paper":
        return _paper_run(folder, manifest, scenario)

    name = manifest.scenario.name
    if scenario is not None and scenario != name and shipped_name(scenario, "studies") != name:
        raise InputError(f"{folder} is a run of {name}, not of {scenario}.")
    run = stored_run(folder, manifest)
    if manifest.complete and run.missing_loads:
        raise InputError(
            f"{folder} has lost its tables for U = {run.missing_loads[0]}. Run its command again to restore them."
        )
    return run


def stored_run(folder: Path, manifest: Manifest) -> Run:
    """Return what the folder's tables hold. A table that is not there is empty."""
    return Run(
        path=folder,
        scenario=manifest.scenario,
        trials=_read_rows(folder / "trials.csv", manifest),
        grid=_read_rows(folder / "grid.csv", manifest),
        validation=_read_validation(folder / "validation.json"),
        curves=_read_curves(folder, manifest),
        receiver=manifest.receiver.name,
        environment=manifest.environment,
    )


def _paper_run(folder: Path, manifest: Manifest, scenario: str | None) -> Run:
    """Return one of the four scenarios of `dse paper`. Until that has finished, its rows are those of its grid."""
    name = shipped_name(scenario or "", "studies")
    if name is None or name not in PAPER_SCENARIOS:
        raise InputError(f"{folder} holds four scenarios. Choose one with --scenario: {listed(PAPER_SCENARIOS)}.")
    shipped = load_scenario(name)
    first = manifest.scenario
    channel = {} if first.channel.file else {"model": shipped.channel.model}
    settings = first.replace(name=name, modulation=shipped.modulation, channel=channel)

    rows = []
    curves = []
    inner = folder / name
    if (inner / MANIFEST).exists():
        grid_run = stored_run(inner, Manifest.read(inner))
        rows = grid_run.grid
        curves = grid_run.curves
    if manifest.complete:
        rows = read_results(folder / "designs.csv", name)
    return Run(folder, settings, grid=with_bit_rates(rows, settings), curves=curves, receiver=manifest.receiver.name)


def _read_rows(path: Path, manifest: Manifest) -> list[Result]:
    if not path.exists():
        return []
    return with_bit_rates(read_results(path, knobs=manifest.receiver.knobs), manifest.scenario)


def _read_curves(folder: Path, manifest: Manifest) -> list[CurvePoint]:
    if (folder / "curves.csv").exists():
        return read_curves(folder / "curves.csv")
    if manifest.samples_version == 1:
        return format_1.read_curves(folder / "counts.sqlite", manifest.scenario)
    return []


def _read_validation(path: Path) -> list[Validation]:
    try:
        records = json.loads(path.read_bytes())["loads"]
        return [Validation(**_with_infinities(record)) for record in records]
    except FileNotFoundError:
        return []
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not as dse wrote it. Run its command again to restore it.") from None


def _with_infinities(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has null for an unbounded value."""
    return {name: math.inf if value is None else value for name, value in record.items()}


def write_tables(run: Run) -> None:
    """Write each of the run's tables that has rows."""
    if run.trials:
        write_results(run.path / "trials.csv", run.trials)
    if run.grid:
        write_results(run.path / "grid.csv", run.grid)
    if run.rows:
        write_results(run.path / "front.csv", run.front, like=run.rows[0])
    if run.curves:
        records = [vars(point) for point in run.curves]
        write_csv(run.path / "curves.csv", list(records[0]), records)
    if run.validation:
        summary = {
            "fell_short": any(validation.fell_short for validation in run.validation),
            "evaluator": run.scenario.evaluator,
            "loads": [asdict(validation) for validation in run.validation],
        }
        write_atomically(run.path / "validation.json", to_json(summary))
