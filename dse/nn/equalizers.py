"""Linear equalizers.

An equalizer is any module that maps (channel estimate [..., B′, U], noise variance N0) to the matrix
Vᴴ [..., U, B′] whose product with the converted samples gives the symbol estimates.
"""

import torch
from torch import Tensor, nn

from dse.nn._arguments import (
    Scalar,
    check_bits,
    check_matrix,
    is_infinite,
    per_matrix,
    real_dtype,
    show,
    smallest_divisor,
)
from dse.nn._transforms import RealModule
from dse.nn.quantizers import midrise, round_through


def lmmse_matrix(estimate: Tensor, regularization: Scalar) -> Tensor:
    """Return Wᴴ = (ĤᴴĤ + ρ·I)⁻¹Ĥᴴ for ρ > 0."""
    check_matrix("estimate", estimate, "antennas, users")
    matched = estimate.mH
    identity = torch.eye(estimate.shape[-1], dtype=real_dtype(estimate), device=estimate.device)
    gram = matched @ estimate + per_matrix(regularization, estimate, "noise_variance") * identity
    # Pivoted LU survives rounding that would break a Cholesky factor, and `_ex` does not wait for a GPU.
    return torch.linalg.inv_ex(gram).inverse @ matched


def unbiased(matrix: Tensor, estimate: Tensor) -> Tensor:
    """Scale each row xᴴ by μ = 1/(xᴴĥ). A UE whose estimate is all zero gets a zero row."""
    gain = (matrix * estimate.mT).sum(-1, keepdim=True)
    usable = gain.abs() > smallest_divisor(gain)
    return matrix * (usable / torch.where(usable, gain, 1))


class LMMSE(nn.Module):
    """The unbiased linear MMSE equalizer diag(μ)·(ĤᴴĤ + N0·I)⁻¹Ĥᴴ.

    Shapes:
        estimate [..., B′, U] complex, N0 [...] or a number -> [..., U, B′].

    Example:
        >>> LMMSE()(torch.tensor([[1j], [1.0]]), 0.1) @ torch.tensor([1j, 1.0])
        tensor([1.+0.j])
    """

    def forward(self, estimate: Tensor, noise_variance: Scalar) -> Tensor:
        return unbiased(lmmse_matrix(estimate, noise_variance), estimate)


class FLMMSE(RealModule):
    """The finite-alphabet L-MMSE equalizer (Castañeda et al., 2020), with unbiased scaling.

    Each row of the L-MMSE matrix passes the k-bit midrise quantizer with
    Δ = 2^(1−k)·(the row's largest |Re| or |Im|).

    Args:
        bits: k. Infinity gives `LMMSE`; an `nn.Parameter` is learned, and rounded when used.

    Shapes:
        estimate [..., B′, U] complex, N0 [...] or a number -> [..., U, B′].

    Example:
        >>> FLMMSE(1)(torch.tensor([[3 - 3j], [1 - 1j]]), 0.1)
        tensor([[0.1250+0.1250j, 0.1250+0.1250j]])
    """

    def __init__(self, bits: Scalar) -> None:
        super().__init__()
        self.bits = check_bits(bits)

    def forward(self, estimate: Tensor, noise_variance: Scalar) -> Tensor:
        matrix = lmmse_matrix(estimate, noise_variance)
        if not is_infinite(self.bits):
            peak = torch.maximum(matrix.real.abs(), matrix.imag.abs()).amax(-1, keepdim=True)
            step = torch.where(peak > 0, peak, 1) * 2.0 ** (1 - round_through(self.bits))
            matrix = midrise(matrix, step, self.bits)
        return unbiased(matrix, estimate)

    def extra_repr(self) -> str:
        return f"bits={show(self.bits)}"
