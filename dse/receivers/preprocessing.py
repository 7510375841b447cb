"""The watts of estimating the channel and of making the matrices."""

import inspect
from collections.abc import Mapping

from torch import nn

from dse.errors import InputError
from dse.nn.combiners import covariance_macs
from dse.nn.operations import fft_macs
from dse.receivers.chain import PERFECT, Chain
from dse.receivers.ports import Stages
from dse.receivers.power import PREPROCESSING
from dse.receivers.receiver import Receiver
from dse.receivers.user_modules import unwrapped
from dse.scenario import Scenario

COMBINER_INTERVAL_S = 10e-3  # the covariance follows the UEs' directions, which change far more slowly than the fading


class _UncountedError(Exception):
    pass


def preprocessing_watts(
    receiver: Receiver, scenario: Scenario, chain: Chain, modules: Mapping[str, nn.Module], stages: Stages, users: int
) -> float:
    """Return the watts for the whole carrier, by the modules' own counts of their operations."""
    try:
        matrix_macs = _macs_for_a_matrix(scenario, chain, modules, stages.ports(chain.antennas).last, users)
        combiner_macs = _macs_for_the_combiners(stages, chain.antennas, scenario.covariance_samples)
    except _UncountedError:
        setting = "pilot_interval_s" if scenario.pilot_interval_s else "coherence_samples"
        raise InputError(
            f"{setting} needs the operations of receiver '{receiver.name}'. Give its estimator and any "
            f"combiner a method macs(antennas) and its equalizer or detector macs(antennas, users), or give "
            f"power['{PREPROCESSING}']."
        ) from None
    settings = scenario.power
    assert scenario.preprocessing_samples
    energy_j = matrix_macs * settings.mac_energy_j
    if ofdm := scenario.ofdm:  # one matrix for each group of the whole carrier
        energy_j *= settings.sampling_rate_hz / ofdm.spacing_hz * ofdm.occupancy / chain.group
    matrices_w = energy_j * settings.sampling_rate_hz / scenario.preprocessing_samples
    return matrices_w + combiner_macs * settings.mac_energy_j / COMBINER_INTERVAL_S


def _macs_for_a_matrix(
    scenario: Scenario, chain: Chain, modules: Mapping[str, nn.Module], ports: int, users: int
) -> float:
    groups = scenario.ofdm.subcarriers // chain.group if scenario.ofdm else 1
    pilots = max(chain.group, 1) * (scenario.pilot_symbols or users)
    despreading = ports * fft_macs(pilots)
    estimation = 0.0
    if chain.estimator != PERFECT:
        estimation = users * _counted(modules.get(chain.estimator), ports, groups=groups)
    return despreading + estimation + _counted(modules.get(chain.equalizer), ports, users, groups=groups)


def _macs_for_the_combiners(stages: Stages, antennas: int, covariance_samples: int) -> float:
    combiners = list(stages.combiners(antennas))
    matrices = sum(_counted(combiner.module, combiner.inputs, samples=covariance_samples) for combiner in combiners)
    for combiner in combiners:
        if getattr(combiner.module, "needs_covariance", True):  # the later ones derive theirs from this one's
            return covariance_macs(combiner.inputs, covariance_samples) + matrices
    return matrices


def _counted(module: nn.Module | None, *sizes: int, groups: int = 1, samples: int = 0) -> float:
    """Return a module's operations for one group. One that asks for `groups` counts those for all that it is given."""
    count = None if module is None else getattr(unwrapped(module), "macs", None)
    if not callable(count):
        raise _UncountedError
    parameters = inspect.signature(count).parameters
    if samples and "samples" in parameters:
        return float(count(*sizes, samples=samples))
    if "groups" in parameters:
        return float(count(*sizes, groups=groups)) / groups
    return float(count(*sizes))
