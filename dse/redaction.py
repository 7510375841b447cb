"""Keeps passwords out of everything that is shown or stored."""

import re


def without_passwords(text: str) -> str:
    """Mask the password of every URL in `text`, before the host or in the query."""
    text = re.sub(r"(:/*[^\s:/]*:)\S+@", r"\1***@", text)
    return re.sub(r"(?i)((?:password|passwd|pwd)=)[^\s&]+", r"\1***", text)
