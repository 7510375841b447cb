"""The designs of a scenario."""

from itertools import product

from dse.receivers.design import Design
from dse.scenario import Scenario


def design_space(scenario: Scenario) -> list[Design]:
    return [Design(*values) for values in product(scenario.space.q, scenario.space.k, scenario.active_antennas)]
