"""The shares of a link's time that go to the cyclic prefix and to the pilots."""

from dse.scenario.definition import ScenarioSettings

SYMBOLS_IN_A_SLOT = 14
_SHARE_AFTER_PREFIX = 14 / 15  # with NR's normal cyclic prefix, 14 symbols take as long as 15 without


def symbols_between_pilots(scenario: ScenarioSettings) -> float | None:
    """Return the symbols in a pilot interval, by default a slot. A flat link's are samples, and it has no slots."""
    interval_s = scenario.pilot_interval_s
    if scenario.ofdm is None:
        return interval_s * scenario.power.sampling_rate_hz if interval_s else None
    if interval_s is None:
        return SYMBOLS_IN_A_SLOT
    return interval_s * scenario.ofdm.spacing_hz * _SHARE_AFTER_PREFIX


def pilot_symbols(scenario: ScenarioSettings, users: int) -> int:
    return scenario.pilot_symbols or scenario.heard(users)


def pilot_share(scenario: ScenarioSettings, users: int) -> float:
    symbols = symbols_between_pilots(scenario)
    return pilot_symbols(scenario, users) / symbols if symbols else 0.0


def pilots_fill_the_time(scenario: ScenarioSettings, users: int) -> bool:
    return pilot_share(scenario, users) > 1 - 1e-9  # an interval in seconds is rounded


def data_share(scenario: ScenarioSettings, users: int) -> float:
    """Return the share of the samples that are neither a pilot nor a cyclic prefix."""
    after_prefix = _SHARE_AFTER_PREFIX if scenario.ofdm else 1.0
    return after_prefix * (1 - pilot_share(scenario, users))
