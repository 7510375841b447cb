"""The view as one HTML file that needs nothing else."""

import base64
import hashlib
import html
import json
from collections.abc import Sequence
from pathlib import Path

from dse.report.files import write_atomically
from dse.report.view import HEADER, View
from dse.report.view.assets import asset, plotly_script, view_script
from dse.report.view.pulse import pulse_text


def write_page(
    path: Path, views: Sequence[View], budget_db: float | None = None, *, title: str = "", live: bool = False
) -> None:
    """A `live` page is that of a run under way, whose `Pulse` keeps it up to date."""
    plotly = plotly_script()
    viewer = view_script("page")
    # The browser runs these two scripts and no other, and fetches nothing.
    allowed = f"{_script_source(plotly)} {_script_source(viewer)}"
    policy = f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data:"
    data = json.dumps({"views": views, "budget": budget_db, "title": title}, separators=(",", ":"), allow_nan=False)
    data = data.replace("<", "\\u003c")  # so that no text can end the element
    names = ", ".join(view[HEADER]["name"] for view in views)
    pulse = pulse_text("running") if live else ""
    page = f"""<!DOCTYPE html>
<html lang="en" data-pulse="{pulse}">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{html.escape(title or f"Fronts: {names}")}</title>
<style>{asset("view.css")}</style>
</head>
<body>
<noscript>This page needs JavaScript.</noscript>
<script type="application/json" id="data">{data}</script>
<script>{plotly}</script>
<script type="module">{viewer}</script>
</body>
</html>
"""
    write_atomically(path, page.encode(errors="replace"))  # a folder's name need not be valid Unicode


def _script_source(script: str) -> str:
    """Return the word by which a Content Security Policy allows this script."""
    digest = hashlib.sha256(script.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
