"""The view's scripts and styles."""

from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path


def view_script(entry: str) -> str:
    """Return one JavaScript module: the view, and the file `entry` that feeds it."""
    return "\n".join(asset(name) for name in ("dom.js", "chart.js", "tables.js", "view.js", entry))


def plotly_script() -> str:
    """Return plotly.js from its Python package, which is found but not imported."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise FileNotFoundError("the package plotly is not installed")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def asset(name: str) -> str:
    return files("dse.report.view").joinpath(name).read_text(encoding="utf-8")
