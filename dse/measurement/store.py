"""Error counts on disk. One SQLite transaction for each save, so a killed run keeps whole saves only."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dse.errors import InputError
from dse.receivers.design import Design, Probe

# A probe's errors in each group, summed over its first so many blocks.
Tally = tuple[Probe, int, NDArray[np.int64]]

_SCHEMA = """CREATE TABLE IF NOT EXISTS counts (
    owner TEXT, users INTEGER, q INTEGER, k INTEGER, antennas INTEGER, node INTEGER, blocks INTEGER, errors BLOB,
    PRIMARY KEY (owner, users, q, k, antennas, node, blocks)) WITHOUT ROWID"""


@dataclass(frozen=True)
class CountStore:
    """The counts of one load and stream that belong to one owner, such as the search or the grid."""

    path: Path
    users: int
    stream: str
    owner: str = "reference"

    @property
    def _key(self) -> tuple[str, int]:
        return f"{self.owner}/{self.stream}", self.users

    def load(self) -> list[Tally]:
        query = "SELECT q, k, antennas, node, blocks, errors FROM counts WHERE owner = ? AND users = ?"
        with self._transaction() as database:
            return [
                ((Design(q or math.inf, k or math.inf, antennas), node), blocks, np.frombuffer(errors, "<i8"))
                for q, k, antennas, node, blocks, errors in database.execute(query, self._key)
            ]

    def save(self, tallies: Iterable[Tally]) -> None:
        rows = (
            (
                *self._key,
                *(0 if value == math.inf else value for value in design),
                node,
                blocks,
                errors.astype("<i8").tobytes(),
            )
            for (design, node), blocks, errors in tallies
        )
        with self._transaction() as database:
            database.executemany("INSERT OR REPLACE INTO counts VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as database, database:
                database.execute(_SCHEMA)
                yield database
        except sqlite3.OperationalError as error:
            raise OSError(f"{self.path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.path} is damaged ({error}). Move it away to simulate again.") from None
