"""An export's folder, which never holds the files of two exports at once."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from dse.campaign.locking import locked
from dse.errors import InputError
from dse.hardware.files import FILES
from dse.portable import replace_file

INCOMPLETE = "EXPORT_INCOMPLETE.txt"
_INCOMPLETE_NOTE = b"`dse export` did not finish in this folder. Run it again with --force.\n"


class _Move(NamedTuple):
    source: Path
    target: Path


def check_folder(out: Path, *, overwrite: bool) -> None:
    """Refuse a folder in which an export would replace a folder, or a file without `overwrite`."""
    for name in FILES:
        path = out / name
        if path.is_dir():
            raise InputError(f"{path} exists. Choose another --out.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose another --out, or give --force.")


@contextmanager
def claimed(out: Path, *, overwrite: bool) -> Iterator[None]:
    """Keep other exports out of the folder. It is checked under the lock, since one may just have finished."""
    with locked(out):
        check_folder(out, overwrite=overwrite)
        yield


def publish(out: Path, contents: Mapping[str, bytes]) -> None:
    """Put an export's files in the place of all earlier ones, also those that it lacks.

    The folder must be `claimed`. An error or Ctrl-C leaves the earlier export. A killed process may leave a part of
    either one, with the file `INCOMPLETE`: all old files leave before the first new one comes.
    """
    marker = out / INCOMPLETE
    was_incomplete = marker.exists()
    _remove_hidden_copies(out)
    leaving = [_Move(out / name, _retired(out, name)) for name in FILES if os.path.lexists(out / name)]
    names = sorted(contents, key=FILES.index)
    coming = [_Move(_draft(out, name), out / name) for name in reversed(names)]
    begun: list[_Move] = []
    try:
        for name in names:
            replace_file(_draft(out, name), contents[name])
        marker.write_bytes(_INCOMPLETE_NOTE)
        for move in leaving + coming:
            begun.append(move)
            move.source.replace(move.target)
    except BaseException:
        _undo(begun)
        if not was_incomplete:
            marker.unlink(missing_ok=True)
        _remove_hidden_copies(out)
        raise
    marker.unlink()
    _remove_hidden_copies(out)


def _undo(moves: list[_Move]) -> None:
    for move in reversed(moves):
        if not os.path.lexists(move.source):  # the last one may not have happened
            move.target.replace(move.source)


def _draft(out: Path, name: str) -> Path:
    return out / f".{name}.dse-new"


def _retired(out: Path, name: str) -> Path:
    return out / f".{name}.dse-old"


def _remove_hidden_copies(out: Path) -> None:
    for name in FILES:
        _draft(out, name).unlink(missing_ok=True)
        _retired(out, name).unlink(missing_ok=True)
