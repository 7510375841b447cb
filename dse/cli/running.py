"""How every command parses its arguments, reports mistakes and ends."""

import argparse
import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple, NoReturn

from dse._version import __version__
from dse.errors import InputError, is_out_of_memory
from dse.portable import shell_words
from dse.redaction import without_passwords

_EXIT_FAILING_MACHINE = 1  # a disk, a server or the memory
_EXIT_WRONG_INPUT = 2
_EXIT_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 30_000
Action = Callable[[argparse.Namespace], None]


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"dse {command}".strip(), description=description, allow_abbrev=False)
        self.add_argument("--version", action="version", version=f"uplink-dse {__version__}")

    def error(self, message: str) -> NoReturn:
        self.exit(_EXIT_WRONG_INPUT, f"{self.prog}: error: {without_passwords(message)} (see {self.prog} --help)\n")


class _AboveProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), file=sys.stderr)


def command(*flags: Callable[[Parser], object], resumes: bool = False) -> Callable[[Action], Callable[..., int]]:
    """Make an action into `main(argv)`, with its module's name and docstring. Each of `flags` adds some arguments."""

    def main(action: Action, argv: Sequence[str] | None = None) -> int:
        _tolerate_narrow_consoles()
        name = action.__module__.rpartition(".")[2]
        parser = Parser(name, sys.modules[action.__module__].__doc__)
        for add in flags:
            add(parser)
        words = sys.argv[1:] if argv is None else argv
        parser.set_defaults(command_line=f"{parser.prog} {shell_words(*words)}")
        return _run(action, parser.parse_args(words), parser.prog, resumes)

    return lambda action: partial(main, action)


def _tolerate_narrow_consoles() -> None:
    """A console that lacks ± or ′ should not end a finished run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def _run(action: Action, arguments: argparse.Namespace, program: str, resumes: bool) -> int:
    """Return the exit code. Only a fault of the program itself, or of the user's code, shows a traceback."""
    try:
        with _log_on_the_console(), _rare_garbage_collections():
            action(arguments)
    except (Exception, KeyboardInterrupt) as error:
        failure = _as_failure(error)
        if failure is None:
            raise
        message = failure.message
        if resumes and failure.exit_code != _EXIT_WRONG_INPUT:
            message += " The same command goes on from what was saved."
        print(f"{program}: {message}", file=sys.stderr)
        return failure.exit_code
    return 0


class _Failure(NamedTuple):
    exit_code: int
    message: str


def _as_failure(error: BaseException) -> _Failure | None:
    if isinstance(error, InputError):
        return _Failure(_EXIT_WRONG_INPUT, f"error: {error}")
    if isinstance(error, OSError):
        return _Failure(_EXIT_FAILING_MACHINE, f"error: {str(error).rstrip('.')}.")
    if isinstance(error, KeyboardInterrupt):
        return _Failure(_EXIT_INTERRUPTED, "interrupted.")
    if is_out_of_memory(error):
        first_line = str(error).strip().partition("\n")[0]
        reason = first_line or type(error).__name__
        message = f"error: out of memory ({reason}). Use fewer threads, antennas or designs, or more memory."
        return _Failure(_EXIT_FAILING_MACHINE, message)
    return None


@contextmanager
def _log_on_the_console() -> Iterator[None]:
    log = logging.getLogger("dse")
    handler = _AboveProgressBars()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def _rare_garbage_collections() -> Iterator[None]:
    """At Python's default, the collector walks through all of Torch again and again, for seconds in every command."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def output_file(path: Path) -> Path:
    """Make the file's folder now, so that a bad path is reported before the work and not after it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {path.parent} as the output folder: {error.strerror}.") from None
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: it is a folder, or its folder is read-only.")
    return path
