"""The interactive view of fronts. Every TensorBoard in the environment imports this package, so it stays light.

A run's view is a dictionary of JSON parts: its `HEADER`, and one part for each set of designs that the header names.
"""

from typing import Any

View = dict[str, dict[str, Any]]
HEADER = "run"
PLUGIN_NAME = "dse_fronts"
VIEW_VERSION = 1  # of the parts' layout, which event files keep
