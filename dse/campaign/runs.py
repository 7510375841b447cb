"""A run's results, in memory and in its folder's tables."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from dse.campaign.manifest import MANIFEST, Manifest
from dse.compat import format_1
from dse.errors import InputError
from dse.receivers.results import CurvePoint, Result, bit_rate_bps
from dse.report.files import read_curves, read_results, to_json, write_atomically, write_csv, write_results
from dse.report.wording import listed
from dse.scenario import Scenario, load_scenario
from dse.scenario.loading import PAPER_SCENARIOS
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
        if not (self.receiver or self.trials or self.grid):  # made by hand from a path, so it stands for what is there
            for name, value in vars(load_run(self.path)).items():
                if name not in ("path", "scenario"):
                    object.__setattr__(self, name, value)

    @property
    def front(self) -> list[Result]:
        """The search's front, or the grid's where there was no search."""
        return pareto_front(_by_load(self.trials, self.grid))

    @property
    def rows(self) -> list[Result]:
        """All that is known of each load: the grid, and those of the search's trials that it does not have."""
        return sorted(self.grid + not_in_grid(self.trials, self.grid), key=lambda row: row.users)

    @property
    def missing_loads(self) -> tuple[int, ...]:
        """The loads that an unfinished run has no results for yet."""
        present = {row.users for row in self.grid + self.trials}
        return tuple(users for users in self.scenario.users if users not in present)


def not_in_grid(trials: Sequence[Result], grid: Sequence[Result]) -> list[Result]:
    in_grid = {(row.users, row.design) for row in grid} if trials else set()
    return [row for row in trials if (row.users, row.design) not in in_grid]


def _by_load(preferred: list[Result], others: list[Result]) -> list[Result]:
    loads = {row.users for row in preferred}
    return sorted(preferred + [row for row in others if row.users not in loads], key=lambda row: row.users)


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
    if scenario not in (None, name) and shipped_name(scenario or "", "studies") != name:
        raise InputError(f"{folder} is a run of {name}, not of {scenario}.")
    run = stored_run(folder, manifest)
    if manifest.complete and run.missing_loads:
        raise InputError(
            f"{folder} has lost its tables for U = {run.missing_loads[0]}. Run its command again to restore them."
        )
    return run


def stored_run(folder: Path, manifest: Manifest) -> Run:
    scenario = manifest.scenario
    curves = []
    trials, grid = (
        with_bit_rates(read_results(path, knobs=manifest.receiver.knobs), scenario) if path.exists() else []
        for path in (folder / "trials.csv", folder / "grid.csv")
    )
    if (folder / "curves.csv").exists():
        curves = read_curves(folder / "curves.csv")
    elif manifest.samples_version == 1:
        curves = format_1.read_curves(folder / "counts.sqlite", scenario)
    validation = _read_validation(folder / "validation.json")
    return Run(folder, scenario, trials, grid, validation, curves, manifest.receiver.name, manifest.environment)


def with_bit_rates(rows: list[Result], scenario: Scenario) -> list[Result]:
    """They follow from the settings, so runs that were stored without an energy have one too."""
    return [replace(row, bit_rate_bps=bit_rate_bps(scenario, row.users)) for row in rows]


def _paper_run(folder: Path, manifest: Manifest, scenario: str | None) -> Run:
    name = shipped_name(scenario or "", "studies")
    if name is None or name not in PAPER_SCENARIOS:
        raise InputError(f"{folder} holds four scenarios. Choose one with --scenario: {listed(PAPER_SCENARIOS)}.")
    shipped = load_scenario(name)
    inner = folder / name
    settings = manifest.scenario.replace(
        name=name, modulation=shipped.modulation, channel={"model": shipped.channel.model}
    )
    part = stored_run(inner, Manifest.read(inner)) if (inner / MANIFEST).exists() else None
    rows = read_results(folder / "designs.csv", name) if manifest.complete else part.grid if part else []
    curves = part.curves if part else []
    return Run(folder, settings, [], with_bit_rates(rows, settings), [], curves, manifest.receiver.name)


def _read_validation(path: Path) -> list[Validation]:
    def unbounded(record: dict[str, Any]) -> dict[str, Any]:
        return {name: math.inf if value is None else value for name, value in record.items()}

    try:
        return [Validation(**unbounded(load)) for load in json.loads(path.read_bytes())["loads"]]
    except FileNotFoundError:
        return []
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not as dse wrote it. Run its command again to restore it.") from None


def write_tables(run: Run) -> None:
    for name, rows in (("trials", run.trials), ("grid", run.grid)):
        if rows:
            write_results(run.path / f"{name}.csv", rows)
    if run.rows:
        write_results(run.path / "front.csv", run.front, like=run.rows[0])
    if run.curves:
        write_csv(run.path / "curves.csv", list(vars(run.curves[0])), map(vars, run.curves))
    if run.validation:
        summary = {"fell_short": any(v.fell_short for v in run.validation), "evaluator": run.scenario.evaluator}
        write_atomically(run.path / "validation.json", to_json(summary | {"loads": list(map(asdict, run.validation))}))
