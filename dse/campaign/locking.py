"""One process at a time in a run's folder."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from dse.errors import InputError

_log = logging.getLogger(__name__)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and hold it. Raise `InputError` if another process does."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _lock_for(folder)
        _acquire(lock, folder)
    except OSError as error:
        raise InputError(f"cannot use {folder} as the output folder: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def _lock_for(folder: Path) -> BaseFileLock:
    if _has_locks(folder):
        return FileLock(folder / ".lock", timeout=0)
    _log.warning("The file system of %s has no locks, so the file .in-use marks the run as busy.", folder)
    return SoftFileLock(folder / ".in-use", timeout=0)


def _acquire(lock: BaseFileLock, folder: Path) -> None:
    try:
        lock.acquire()
    except Timeout:
        message = f"another process is working in {folder}. Wait for it, or choose another --out."
        if isinstance(lock, SoftFileLock):
            message += f" If none is, a killed one has left {lock.lock_file}: delete it."
        raise InputError(message) from None


def _has_locks(folder: Path) -> bool:
    """Ask the system itself: versions of filelock take a missing lock for a held one, or for a soft one."""
    try:
        import fcntl
    except ImportError:  # Windows
        return True
    with (folder / ".lock").open("a+") as file:  # NFS gives a shared lock only to a reader
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True
