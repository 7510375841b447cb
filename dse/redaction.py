"""Keeps passwords out of everything that is shown or stored."""

import re

_BEFORE_THE_HOST = re.compile(r"(?P<user>:/*[^\s:/]*:)\S+@")
_IN_THE_QUERY = re.compile(r"(?P<key>(?:password|passwd|pwd)=)[^\s&]+", re.IGNORECASE)


def without_passwords(text: str) -> str:
    """Mask the password of every URL in `text`, before the host or in the query."""
    text = _BEFORE_THE_HOST.sub(r"\g<user>***@", text)
    return _IN_THE_QUERY.sub(r"\g<key>***", text)
