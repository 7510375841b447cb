"""Does adaptivity still pay? The paper's saving, as its assumptions are made real one after another."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from dse.campaign.locking import locked
from dse.campaign.manifest import SAMPLES_VERSION, short_hash
from dse.campaign.progress import Bar, progress_bar
from dse.campaign.reproduction.decisions import Case, Table, derive_baseline, pick_designs, rules_out_baseline, sharpen
from dse.compute.settings import Compute
from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.receivers.design import Design
from dse.report.adaptivity import Assumption, LoadSaving, write_steps
from dse.report.notes import edge_notes
from dse.scenario import Scenario, load_scenario
from dse.scenario.loading import PAPER_SCENARIOS
from dse.scenario.ofdm import require_flat
from dse.scenario.power import PowerSettings
from dse.scenario.space import Space
from dse.search.cheapest import BASELINE_BUDGET_DB, measure_towards_cheapest, within_reach
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment
from dse.statistics.ideal import HopelessLoadError

_LOADS = (1, 16, 64)
_CODED_RATE = 0.8  # stands for a code rate of nearly 3/4
_COHERENCE_SAMPLES = 10_000  # the least that the paper expects
_OFDM = {"fft_size": 16, "subcarriers": 12, "spacing_hz": 960e3, "group": 1}  # a slice, with the flat ideal receiver
_OFDM_COHERENCE_SAMPLES = 2_000_000  # 1 ms. The paper's least would end within five OFDM symbols, before the pilots do.
_HEADROOM_DB = 0.5  # above the budget; a larger loss is not worth measuring

# About each step's share of the time. A new power model needs next to no new counts.
_OFDM_SHARE = 0.8
_POWER_SHARE = 0.01
_FLAT_SHARE = (1 - _OFDM_SHARE - 3 * _POWER_SHARE) / 4
_BASELINE_SHARE = 0.7  # of a step's time; the rest goes to the adaptive designs


class _Step(NamedTuple):
    title: str
    changes: dict[str, Any]  # of the step before
    time_share: float


class _UnservedError(Exception):
    """No design can be the baseline in a case. The message says why."""


def weigh_adaptivity(
    name: str, budget_db: float, changes: Mapping[str, Any], out: str | Path | None, compute: Compute
) -> tuple[Path, list[Assumption]]:
    """Return the folder, and for each step the baseline and the savings in the paper's scenario `name`."""
    name = name.lower()
    if name not in PAPER_SCENARIOS:
        raise InputError(f"the baseline spans the paper's scenarios, so name one of {', '.join(PAPER_SCENARIOS)}.")
    if not 0 < budget_db <= 10:
        raise InputError(f"the loss budget must be above 0 and at most 10 dB, not {budget_db:g}.")
    scenarios = {other: _widened(load_scenario(other, **changes), budget_db) for other in PAPER_SCENARIOS}
    first = scenarios[name]
    require_flat(first, "the first step", "The last step adds OFDM.")
    steps = _steps(first, budget_db)
    first.replace(**steps[-1].changes)  # which refuses what OFDM cannot take

    default_path = Path("runs") / f"adaptivity-{short_hash([budget_db, first.model_dump()])}"
    path = default_path if out is None else Path(out).expanduser()
    assumptions = []
    with Experiment(first, compute=compute) as leader, locked(path), progress_bar("adaptivity") as bar:
        for step in steps:
            scenarios = {other: scenario.replace(**step.changes) for other, scenario in scenarios.items()}
            experiments = {
                other: Experiment(scenario, None, compute, leader.workers) for other, scenario in scenarios.items()
            }
            assumptions.append(_Weighing(step, experiments, path, bar).weigh(name, budget_db))
            write_steps(path / "adaptivity.csv", name, budget_db, assumptions)
    return path, assumptions


