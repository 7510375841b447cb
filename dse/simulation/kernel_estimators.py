"""The estimators that have a kernel, alone or inside a user's module."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from dse.nn import BEACHES, LearnedEstimator, LSEstimator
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
    """Return what stands in for an estimator, or None if Torch must run it. Perfect knowledge has no module."""
    if isinstance(module, BEACHES):
        return _refine_by_beaches
    if module is None or isinstance(module, LSEstimator):
        return _leave_unrefined
    if isinstance(module, UserModule) and module.is_builtin_network:
        return _learned_kernel(module.module)
    return None


def _leave_unrefined(rows: Array, window: slice, error_variance: float) -> None:
    """Least squares and perfect knowledge need no further step."""


def _refine_by_beaches(rows: Array, window: slice, error_variance: float) -> None:
    plan = beaches_plan(window.stop - window.start)
    denoise(rows, window.start, error_variance, plan.chirp, plan.spectra, plan.twiddles)


def _learned_kernel(estimator: nn.Module) -> EstimatorKernel:
    assert isinstance(estimator, LearnedEstimator)
    network = Network.of(estimator)

    def refine(rows: Array, window: slice, error_variance: float) -> None:
        antennas = window.stop - window.start
        tables = aperture(antennas, estimator._beams(antennas))
        estimate_learned(rows, window.start, error_variance, network, tables)

    return refine


def use_beaches_kernel(module: nn.Module) -> None:
    """Replace each unaltered `BEACHES` in a user's estimator by one that calls the kernel.

    The module is changed in place, so it must be a private copy. Other parts are left as they are.
    """
    if not isinstance(module, UserModule) or module.part != "estimator":
        return
    for parent in list(module.modules()):
        for name, child in list(parent._modules.items()):  # `named_children` would skip a child's second name
            if type(child) is BEACHES and as_builtin("estimator", child):
                parent._modules[name] = _KernelBEACHES(child)


class _KernelBEACHES(BEACHES):
    """Runs the kernel on the inputs that the simulator gives, and Torch on all others."""

    def __init__(self, original: BEACHES) -> None:
        super().__init__()
        vars(self).update(vars(original))  # with whatever the user has attached to it

    def forward(self, estimate: Tensor, error_variance: Scalar) -> Tensor:
        if _suits_the_kernel(estimate) and isinstance(error_variance, float) and error_variance > 0:
            return _beaches_of_tensor(estimate, error_variance)
        return super().forward(estimate, error_variance)


def _suits_the_kernel(estimate: Tensor) -> bool:
    return is_plain(estimate) and estimate.dtype == torch.complex64 and estimate.dim() == 3 and estimate.numel() > 0


def _beaches_of_tensor(estimate: Tensor, error_variance: float) -> Tensor:
    """Return the denoised estimate [R, B′, U]."""
    realizations, antennas, users = estimate.shape
    by_user = estimate.mT.contiguous().numpy(force=True)
    rows = empty_rows(realizations * users, antennas)
    put_rows(by_user, first=0, conjugate=False, rows=rows)
    _refine_by_beaches(rows, slice(0, antennas), error_variance)
    denoised = from_rows(rows, realizations, users, 0, antennas)
    return torch.from_numpy(denoised).mT
