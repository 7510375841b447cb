"""Where Optuna keeps its studies: a journal file in the run's folder, or a database."""

import json
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import optuna
from optuna.exceptions import StorageInternalError
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from sqlalchemy.exc import IntegrityError, SQLAlchemyError

from dse.errors import InputError
from dse.redaction import without_passwords

_PAUSES_S = (0.1, 0.2, 0.4, 0.8, 1.6)
_SIGNS_OF_A_RACE = r"already exists|alembic|version_info|is locked|[Dd]eadlock|no longer compatible"


class _OwnJournal(JournalFileBackend):
    """A journal with one writer. Optuna's lock file turns a Ctrl-C that arrives while it is released into an error.

    Lines are not forced to the disk, since a seed gives the same trials again.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._path = path

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        lines = [json.dumps(log, separators=(",", ":")) + "\n" for log in logs]
        with self._path.open("ab") as file:
            file.write("".join(lines).encode())


def open_journal(path: Path) -> BaseStorage:
    """The caller holds the run's lock, so a half-written line or a lock file is a dead process's."""
    path.with_name(path.name + ".lock").unlink(missing_ok=True)
    if path.exists():
        with path.open("r+b") as journal:
            end_of_last_line = journal.read().rfind(b"\n") + 1
            journal.truncate(end_of_last_line)
    return JournalStorage(_OwnJournal(path))


def open_database(url: str) -> BaseStorage:
    """Connect to the database at an SQLAlchemy URL. No message shows its password."""
    if url.count("@") > 1 or re.search(r"\s", url):
        raise InputError("--storage: write '@' and spaces in a user name or password as %40 and %20.")
    url_with_driver = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url) if find_spec("psycopg") else url
    try:
        return _connect(url_with_driver)
    except ImportError:
        hint = "install this package's `postgres` extra" if url.startswith("postgres") else "install it"
        raise InputError(f"the driver for --storage {without_passwords(url)} is missing: {hint}.") from None
    except Exception as error:  # drivers raise their own types, and their text may quote the URL
        raise InputError(f"cannot open --storage: {_describe(error, url)}") from None


def _connect(url: str) -> BaseStorage:
    """Jobs that start together on a new database race to make its tables. The losers find them on a later try."""
    for pause_s in _PAUSES_S:
        try:
            return RDBStorage(url, engine_kwargs={"pool_pre_ping": True})
        except Exception as error:
            if not _lost_a_race(error):
                raise
        jitter = secrets.randbelow(100) / 100  # from no generator that jobs may have seeded alike
        time.sleep(pause_s * (1 + jitter))
    return RDBStorage(url, engine_kwargs={"pool_pre_ping": True})


def _lost_a_race(error: Exception) -> bool:
    if isinstance(error, IntegrityError | AssertionError | StorageInternalError):
        return True
    return bool(re.search(_SIGNS_OF_A_RACE, str(error)))


@contextmanager
def optuna_session(url: str | None) -> Iterator[None]:
    """Silence Optuna's line for each trial, and report a database that fails midway without its password."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    except (SQLAlchemyError, StorageInternalError) as error:
        raise OSError(f"the Optuna storage failed: {_describe(error, url or '')}") from None
    finally:
        optuna.logging.set_verbosity(verbosity)


def _describe(error: Exception, url: str) -> str:
    """Return the error's first line and the URL, both without the password."""
    reason = (str(error).strip() or type(error).__name__).splitlines()[0]
    for before_host, in_query in re.findall(r"(?i)://[^:]*:(.+)@|password=([^&]+)", url):
        password = before_host or in_query
        reason = reason.replace(password, "***").replace(unquote(password), "***")
    place = without_passwords(url) if "://" in url else "not a database URL"
    return f"{without_passwords(reason)} ({place})"
