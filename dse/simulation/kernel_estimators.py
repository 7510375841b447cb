"""The estimators that have a kernel, alone or inside a user's module."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from dse.nn import BEACHES, LearnedEstimator
from dse.nn._arguments import Scalar
from dse.nn._transforms import is_plain
from dse.receivers.builtin_modules import as_builtin
from dse.receivers.user_modules import UserModule
from dse.simulation.kernels.beaches import beaches_plan, denoise
from dse.simulation.kernels.compiling import Array
from dse.simulation.kernels.learned import aperture, estimate_learned
from dse.simulation.kernels.network import Network
from dse.simulation.kernels.rows import empty_rows, from_rows, put_rows

# Refines the rows of a least-squares estimate in place, given its active antennas and its error variance.
EstimatorKernel = Callable[[Array, slice, float], None]


def estimator_kernel(module: nn.Module | None) -> EstimatorKernel | None:
    """Return what stands in for a module, or None if Torch must run it."""
    if isinstance(module, BEACHES):
        return _beaches
    if not isinstance(module, UserModule):
        return _keep
    return _learned(module.module) if module.is_builtin_network else None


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


def use_beaches_kernel(module: nn.Module) -> None:
    """Put the kernel in each unaltered `BEACHES` that a user's estimator holds. The module must be a private copy."""
    for inner in module.modules() if isinstance(module, UserModule) and module.part == "estimator" else ():
        if type(inner) is BEACHES and as_builtin("estimator", inner):
            inner.__class__ = _KernelBEACHES


class _KernelBEACHES(BEACHES):
    def forward(self, estimate: Tensor, error_variance: Scalar) -> Tensor:
        usual = is_plain(estimate) and estimate.dtype == torch.complex64 and estimate.dim() == 3 and estimate.numel()
        if not (usual and isinstance(error_variance, float) and error_variance > 0):
            return super().forward(estimate, error_variance)
        realizations, antennas, users = estimate.shape
        rows = empty_rows(realizations * users, antennas)
        put_rows(estimate.mT.contiguous().numpy(force=True), 0, False, rows)
        _beaches(rows, slice(0, antennas), error_variance)
        return torch.from_numpy(from_rows(rows, realizations, users, 0, antennas)).mT
