"""Scenarios: the settings of an experiment, as TOML files and as typed objects."""

from dse.scenario.loading import builtin_scenarios, load_scenario
from dse.scenario.settings import Scenario

__all__ = ["Scenario", "builtin_scenarios", "load_scenario"]
