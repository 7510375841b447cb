"""Does adaptivity still pay? The paper's saving, as its assumptions are made real one after another."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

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
from dse.scenario.settings import Space
from dse.search.cheapest import BASELINE_BUDGET_DB, measure_towards_cheapest, within_reach
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment
from dse.statistics.ideal import HopelessLoadError

_LOADS = (1, 16, 64)
_CODED_RATE = 0.8  # stands for a code rate of nearly 3/4
_COHERENCE_SAMPLES = 10_000  # the least that the paper expects
_OFDM = {"fft_size": 16, "subcarriers": 12, "spacing_hz": 960e3, "group": 1}  # a slice, with the flat ideal receiver
_OFDM_COHERENCE_SAMPLES = 2_000_000  # 1 ms. The paper's least would end within five OFDM symbols, before the pilots do.
_OFDM_SHARE = 0.8  # of the time
_HEADROOM_DB = 0.5  # above the budget; a larger loss is not worth measuring


def _assumptions(scenario: Scenario, budget_db: float) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each step's name, and what it changes of the one before."""
    antennas = scenario.antennas
    active = scenario.active_antennas
    rows = max(count for count in range(1, math.isqrt(antennas) + 1) if antennas % count == 0)
    if rows == 1:
        raise InputError(f"{antennas} antennas form no planar array. Choose a number that has divisors.")
    adcs, radio = (PowerSettings.model_validate(name) for name in ("todays_adcs", "rf_54mw"))
    yield "the paper", {}
    yield "quantized pilots", {"pilots": "quantized"}
    yield f"coding, target_rate {_CODED_RATE}", {"target_rate": _CODED_RATE}
    yield f"planar array, {rows} × {antennas // rows}", {"channel": {"array_rows": rows}}
    yield "today's ADCs", {"power": {"adc_figure_of_merit_j": adcs.adc_figure_of_merit_j}}
    yield f"RF, {1000 * radio.rf_chain_w:g} mW a chain", {"power": {"rf_chain_w": radio.rf_chain_w}}
    yield f"preprocessing, N = {_COHERENCE_SAMPLES:,}", {"power": {"coherence_samples": _COHERENCE_SAMPLES}}
    space = {"group": (1, 2, 4), "antennas": active[:: -max(1, len(active) // 24)]}
    if scenario.space.k == Space().k:  # the UEs' gains spread further on one subcarrier than over the band
        space["k"] = tuple(range(1, 8))
    wideband: dict[str, Any] = {"ofdm": _OFDM, "space": space, "power": {"coherence_samples": _OFDM_COHERENCE_SAMPLES}}
    # A group that is too large takes thousands of blocks to measure, so it is given up early.
    wideband["unreachable_db"] = budget_db + BASELINE_BUDGET_DB
    yield f"OFDM at 960 kHz, N = {_OFDM_COHERENCE_SAMPLES:,}", wideband


def weigh_adaptivity(
    name: str, budget_db: float, changes: Mapping[str, Any], out: str | Path | None, compute: Compute
) -> tuple[Path, list[Assumption]]:
    """Return the folder, and for each step the baseline and the savings in the paper's scenario `name`."""
    if (name := name.lower()) not in PAPER_SCENARIOS:
        raise InputError(f"the baseline spans the paper's scenarios, so name one of {', '.join(PAPER_SCENARIOS)}.")
    if not 0 < budget_db <= 10:
        raise InputError(f"the loss budget must be above 0 and at most 10 dB, not {budget_db:g}.")
    scenarios = {other: _widened(load_scenario(other, **changes), budget_db) for other in PAPER_SCENARIOS}
    require_flat(scenarios[name], "the first step", "The last step adds OFDM.")
    assumptions = list(_assumptions(scenarios[name], budget_db))
    steps = []
    scenarios[name].replace(**assumptions[-1][1])  # which refuses what OFDM cannot take
    default = Path("runs") / f"adaptivity-{short_hash([budget_db, scenarios[name].model_dump()])}"
    path = default if out is None else Path(out).expanduser()
    with Experiment(scenarios[name], compute=compute) as leader, locked(path), progress_bar("adaptivity") as bar:
        for title, change in assumptions:
            scenarios = {other: scenario.replace(**change) for other, scenario in scenarios.items()}
            experiments = {other: Experiment(s, None, compute, leader.workers) for other, s in scenarios.items()}
            # A new power model needs next to no new counts.
            share = _OFDM_SHARE if "ofdm" in change else 0.01 if "power" in change else (0.97 - _OFDM_SHARE) / 4
            steps.append(_Weighing(title, experiments, path, bar, share).step(name, budget_db))
            write_steps(path / "adaptivity.csv", name, budget_db, steps)
    return path, steps


def _widened(scenario: Scenario, budget_db: float) -> Scenario:
    """With RF power the best B′ lies far below the paper's space."""
    antennas = scenario.antennas
    active = scenario.space.antennas or tuple(range(antennas, antennas // 4, -max(1, antennas // 128)))[::-1]
    if active[-1] != antennas:
        raise InputError(f"the baseline has all {antennas} antennas on, so the active antennas must include them.")
    loads = [users for users in scenario.users if users in _LOADS or "users" in scenario.model_fields_set]
    return scenario.replace(users=loads, space={"antennas": active}, unreachable_db=budget_db + _HEADROOM_DB)


@dataclass(frozen=True)
class _Weighing:
    """The work of one step."""

    title: str
    experiments: Mapping[str, Experiment]
    folder: Path
    bar: Bar
    share: float

    def step(self, name: str, budget_db: float) -> Assumption:
        loads = self.experiments[name].scenario.users
        for experiment in self.experiments.values():
            if not experiment.counts_hold(self._counts(experiment)):
                self._counts(experiment).unlink()
        tables, unserved = self._fixed_tables(loads)

        def refine(case: Case, design: Design) -> None:
            with self._evaluator(case) as evaluator:
                sharpen(tables[case], evaluator, [design], BASELINE_BUDGET_DB)

        baseline, undecided = derive_baseline(tables, refine) if any(tables.values()) else (None, [])
        savings = []
        for users in loads:
            served = (name, users) not in unserved
            savings.append(
                self._saving((name, users), baseline, budget_db) if baseline and served else LoadSaving(users)
            )
            self.bar.advance(0.3 * self.share / len(loads))
        return Assumption(self.title, self.experiments[name].scenario.metric, baseline, undecided, savings, unserved)

    def _counts(self, experiment: Experiment) -> Path:
        samples = experiment.scenario.model_dump(exclude={"power", "space", "users", "precision_db", "unreachable_db"})
        return self.folder / f"counts-{short_hash([SAMPLES_VERSION, samples], 16)}.sqlite"

    def _evaluator(self, case: Case, stream: Stream = Stream.MAIN) -> Evaluator:
        experiment = self.experiments[case[0]]
        self.bar.text = f"{self.title}: {case[0]}, U = {case[1]}"
        return experiment.evaluator(case[1], self._counts(experiment), stream)

    def _fixed_tables(self, loads: Sequence[int]) -> tuple[dict[Case, Table], dict[Case, str]]:
        """Return the rows of the designs that may be the baseline, and why cases are left out."""
        first = next(iter(self.experiments.values()))
        possible = [design for design in first.designs() if design.antennas == first.scenario.antennas]
        tables = {}
        unserved = {}
        # The highest load in non-LoS rules out the most designs.
        for case in [(name, users) for users in loads[::-1] for name in reversed(list(self.experiments))]:
            if not possible:
                break
            if isinstance(table := self._fixed_table(case, possible), str):
                unserved[case] = table
            else:
                tables[case] = table
                possible = [design for design in possible if design in table and not rules_out_baseline(table[design])]
            self.bar.advance(0.7 * self.share / len(loads) / len(self.experiments))
        return {case: {design: table[design] for design in possible} for case, table in tables.items()}, unserved

    def _fixed_table(self, case: Case, designs: Sequence[Design]) -> Table | str:
        """Return one case's rows, or why none of them serves it."""
        try:
            with self._evaluator(case) as evaluator:
                hopeful, rows = within_reach(evaluator.evaluate, designs, BASELINE_BUDGET_DB)
                table = {row.design: row for row in (*rows, *evaluator.evaluate(hopeful))}
                sharpen(table, evaluator, [min(rows, key=lambda row: row.loss_db).design], BASELINE_BUDGET_DB)
        except HopelessLoadError:
            return "even the ideal receiver does not reach the target"
        best = min(table.values(), key=lambda row: row.loss_db)
        if best.loss_db <= BASELINE_BUDGET_DB:
            return table
        lost = f"{best.loss_db:.2f} ± {best.loss_ci_db:.2f}" if best.loss_db < math.inf else "far more than that"
        return f"no design is within {BASELINE_BUDGET_DB} dB: the finest lose {lost}"

    def _saving(self, case: Case, baseline: Design, budget_db: float) -> LoadSaving:
        name, users = case
        experiment = self.experiments[case[0]]

        @cache
        def watts(design: Design) -> float:
            return experiment.assembly.power(design, users).total_w

        with self._evaluator(case) as main, self._evaluator(case, Stream.CONFIRM) as fresh:
            rows = measure_towards_cheapest(main.evaluate, experiment.designs(), watts, budget_db)
            (pick,) = pick_designs(name, {row.design: row for row in rows}, main, fresh, [budget_db])
        notes = edge_notes(pick.confirmed, experiment.scenario) if pick.confirmed else []
        return LoadSaving(users, watts(baseline), pick.confirmed, tuple(notes))
