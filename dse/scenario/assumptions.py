"""What a scenario's numbers take for granted, in plain words. Each clause names something that a real link lacks."""

import math
from collections.abc import Collection, Iterator

from dse.scenario.definition import ScenarioSettings


def assumptions(
    scenario: ScenarioSettings, *, has_environment: bool = False, own_power: Collection[str] = ()
) -> list[str]:
    """Return the clauses that hold.

    Args:
        has_environment: A user's environment may move the UEs, so with one nothing is said of that.
        own_power: The names of the parts of the power that the receiver adds.
    """
    clauses = list(_decoding(scenario))
    if not scenario.channel.speed_kmh and not has_environment:
        clauses.append("UEs stand still")
    clauses += _front_end(scenario)
    clauses += _power(scenario, {name.lower() for name in own_power})
    return clauses


def _decoding(scenario: ScenarioSettings) -> Iterator[str]:
    if scenario.evaluator == "analytic":
        yield "losses are analytic estimates"
    if scenario.metric == "ber":
        yield "bits are uncoded"
        return
    if scenario.metric == "rate":
        yield "the target is a mean rate, not a block error rate"
    elif scenario.mcs is None:
        yield "a UE is served if it reaches the rate"
    else:
        yield "a block decodes if its rate would in AWGN"
    if scenario.tracking == "ideal" and scenario.ofdm:
        yield "the decoder is told each group's true gain"
    elif scenario.tracking != "none":
        yield "the decoder is told each UE's true gain"


def _front_end(scenario: ScenarioSettings) -> Iterator[str]:
    if scenario.estimator == "perfect":
        yield "the channel is known"
    elif scenario.pilots == "ideal":
        yield "pilots bypass the ADCs"
    ofdm = scenario.ofdm
    if ofdm is None:
        return
    if ofdm.fft == "exact":
        yield "the FFT is exact"
    is_a_slice = ofdm.fft_size * ofdm.spacing_hz < scenario.power.sampling_rate_hz * (1 - 1e-9)
    if is_a_slice and not ofdm.carrier_occupancy and scenario.power_control_ratio < math.inf:
        yield "power control sees only the slice"


def _power(scenario: ScenarioSettings, own_parts: Collection[str]) -> Iterator[str]:
    left_out = []
    if not scenario.preprocessing_samples and "preprocessing" not in own_parts:
        left_out.append("preprocessing")
    if not scenario.power.rf_chain_w and "rf" not in own_parts:
        left_out.append("RF")
    if len(left_out) > 1:
        yield "preprocessing and RF power are not counted"
    elif left_out:
        yield f"{left_out[0]} power is not counted"
