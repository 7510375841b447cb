"""The table and the file of `dse adaptivity`."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.report.files import write_csv
from dse.report.tables import format_table
from dse.scenario.ofdm import KNOBS
from dse.search.cheapest import BASELINE_BUDGET_DB

_COLUMNS = (
    *("step", "metric", "scenario", "max_loss_db", "users", "baseline_q", "baseline_k", "baseline_power_w"),
    *("q", "k", "antennas", "power_w", "loss_db", "loss_ci_db", "saving", "notes"),
    *("baseline_fft_bits", "baseline_group", "fft_bits", "group"),
)


class LoadSaving(NamedTuple):
    """One load. Without `baseline_w` it is not served, and without `adaptive` no design meets the budget."""

    users: int
    baseline_w: float | None = None
    adaptive: Result | None = None  # measured on blocks that took no part in choosing it
    notes: tuple[str, ...] = ()

    @property
    def ratio(self) -> float | None:
        return self.baseline_w / self.adaptive.power_w if self.baseline_w and self.adaptive else None


class Assumption(NamedTuple):
    name: str
    metric: str
    baseline: Design | None
    undecided: Sequence[Design]  # candidates for the baseline whose interval straddles its budget
    savings: Sequence[LoadSaving]
    unserved: Mapping[tuple[str, int], str]  # the reason, by scenario and load

    def notes(self) -> Iterator[str]:
        for (scenario, users), reason in self.unserved.items():
            yield f"{scenario} at U = {users} cannot be served, and the baseline leaves it out: {reason}."
        if self.baseline is None:
            yield f"No one design is within {BASELINE_BUDGET_DB} dB in all cases, so there is no baseline."
        if self.undecided:
            pairs = ", ".join(map(_without_antennas, self.undecided))
            yield f"For the baseline, the interval of {pairs} straddles {BASELINE_BUDGET_DB} dB."
        yield from (f"U = {saving.users}: {note}" for saving in self.savings for note in saving.notes)


def _without_antennas(design: Design) -> str:
    knobs = "".join(f", {name}={value}" for name, value in design.knobs.items())
    return f"({design.q}, {design.k}{knobs})"


def steps_table(steps: Sequence[Assumption]) -> str:
    """Return the savings, followed by the notes. One that several steps share stands once."""

    def cell(saving: LoadSaving) -> str:
        if saving.adaptive:
            return f"{saving.ratio:.2f}× {saving.adaptive.design}"
        return "no design" if saving.baseline_w else "not served"

    def line(number: int, step: Assumption) -> list[str]:
        baseline = _without_antennas(step.baseline) if step.baseline else "none"
        return ["+ " * bool(number) + step.name, baseline, *map(cell, step.savings)]

    lines = [line(number, step) for number, step in enumerate(steps)]
    notes: dict[str, list[str]] = {}
    for step in steps:
        for note in step.notes():
            notes.setdefault(note, []).append(step.name)
    table = format_table(["step", "baseline", *(f"U = {saving.users}" for saving in steps[0].savings)], lines, left=1)
    return table + "\n" * bool(notes) + "".join(f"\n[{'; '.join(names)}] {note}" for note, names in notes.items())


def write_steps(path: Path, scenario: str, budget_db: float, steps: Sequence[Assumption]) -> None:
    def cells(step: Assumption, saving: LoadSaving) -> Iterator[object]:
        yield from (step.name, step.metric, scenario, budget_db, saving.users)
        yield from (step.baseline.q, step.baseline.k) if step.baseline else ("", "")
        yield saving.baseline_w or ""
        row = saving.adaptive
        yield from (*row.design, row.power_w, row.loss_db, row.loss_ci_db, saving.ratio) if row else [""] * 7
        yield " ".join(step._replace(savings=[saving]).notes())
        yield from (design.knobs.get(name, "") if design else "" for design in (step.baseline, row) for name in KNOBS)

    records = (dict(zip(_COLUMNS, cells(step, load), strict=True)) for step in steps for load in step.savings)
    write_csv(path, _COLUMNS, records)
