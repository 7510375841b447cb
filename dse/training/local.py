"""Gradients are computed in this process, also where a cluster counts the errors."""

import copy
import logging
from dataclasses import replace

import torch

from dse.compute.devices import check_device
from dse.errors import InputError
from dse.simulation.kernels.status import KERNELS_ENABLED
from dse.simulation.simulator import Placement, Simulator
from dse.statistics.experiment import Experiment

_log = logging.getLogger(__name__)


def local_device(device: torch.device) -> torch.device:
    """Return the device if this machine has it, and else the CPU. Only a cluster's device can be missing here."""
    try:
        check_device(device)
    except InputError:
        _log.warning("Gradients are computed on this machine's CPU, since only the cluster has '%s'.", device)
        return torch.device("cpu")
    return device


def local_experiment(experiment: Experiment) -> Experiment:
    """Return the experiment on a device of this machine."""
    device = local_device(experiment.placement.device)
    if device == experiment.placement.device:
        return experiment
    local = copy.copy(experiment)
    local.placement = Placement(device, "kernels" if KERNELS_ENABLED else "torch")
    return local


def simulator_at(placement: Placement, simulator: Simulator) -> Simulator:
    """Return a simulator of the same blocks in another place, or itself if it is there."""
    return simulator if simulator.placement == placement else replace(simulator, placement=placement)
