"""Where single precision is not enough for the equalizer's matrix."""

from dse.scenario import Scenario

_WORST_CONDITION = 1e4  # of ĤᴴĤ + N0·I
_STRONG_INTERFERER_DB = 25.0


def needs_double(scenario: Scenario, users: int, noise_variance: float) -> bool:
    """Tell whether ĤᴴĤ + N0·I may be too ill-conditioned to invert in float32."""
    if scenario.heard(users) == 1:
        return False
    impairments = scenario.impairments
    gain = 1.0
    if impairments.interferers > 1:  # one strong column is only a scaling, but two may be nearly parallel
        gain = max(1.0, 10 ** (impairments.interferer_db / 10))
    return gain * scenario.antennas / noise_variance > _WORST_CONDITION


def has_strong_interferers(scenario: Scenario) -> bool:
    """Tell whether single precision would show in a loss, so that even detectors and whole chains get double."""
    impairments = scenario.impairments
    return impairments.interferers > 1 and impairments.interferer_db > _STRONG_INTERFERER_DB