def _widened(scenario: Scenario, budget_db: float) -> Scenario:
    """With RF power the best B′ lies far below the paper's space, so it goes down to a quarter of the array."""
    antennas = scenario.antennas
    active = scenario.space.antennas
    if not active:
        stride = max(1, antennas // 128)
        active = tuple(reversed(range(antennas, antennas // 4, -stride)))
    if active[-1] != antennas:
        raise InputError(f"the baseline has all {antennas} antennas on, so the active antennas must include them.")
    has_named_loads = "users" in scenario.model_fields_set
    loads = [users for users in scenario.users if has_named_loads or users in _LOADS]
    return scenario.replace(users=loads, space={"antennas": active}, unreachable_db=budget_db + _HEADROOM_DB)


def _steps(scenario: Scenario, budget_db: float) -> list[_Step]:
    antennas = scenario.antennas
    rows = max(count for count in range(1, math.isqrt(antennas) + 1) if antennas % count == 0)
    if rows == 1:
        raise InputError(f"{antennas} antennas form no planar array. Choose a number that has divisors.")
    adc_figure_of_merit_j = PowerSettings.model_validate("todays_adcs").adc_figure_of_merit_j
    rf_chain_w = PowerSettings.model_validate("rf_54mw").rf_chain_w
    return [
        _Step("the paper", {}, _FLAT_SHARE),
        _Step("quantized pilots", {"pilots": "quantized"}, _FLAT_SHARE),
        _Step(f"coding, target_rate {_CODED_RATE}", {"target_rate": _CODED_RATE}, _FLAT_SHARE),
        _Step(f"planar array, {rows} × {antennas // rows}", {"channel": {"array_rows": rows}}, _FLAT_SHARE),
        _power_step("today's ADCs", adc_figure_of_merit_j=adc_figure_of_merit_j),
        _power_step(f"RF, {1000 * rf_chain_w:g} mW a chain", rf_chain_w=rf_chain_w),
        _power_step(f"preprocessing, N = {_COHERENCE_SAMPLES:,}", coherence_samples=_COHERENCE_SAMPLES),
        _ofdm_step(scenario, budget_db),
    ]


def _power_step(title: str, **settings: float | None) -> _Step:
    return _Step(title, {"power": settings}, _POWER_SHARE)


def _ofdm_step(scenario: Scenario, budget_db: float) -> _Step:
    active = scenario.active_antennas
    stride = max(1, len(active) // 24)
    space = {"group": (1, 2, 4), "antennas": active[::-stride]}
    if scenario.space.k == Space().k:  # the UEs' gains spread further on one subcarrier than over the band
        space["k"] = tuple(range(1, 8))
    changes = {
        "ofdm": _OFDM,
        "space": space,
        "power": {"coherence_samples": _OFDM_COHERENCE_SAMPLES},
        # A group that is too large takes thousands of blocks to measure, so it is given up early.
        "unreachable_db": budget_db + BASELINE_BUDGET_DB,
    }
    return _Step(f"OFDM at 960 kHz, N = {_OFDM_COHERENCE_SAMPLES:,}", changes, _OFDM_SHARE)


@dataclass(frozen=True)
class _Weighing:
    """The work of one step."""

    step: _Step
    experiments: Mapping[str, Experiment]  # by the scenario's name
    folder: Path
    bar: Bar

    def weigh(self, name: str, budget_db: float) -> Assumption:
        """Derive the baseline over all scenarios, and return what adapting saves in the one named."""
        scenario = self.experiments[name].scenario
        for experiment in self.experiments.values():
            counts = self._counts_path(experiment)
            if not experiment.counts_hold(counts):
                counts.unlink()

        tables, unserved = self._baseline_tables(scenario.users)
        baseline, undecided = self._baseline(tables)
        savings = []
        for users in scenario.users:
            case = Case(name, users)
            if baseline is None or case in unserved:
                savings.append(LoadSaving(users))
            else:
                savings.append(self._saving(case, baseline, budget_db))
            self.bar.advance((1 - _BASELINE_SHARE) * self.step.time_share / len(scenario.users))
        return Assumption(self.step.title, scenario.metric, baseline, undecided, savings, unserved)

    def _counts_path(self, experiment: Experiment) -> Path:
        """Steps that draw the same samples share a file."""
        samples = experiment.scenario.model_dump(exclude={"power", "space", "users", "precision_db", "unreachable_db"})
        return self.folder / f"counts-{short_hash([SAMPLES_VERSION, samples], 16)}.sqlite"

    def _evaluator(self, case: Case, stream: Stream = Stream.MAIN) -> Evaluator:
        experiment = self.experiments[case.scenario]
        self.bar.text = f"{self.step.title}: {case.scenario}, U = {case.users}"
        return experiment.evaluator(case.users, self._counts_path(experiment), stream)

    def _baseline(self, tables: Mapping[Case, Table]) -> tuple[Design | None, list[Design]]:
        def refine(case: Case, design: Design) -> None:
            with self._evaluator(case) as evaluator:
                sharpen(tables[case], evaluator, [design], BASELINE_BUDGET_DB)

        if not any(tables.values()):
            return None, []
        return derive_baseline(tables, refine)

    def _baseline_tables(self, loads: Sequence[int]) -> tuple[dict[Case, Table], dict[tuple[str, int], str]]:
        """Return each case's rows of the designs that may be the baseline, and why the other cases are left out."""
        experiment = next(iter(self.experiments.values()))
        possible = [design for design in experiment.designs() if design.antennas == experiment.scenario.antennas]
        cases = [Case(name, users) for users in loads for name in self.experiments]
        tables = {}
        unserved: dict[tuple[str, int], str] = {}
        for case in reversed(cases):  # the highest load in non-LoS rules out the most designs
            if not possible:
                break
            try:
                table = self._baseline_table(case, possible)
            except _UnservedError as reason:
                unserved[case] = str(reason)
            else:
                tables[case] = table
                possible = [design for design in possible if design in table and not rules_out_baseline(table[design])]
            self.bar.advance(_BASELINE_SHARE * self.step.time_share / len(cases))

        narrowed = {case: {design: table[design] for design in possible} for case, table in tables.items()}
        return narrowed, unserved

    def _baseline_table(self, case: Case, designs: Sequence[Design]) -> Table:
        """Return one case's rows, or raise `_UnservedError`."""
        try:
            with self._evaluator(case) as evaluator:
                hopeful, probed = within_reach(evaluator.evaluate, designs, BASELINE_BUDGET_DB)
                table = {row.design: row for row in [*probed, *evaluator.evaluate(hopeful)]}
                finest = min(probed, key=lambda row: row.loss_db)
                sharpen(table, evaluator, [finest.design], BASELINE_BUDGET_DB)
        except HopelessLoadError:
            raise _UnservedError("even the ideal receiver does not reach the target") from None

        best = min(table.values(), key=lambda row: row.loss_db)
        if best.loss_db <= BASELINE_BUDGET_DB:
            return table
        lost = f"{best.loss_db:.2f} ± {best.loss_ci_db:.2f}" if best.loss_db < math.inf else "far more than that"
        raise _UnservedError(f"no design is within {BASELINE_BUDGET_DB} dB: the finest lose {lost}")

    def _saving(self, case: Case, baseline: Design, budget_db: float) -> LoadSaving:
        experiment = self.experiments[case.scenario]

        @cache
        def watts(design: Design) -> float:
            return experiment.assembly.power(design, case.users).total_w

        with self._evaluator(case) as main, self._evaluator(case, Stream.CONFIRM) as fresh:
            rows = measure_towards_cheapest(main.evaluate, experiment.designs(), watts, budget_db)
            table = {row.design: row for row in rows}
            (pick,) = pick_designs(case.scenario, table, main, fresh, [budget_db])
        notes = edge_notes(pick.confirmed, experiment.scenario) if pick.confirmed else []
        return LoadSaving(case.users, watts(baseline), pick.confirmed, tuple(notes))
