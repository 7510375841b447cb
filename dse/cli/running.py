"""How every command parses its arguments, reports mistakes and ends."""

import argparse
import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from dse._version import __version__
from dse.errors import InputError, is_out_of_memory
from dse.portable import shell_words
from dse.redaction import without_passwords
from dse.report.wording import tensorboard_command

# At Python's default, the collector walks through all of Torch again and again, for some seconds in every command.
_OBJECTS_BETWEEN_COLLECTIONS = 30_000
Action = Callable[[argparse.Namespace], None]


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"dse {command}".strip(), description=description, allow_abbrev=False)
        self.add_argument("--version", action="version", version=f"uplink-dse {__version__}")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {without_passwords(message)} (see {self.prog} --help)\n")


class _AboveProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), file=sys.stderr)


def command(*flags: Callable[[Parser], object], resumes: bool = False) -> Callable[[Action], Callable[..., int]]:
    """Make an action into `main(argv)`, with its module's name and docstring. Each of `flags` adds some arguments."""

    def main(action: Action, argv: Sequence[str] | None = None) -> int:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a console that lacks ± or ′ should not end a finished run
                stream.reconfigure(errors="replace")
        parser = Parser(action.__module__.rpartition(".")[2], sys.modules[action.__module__].__doc__)
        for add in flags:
            add(parser)
        words = sys.argv[1:] if argv is None else argv
        parser.set_defaults(command_line=f"{parser.prog} {shell_words(*words)}")
        return _run(action, parser.parse_args(words), parser.prog, resumes)

    return lambda action: partial(main, action)


def _run(action: Action, arguments: argparse.Namespace, program: str, resumes: bool) -> int:
    """Return the exit code: 2 for a mistake in the input, 1 for a failing disk, memory or server, 130 after Ctrl-C."""
    log = logging.getLogger("dse")
    handler = _AboveProgressBars()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        action(arguments)
    except InputError as error:
        code = 2
        message = f"error: {error}"
    except OSError as error:
        code = 1
        message = f"error: {str(error).rstrip('.')}."
    except KeyboardInterrupt:
        code = 130
        message = "interrupted."
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        code = 1
        message = f"error: out of memory ({reason}). Use fewer threads, antennas or designs, or more memory."
    else:
        return 0
    finally:
        log.removeHandler(handler)
        gc.set_threshold(*thresholds)
    if resumes and code != 2:
        message += " The same command goes on from what was saved."
    print(f"{program}: {message}", file=sys.stderr)
    return code


def print_where(folder: Path) -> None:
    files = sorted(path.name for path in folder.iterdir() if path.suffix in (".csv", ".json", ".html", ".png", ".pdf"))
    print(f"\nResults are in {folder}: {', '.join(files)}")
    print(f"Open TensorBoard with: {tensorboard_command(folder)}")


def output_file(path: Path) -> Path:
    """Make the file's folder now, so that a bad path is reported before the work and not after it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {path.parent} as the output folder: {error.strerror}.") from None
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: it is a folder, or its folder is read-only.")
    return path
