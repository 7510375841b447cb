"""The look-up table of modes: a design for each load and budget, and the widths that a chip needs for all."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dse.campaign.choices import Budget, NoDesignError, choice_columns, choice_record, margin_column
from dse.campaign.picking import pick_design
from dse.campaign.run_set import RunSet
from dse.errors import InputError
from dse.receivers.design import Design
from dse.receivers.domains import Domain, Range, Vector
from dse.receivers.resolutions import RESOLUTIONS
from dse.report.captions import setup_phrases
from dse.report.files import to_json, write_atomically, write_csv
from dse.report.latex import write_latex
from dse.report.notes import MEASURE_PRUNED
from dse.report.wording import design_heading, listed, loss_name

Record = dict[str, Any]


class ModeTable:
    """The modes of every simulated load at each budget.

    Attributes:
        records: One for each load and budget. Where no design fits, its values are None and its note says why.
    """

    def __init__(self, runs: RunSet, budgets_db: Sequence[float], margin_db: float) -> None:
        self._runs = runs
        self._margin_db = margin_db
        columns = choice_columns(runs.knobs)
        modes = []
        for users in runs.loads:
            for max_loss_db in budgets_db:
                modes.append(dict.fromkeys(columns) | self._mode(users, max_loss_db))

        self._built_widths = {name: _largest(mode[name] for mode in modes) for name in RESOLUTIONS if name in columns}
        built_columns = {f"built_{name}": width for name, width in self._built_widths.items()}
        self.records: list[Record] = [mode | built_columns for mode in modes]

    def _mode(self, users: int, max_loss_db: float) -> Record:
        try:
            return choice_record(pick_design(self._runs, users, Budget(max_loss_db, self._margin_db)))
        except NoDesignError as error:
            return {
                "users": users,
                "max_loss_db": max_loss_db,
                "note": str(error),
                margin_column(self._runs.knobs): self._margin_db,
            }

    def header(self) -> list[str]:
        header = ["users", "within", design_heading(self._runs.knobs), "power/W", "loss/dB"]
        if self._runs.has_several:
            header.append("binding run")
        return header

    def rows(self) -> list[list[object]]:
        """Return the cells under `header`."""
        return [self._cells(record) for record in self.records]

    def _cells(self, record: Record) -> list[object]:
        cells: list[object] = [record["users"], f"{record['max_loss_db']:g} dB"]
        if record["q"] is None:
            cells += ["none", "", ""]
        else:
            design = Design(**{name: record[name] for name in (*Design._fields, *self._runs.knobs)})
            loss = f"{record['loss_db']:.3f} ± {record['loss_ci_db']:.3f}".replace("± inf", "(estimate)")
            cells += [design, f"{record['power_w']:.3f}", loss]
        if self._runs.has_several:
            cells.append(record["run"] or "")
        return cells

    def summary(self) -> str:
        """Say what the chip must be built for."""
        widths = [f"{RESOLUTIONS[name].symbol} = {width}" for name, width in self._built_widths.items() if width]
        if widths:
            sentences = [f"The chip must be built for {listed(widths)}."]
            if self._k_is_a_mean():
                sentences.append("That k is a mean over the UEs, so one UE may need more bits.")
            if any(record["q"] is None for record in self.records):
                sentences.append("That leaves out the rows without a design.")
        else:
            sentences = ["No design meets the budget."]
        if any(MEASURE_PRUNED in record["note"] for record in self.records):
            sentences.append("Designs that were pruned may be cheaper than some of these.")
        if self._margin_db:
            sentences.append(f"Each loss keeps a margin of {self._margin_db:g} dB.")
        return " ".join(sentences)

    def _k_is_a_mean(self) -> bool:
        return "k" not in self._runs.per_user_knobs and _has_fractions(self._runs.knobs.get("k", ()))

    def _setups(self) -> list[str]:
        """Return a sentence for each distinct link and receiver that the runs simulated, with its loss."""
        sentences = []
        for run in self._runs.runs:
            receiver = run.receiver
            phrases = setup_phrases(run.scenario, receiver.name, run.manifest.environment, own_receiver=receiver.own)
            sentences.append(f"{listed(phrases)}: {loss_name(run.scenario)}.")
        return list(dict.fromkeys(sentences))

    def write(self, path: Path, assumptions: str) -> None:
        """Write it as CSV, JSON or LaTeX, by the file's suffix. `assumptions` ends the caption."""
        suffix = path.suffix.lower()
        if suffix == ".json":
            write_atomically(path, to_json(self.records))
        elif suffix == ".csv":
            columns = list(self.records[0]) if self.records else []
            write_csv(path, columns, self.records)
        elif suffix == ".tex":
            caption = " ".join([*self._setups(), self.summary(), *self._runs.chip_notes, assumptions])
            write_latex(path, self.header(), self.rows(), caption)
        else:
            raise InputError(f"cannot tell the format of {path}: its name must end in .csv, .json or .tex.")


def _has_fractions(bits: Domain) -> bool:
    if isinstance(bits, Range):
        is_continuous = not bits.step
        return is_continuous or _has_fractions(bits.values)
    return any(isinstance(value, float) and not value.is_integer() for value in bits)


def _largest(widths: Iterable[float | Vector | None]) -> float | None:
    """Return the largest width, or element of a vector of widths. A mode without a design has none."""
    numbers: list[float] = []
    for width in widths:
        if isinstance(width, Vector):
            numbers.extend(width)
        elif width:
            numbers.append(width)
    return max(numbers, default=None)
