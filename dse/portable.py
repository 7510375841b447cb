"""Files, databases and printed commands, in forms that hold on every operating system."""

import os
import re
import shlex
import sys
from pathlib import Path
from urllib.parse import quote

_PLAIN_ON_WINDOWS = re.compile(r"[\w\\/:.,=+-]+")


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that a reader, or a crash, never meets half of it."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def sqlite_uri(path: Path, options: str) -> str:
    """`Path.as_uri` would make a UNC path's server the URI's authority, which SQLite refuses."""
    return f"file:{quote(bytes(path.absolute()), safe='')}?{options}"


def shell_words(*words: str | Path) -> str:
    """Quote words for the user's shell. Windows' cmd knows only double quotes."""
    texts = [str(word) for word in words]
    if sys.platform != "win32":
        return shlex.join(texts)
    return " ".join(text if _PLAIN_ON_WINDOWS.fullmatch(text) else f'"{text}"' for text in texts)
