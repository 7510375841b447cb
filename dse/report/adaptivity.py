"""The table and the file of `dse adaptivity`."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.report.files import write_csv
from dse.report.tables import format_table
from dse.report.wording import listed
from dse.search.cheapest import BASELINE_BUDGET_DB

_COLUMNS = (
    "step",
    "metric",
    "scenario",
    "max_loss_db",
    "users",
    "baseline_q",
    "baseline_k",
    "baseline_power_w",
    "q",
    "k",
    "antennas",
    "power_w",
    "loss_db",
    "loss_ci_db",
    "saving",
    "notes",
    "baseline_fft_bits",
    "baseline_group",
    "fft_bits",
    "group",
    "baseline_fft_word",
    "fft_word",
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
    """One step towards a real receiver, with what adapting saves at each load."""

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
            candidates = listed(map(_without_antennas, self.undecided))
            yield f"For the baseline, the interval of {candidates} straddles {BASELINE_BUDGET_DB} dB."
        for saving in self.savings:
            for note in saving.notes:
                yield f"U = {saving.users}: {note}"


def _without_antennas(design: Design) -> str:
    knobs = "".join(f", {name}={value}" for name, value in design.knobs.items())
    return f"({design.q}, {design.k}{knobs})"


def steps_table(steps: Sequence[Assumption]) -> str:
    """Return the savings, followed by the notes."""
    header = ["step", "baseline", *(f"U = {saving.users}" for saving in steps[0].savings)]
    lines = []
    for number, step in enumerate(steps):
        name = step.name if number == 0 else f"+ {step.name}"
        baseline = _without_antennas(step.baseline) if step.baseline else "none"
        lines.append([name, baseline, *map(_saving_cell, step.savings)])
    table = format_table(header, lines, left=1)
    notes = "\n".join(_note_lines(steps))
    return f"{table}\n\n{notes}" if notes else table


def _saving_cell(saving: LoadSaving) -> str:
    if saving.adaptive:
        return f"{saving.ratio:.2f}× {saving.adaptive.design}"
    return "no design" if saving.baseline_w else "not served"


def _note_lines(steps: Sequence[Assumption]) -> list[str]:
    """Return each note once, behind the names of the steps that have it."""
    steps_by_note: dict[str, list[str]] = {}
    for step in steps:
        for note in step.notes():
            steps_by_note.setdefault(note, []).append(step.name)
    return [f"[{'; '.join(names)}] {note}" for note, names in steps_by_note.items()]


def write_steps(path: Path, scenario: str, budget_db: float, steps: Sequence[Assumption]) -> None:
    """Write a CSV file with a line for each step and load."""
    records = []
    for step in steps:
        for saving in step.savings:
            records.append({"scenario": scenario, "max_loss_db": budget_db, **_record(step, saving)})
    write_csv(path, _COLUMNS, records)


def _record(step: Assumption, saving: LoadSaving) -> dict[str, object]:
    """Return what is known of one load, by column. The other columns stay empty."""
    record: dict[str, object] = {}
    if step.baseline:
        record |= {f"baseline_{name}": value for name, value in step.baseline._asdict().items()}
    if row := saving.adaptive:
        record |= row.design._asdict()
        record |= {"power_w": row.power_w, "loss_db": row.loss_db, "loss_ci_db": row.loss_ci_db}
    this_load_alone = step._replace(savings=[saving])
    return record | {
        "step": step.name,
        "metric": step.metric,
        "users": saving.users,
        "baseline_power_w": saving.baseline_w,
        "saving": saving.ratio,
        "notes": " ".join(this_load_alone.notes()),
    }
