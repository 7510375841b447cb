"""Sums on disk. One SQLite transaction for each save, so a killed run keeps whole saves only."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dse.errors import InputError
from dse.portable import sqlite_uri
from dse.receivers.chain import Chain
from dse.simulation.simulator import OperatingPoint

_SCHEMA = """CREATE TABLE IF NOT EXISTS sums (
    stream TEXT, users INTEGER, antennas INTEGER, modules TEXT, node INTEGER, blocks INTEGER, sums BLOB,
    PRIMARY KEY (stream, users, antennas, modules, node, blocks)) WITHOUT ROWID"""
# SQLite's `user_version`. A file of version 0 was begun when only whole points of the SNR grid were simulated.
_VERSION = 1


class ErrorCount(NamedTuple):
    """An operating point's sum in each replication, over its first so many blocks."""

    point: OperatingPoint
    blocks: int
    sums: NDArray[np.int64]


@dataclass(frozen=True)
class SumStore:
    """The sums of one load and stream. The caller holds the lock of the file's folder."""

    path: Path
    stream: str
    users: int

    def load(self) -> list[ErrorCount]:
        query = "SELECT antennas, modules, node, blocks, sums FROM sums WHERE stream = ? AND users = ?"
        counts = []
        with self._transaction() as database:
            for antennas, modules, snr_point, blocks, sums in database.execute(query, (self.stream, self.users)):
                point = (_chain_from_text(antennas, modules), snr_point)
                counts.append(ErrorCount(point, blocks, np.frombuffer(sums, "<i8")))
        return counts

    def save(self, counts: Iterable[ErrorCount]) -> None:
        with self._transaction() as database:
            database.executemany("INSERT OR REPLACE INTO sums VALUES (?, ?, ?, ?, ?, ?, ?)", map(self._row, counts))

    def _row(self, count: ErrorCount) -> tuple[object, ...]:
        chain, snr_point = count.point
        sums = count.sums.astype("<i8").tobytes()
        return self.stream, self.users, chain.antennas, _chain_as_text(chain), snr_point, count.blocks, sums

    def began_grid_only(self) -> bool:
        """Tell whether the file was begun when no SNR between the grid's points was simulated."""
        with self._transaction() as database:
            return _pragma(database, "user_version") == 0

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        # The folder's lock keeps others out, so SQLite's own are not needed. Many shared file systems have none.
        try:
            with closing(sqlite3.connect(sqlite_uri(self.path, "nolock=1"), uri=True)) as database, database:
                is_new = _pragma(database, "schema_version") == 0
                if is_new:
                    database.execute(f"PRAGMA user_version = {_VERSION}")
                database.execute(_SCHEMA)
                yield database
        except sqlite3.OperationalError as error:
            raise OSError(f"{self.path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.path} is damaged ({error}). Move it away to simulate again.") from None


def _pragma(database: sqlite3.Connection, name: str) -> int:
    (value,) = database.execute(f"PRAGMA {name}").fetchone()
    return value


def _chain_as_text(chain: Chain) -> str:
    _antennas, *others = chain.stored
    return "|".join(map(str, others))


def _chain_from_text(antennas: int, modules: str) -> Chain:
    return Chain.from_stored(antennas, modules.split("|"))
