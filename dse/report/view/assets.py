"""The view's scripts and styles."""

import json
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from dse.report.view.colours import DARK, LIGHT

# They are joined into one module, in this order.
_SCRIPTS = (
    "dom",
    "numbers",
    "selection",
    "curves",
    "ranges",
    "traces",
    "details",
    "chart",
    "budget",
    "choices",
    "headings",
    "settings",
    "figure",
    "saving",
    "address",
    "view",
)


def view_script(entry: str) -> str:
    """Return one JavaScript module: the view, and the script `entry` that feeds it."""
    colours = json.dumps({"light": LIGHT, "dark": DARK})
    scripts = [asset(f"scripts/{name}.js") for name in (*_SCRIPTS, entry)]
    return "\n".join([f"const COLOURS = {colours};", *scripts])


def plotly_script() -> str:
    """Return plotly.js from its Python package, which is found but not imported."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise FileNotFoundError("the package plotly is not installed")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def asset(name: str) -> str:
    return files("dse.report.view").joinpath(name).read_text(encoding="utf-8")
