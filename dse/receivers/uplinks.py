"""A chain's modules as the `Uplink` or `OFDMUplink` that they stand for."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from dse.nn import ADCImpairments, OFDMUplink, Uplink
from dse.receivers.chain import PERFECT, Chain
from dse.scenario import Scenario
from dse.scenario.ofdm import carrier_size


def uplink_of(chain: Chain, modules: Mapping[str, nn.Module], scenario: Scenario, *, detects: bool) -> Uplink:
    """Return a chain of parts with the scenario's pilots, converters and waveform."""
    settings: dict[str, Any] = {
        "antennas": chain.antennas,
        "analog": [modules[key] for key in chain.analog],
        "adc": modules[chain.adc],
        "digital": [modules[key] for key in chain.digital],
        "estimator": modules.get(chain.estimator, PERFECT),
        "detector" if detects else "equalizer": modules[chain.equalizer],
        "pilots": scenario.pilots,
        "pilot_symbols": scenario.pilot_symbols,
        "covariance_samples": scenario.covariance_samples,
        "impairments": ADCImpairments.of(scenario.impairments),
    }
    uplink: Uplink
    if ofdm := scenario.ofdm:
        blocker_db = scenario.impairments.blocker_db
        uplink = OFDMUplink(fft_size=ofdm.fft_size, group=chain.group, blocker_db=blocker_db, **settings)
        uplink.fft = modules[chain.fft]  # type: ignore[assignment]
        if chain.fft_word:
            uplink.set_fft_word(chain.fft_word)
            uplink.carrier_size = carrier_size(scenario)
    else:
        uplink = Uplink(**settings)
    if scenario.impairments.interferers:
        uplink.unserved_users = scenario.impairments.interferers
    return uplink
