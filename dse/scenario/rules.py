"""What a scenario's settings ask of each other, and the defaults that follow from other settings."""

import logging
import math
from collections.abc import Sequence
from typing import Any

from dse.limits import MAX_DESIGNS
from dse.scenario import airtime
from dse.scenario.definition import ScenarioSettings
from dse.scenario.layers import Author, Layer, deciding_layer
from dse.scenario.ofdm import check_size, check_waveform

_log = logging.getLogger(__name__)
_PAPER_LOADS = (1, 2, 4, 8, 16, 32, 64)
_COVERAGE_SNR_STEP_DB = 0.25  # at a low load, coverage goes from none to all within 1 dB


def derived_defaults(scenario: ScenarioSettings) -> dict[str, Any]:
    """Return the values of settings that were not given, where they depend on those that were."""
    given = scenario.model_fields_set
    defaults: dict[str, Any] = {}
    if scheme := scenario.scheme:
        defaults = {name: value for name, value in scheme.settings.items() if name not in given}
    if defaults.get("coverage", scenario.coverage) and "snr_step_db" not in given:
        defaults["snr_step_db"] = _COVERAGE_SNR_STEP_DB
    if not scenario.users:
        defaults["users"] = _default_loads(scenario)
    return defaults


def _default_loads(scenario: ScenarioSettings) -> tuple[int, ...]:
    most_heard = scenario.antennas
    if scenario.pilot_symbols:
        most_heard = min(most_heard, scenario.pilot_symbols * scenario.least_group)
    loads = [users for users in _PAPER_LOADS if scenario.heard(users) <= most_heard]
    if scenario.mcs is not None:
        loads = [users for users in loads if not airtime.pilots_fill_the_time(scenario, users)]
    return tuple(loads) or (1,)


def check_scenario(scenario: ScenarioSettings) -> None:
    """Raise `ValueError` for the first rule that the settings break."""
    _check_scheme(scenario)
    _check_target(scenario)
    check_waveform(scenario)
    _check_pilots(scenario)
    _check_motion(scenario)
    if not scenario.awaits_antennas:
        _check_array(scenario)
        _check_airtime(scenario)
        check_size(scenario)
        _check_space(scenario)


def _check_scheme(scenario: ScenarioSettings) -> None:
    scheme = scenario.scheme
    if scheme is None:
        if not scenario.is_default("mcs_table"):
            raise ValueError("mcs_table is the table that mcs is looked up in, so give that too")
        return
    name = f"mcs {scenario.mcs} of table {scenario.mcs_table}"
    if scenario.modulation != scheme.modulation:
        raise ValueError(
            f"{name} is {scheme.modulation}, not {scenario.modulation}. Leave modulation out, or set mcs to none"
        )
    if "target_ber" in scenario.model_fields_set:
        raise ValueError("give target_ber or mcs, not both. For a BER, set mcs and coverage to none")
    if scenario.target_rate is None:
        raise ValueError(f"{name} needs a target_rate, and has its own. Leave target_rate out, or set mcs to none")
    if scenario.target_rate < scheme.code_rate:
        raise ValueError(
            f"{name} has the code rate {scheme.code_rate:.3f}, which no decoder gets from a target_rate of "
            f"{scenario.target_rate:g}. Leave target_rate out, or set mcs to none"
        )


def warn_of_own_rate(scenario: ScenarioSettings, layers: Sequence[Layer]) -> None:
    """A `target_rate` beside `mcs` is the need of the user's own decoder, or else was left in a file by mistake."""
    scheme = scenario.scheme
    layer = deciding_layer(layers, "target_rate")
    if scheme and layer and layer.author == Author.FILE and scenario.target_rate != scheme.target_rate:
        _log.warning(
            "Warning: %s has target_rate = %g, which replaces the %g that mcs %d was calibrated to.",
            layer.origin,
            scenario.target_rate,
            scheme.target_rate,
            scenario.mcs,
        )


def _check_airtime(scenario: ScenarioSettings) -> None:
    users = scenario.users[-1]
    if scenario.mcs is not None and airtime.pilots_fill_the_time(scenario, users):
        period = "pilot_interval_s" if scenario.pilot_interval_s else "a slot"
        raise ValueError(
            f"the {airtime.pilot_symbols(scenario, users)} pilot symbols of {scenario.load_text(users)} leave no time "
            f"for data, since {period} has {airtime.symbols_between_pilots(scenario):.3g} symbols. "
            "Give fewer pilot_symbols, or a longer pilot_interval_s"
        )


def _check_target(scenario: ScenarioSettings) -> None:
    if scenario.target_rate is not None and "target_ber" in scenario.model_fields_set:
        raise ValueError("give target_ber or target_rate, not both")
    if scenario.coverage and not scenario.target_rate:
        raise ValueError("coverage is the share of the UEs that reach target_rate, so give that too")
    if scenario.tracking == "common" and scenario.metric == "ber":
        raise ValueError("tracking = 'common' acts on a rate, and a BER's decisions have none. Give target_rate")


def _check_motion(scenario: ScenarioSettings) -> None:
    if scenario.channel.speed_kmh and not scenario.pilot_interval_s:
        raise ValueError("channel.speed_kmh needs pilot_interval_s, the time over which an estimate grows old")
    if scenario.channel.speed_kmh and scenario.evaluator == "analytic":
        raise ValueError("the analytic estimate does not follow moving UEs. Use the bit-true evaluator")
    if scenario.pilot_interval_s and scenario.power.coherence_samples:
        raise ValueError("give pilot_interval_s or power.coherence_samples, not both: each times the preprocessing")


def _check_pilots(scenario: ScenarioSettings) -> None:
    users = scenario.users[-1]
    heard = scenario.heard(users)
    pilots = scenario.pilot_symbols
    if pilots and pilots * scenario.least_group < heard:
        raise ValueError(f"{scenario.load_text(users)} needs {heard} pilot_symbols, not {pilots}")


def _check_array(scenario: ScenarioSettings) -> None:
    users = scenario.users[-1]
    antennas = scenario.antennas
    if scenario.heard(users) > antennas:
        raise ValueError(f"{scenario.load_text(users)} is above the {antennas} antennas")
    most_active = scenario.active_antennas[-1]
    if most_active > antennas:
        raise ValueError(f"space.antennas goes up to {most_active}, but the array has {antennas} antennas")


def _check_space(scenario: ScenarioSettings) -> None:
    axes = (scenario.space.q, scenario.space.k, scenario.active_antennas, *scenario.knobs.values())
    size = math.prod(len(values) for values in axes)
    if size > MAX_DESIGNS:
        raise ValueError(f"the space has {size:,} designs, above the limit of {MAX_DESIGNS:,}")
