"""What the controller is asked, and what it answers."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dse.errors import InputError
from dse.receivers.design import Design
from dse.receivers.domains import KnobValue

_FIRST_COLUMNS = (
    "users",
    "max_loss_db",
    "q",
    "k",
    "antennas",
    "power_w",
    "loss_db",
    "loss_ci_db",
    "simulated_users",
    "note",
)


class NoDesignError(InputError):
    """No design of the run meets the budget at that load."""


class Budget(NamedTuple):
    """A loss budget, and the margin by which a loss must stay below it."""

    max_loss_db: float
    margin_db: float

    @property
    def limit_db(self) -> float:
        """The largest loss that meets it."""
        return self.max_loss_db - self.margin_db

    def __str__(self) -> str:
        if self.margin_db:
            return f"{self.max_loss_db:g} dB with {self.margin_db:g} dB of margin"
        return f"{self.max_loss_db:g} dB"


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


def choice_columns(knobs: Collection[str]) -> list[str]:
    """Return the columns of the look-up table, for a receiver with these knobs."""
    return [*_FIRST_COLUMNS, *knobs, margin_column(knobs), "run"]


def choice_record(choice: Choice) -> dict[str, Any]:
    """Return a choice by the columns of the look-up table."""
    record = {column: getattr(choice, column) for column in _FIRST_COLUMNS}
    record.update(choice.knobs)
    record[margin_column(choice.knobs)] = choice.margin_db
    record["run"] = choice.run
    return record


def margin_column(knobs: Collection[str]) -> str:
    """A knob may have the margin's usual name, and keeps it."""
    return "loss_margin_db" if "margin_db" in knobs else "margin_db"
