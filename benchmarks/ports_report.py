"""The tables and the figure of docs/ports.md, from the rows that the section `ports` has measured."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import Options

BUILT_IN = "built-in"
FILES = "files"
SIONNA = "sionna"
DIGITAL = "digital"
PREPROCESSING = "preprocessing"
RF = "rf"
_DATA = Path(__file__).with_name("ports.csv")


class Row(NamedTuple):
    channels: str
    scenario: str
    users: int
    price: str
    receiver: str
    design: str
    power_w: float
    power_share_ci: float  # by which the loss's interval moves the cheapest design's power
    loss_db: float
    loss_ci_db: float

    @property
    def case(self) -> tuple[str, str, int]:
        return self.channels, self.scenario, self.users


def read() -> list[Row]:
    if not _DATA.exists():
        return []
    with _DATA.open(encoding="utf-8", newline="") as file:
        lines = list(csv.DictReader(file))
    return [Row(**{name: kind(line[name]) for name, kind in Row.__annotations__.items()}) for line in lines]


def keep(rows: Sequence[Row]) -> None:
    """Store them in place of their cases' earlier rows."""
    measured = {row.case for row in rows}
    others = [row for row in read() if row.case not in measured]
    with _DATA.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([Row._fields, *sorted([*others, *rows])])


def run(options: Options) -> None:
    pass
