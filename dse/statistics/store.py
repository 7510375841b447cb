"""Sums on disk. One SQLite transaction for each save, so a killed run keeps whole saves only."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dse.errors import InputError
from dse.portable import sqlite_uri
from dse.receivers.assembly import Chain
from dse.simulation.simulator import OperatingPoint

# An operating point's sum in each replication, over its first so many blocks.
ErrorCount = tuple[OperatingPoint, int, NDArray[np.int64]]

_SCHEMA = """CREATE TABLE IF NOT EXISTS sums (
    stream TEXT, users INTEGER, antennas INTEGER, modules TEXT, node INTEGER, blocks INTEGER, sums BLOB,
    PRIMARY KEY (stream, users, antennas, modules, node, blocks)) WITHOUT ROWID"""
# SQLite's `user_version`. A file of version 0 was begun when only whole points of the SNR grid were simulated.
_VERSION = 1


@dataclass(frozen=True)
class SumStore:
    """The sums of one load and stream. The caller holds the lock of the file's folder."""

    path: Path
    stream: str
    users: int

    def load(self) -> list[ErrorCount]:
        query = "SELECT antennas, modules, node, blocks, sums FROM sums WHERE stream = ? AND users = ?"
        with self._transaction() as database:
            return [
                ((_chain(antennas, *modules.split("|")), snr_point), blocks, np.frombuffer(sums, "<i8"))
                for antennas, modules, snr_point, blocks, sums in database.execute(query, (self.stream, self.users))
            ]

    def save(self, counts: Iterable[ErrorCount]) -> None:
        rows = (
            (self.stream, self.users, chain.antennas, _modules(chain), snr_point, blocks, sums.astype("<i8").tobytes())
            for (chain, snr_point), blocks, sums in counts
        )
        with self._transaction() as database:
            database.executemany("INSERT OR REPLACE INTO sums VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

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


def _modules(chain: Chain) -> str:
    return "|".join(map(str, chain.stored[1:]))


def _chain(antennas: int, *words: Any) -> Chain:
    return Chain(antennas, *words[:5], *map(int, words[5:]))
