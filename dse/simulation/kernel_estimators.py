"""The estimators that have a kernel."""

from collections.abc import Callable

from torch import nn

from dse.nn import BEACHES, LearnedEstimator
from dse.receivers.own_modules import OwnModule
from dse.simulation.kernels.beaches import beaches_plan, denoise
from dse.simulation.kernels.learned import aperture, estimate_learned
from dse.simulation.kernels.network import Network
from dse.simulation.kernels.simd import Array

# Refines the rows of a least-squares estimate in place, given its active antennas and its error variance.
EstimatorKernel = Callable[[Array, slice, float], None]


def estimator_kernel(module: nn.Module | None) -> EstimatorKernel | None:
    """Return what stands in for a module, or None if Torch must run it."""
    if isinstance(module, BEACHES):
        return _beaches
    if not isinstance(module, OwnModule):
        return _keep
    return _learned(module.module) if module.is_stock_network else None


def _keep(rows: Array, window: slice, variance: float) -> None:
    """Least squares and perfect knowledge need no further step."""


def _beaches(rows: Array, window: slice, variance: float) -> None:
    denoise(rows, window.start, variance, *beaches_plan(window.stop - window.start))


def _learned(estimator: nn.Module) -> EstimatorKernel:
    assert isinstance(estimator, LearnedEstimator)
    network = Network.of(estimator)

    def refine(rows: Array, window: slice, variance: float) -> None:
        antennas = window.stop - window.start
        estimate_learned(rows, window.start, variance, network, aperture(antennas, estimator._beams(antennas)))

    return refine
