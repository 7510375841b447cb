"""Linear equalizers.

An equalizer is any module that maps (channel estimate [..., B′, U], noise variance N0) to the matrix
Vᴴ [..., U, B′] whose product with the converted samples gives the symbol estimates.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from dse.nn._arguments import Scalar, check_bits, check_matrix, is_infinite, per_matrix, real_dtype, smallest_divisor
from dse.nn._transforms import RealModule
from dse.nn._values import check_rows, per_row
from dse.nn.operations import REAL_TIMES_COMPLEX, lmmse_macs
from dse.nn.quantizers import Codes, Quantized, midrise, round_through


def lmmse_matrix(estimate: Tensor, regularization: Scalar, rows: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """Return Wᴴ = (ĤᴴĤ + ρ·I)⁻¹Ĥᴴ for ρ > 0, or only the rows that `rows` takes from a matrix."""
    check_matrix("estimate", estimate, "antennas, users")
    matched = estimate.mH.resolve_conj()
    identity = torch.eye(estimate.shape[-1], dtype=real_dtype(estimate), device=estimate.device)
    gram = matched @ estimate + per_matrix(regularization, estimate, "noise_variance") * identity
    # Pivoted LU survives rounding that would break a Cholesky factor, and `_ex` reads no error code on the host.
    inverse = torch.linalg.inv_ex(gram).inverse
    if rows is not None:
        inverse = rows(inverse)
    return inverse @ matched


def peak_step(matrix: Tensor, bits: Scalar) -> Tensor:
    """Return Δ [..., rows, 1] that puts each row's largest real or imaginary part on the quantizer's clamp."""
    parts = torch.view_as_real(matrix.resolve_conj()).flatten(-2)
    peak = torch.maximum(parts.amax(-1, keepdim=True), -parts.amin(-1, keepdim=True))  # `abs` would copy them
    return torch.where(peak > 0, peak, 1) * 2.0 ** (1 - bits)


def unbiasing_factor(matrix: Tensor, own_channels: Tensor) -> Tensor:
    """Return μ = 1/(xᴴĥ) for each row xᴴ and its UE's estimate, both [..., rows, B′]. It is zero if ĥ is."""
    gain = (matrix * own_channels).sum(-1, keepdim=True)
    usable = gain.abs() > smallest_divisor(gain)
    return usable / torch.where(usable, gain, 1)


def unbiased(matrix: Tensor, estimate: Tensor) -> Tensor:
    """Scale each row of a matrix [..., U, B′] to the gain one on its UE's column of the estimate [..., B′, U]."""
    return matrix * unbiasing_factor(matrix, estimate.mT)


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

    def macs(self, antennas: int, users: int) -> int:
        """Return the real multiply-accumulates for one matrix, by the rules of `dse.nn.operations`."""
        return lmmse_macs(antennas, users)


class FLMMSE(RealModule):
    """The finite-alphabet L-MMSE equalizer (Castañeda et al., 2020), with unbiased scaling.

    Each row of the L-MMSE matrix passes the k-bit midrise quantizer with
    Δ = 2^(1−k)·(the row's largest |Re| or |Im|).

    Args:
        bits: k. Infinity gives `LMMSE`; an `nn.Parameter` is learned, and rounded when used.
            A vector [U] is one width for each UE, and [..., 1, 1] a batch of designs.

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
        return unbiased(self._quantize(estimate, noise_variance).matrix, estimate)

    def codes(self, estimate: Tensor, noise_variance: Scalar) -> Codes:
        """Return the matrix as integers and their scale, μ·Δ/2."""
        matrix, step, bits = self._quantize(estimate, noise_variance)
        return Codes.of(matrix, step, bits, unbiasing_factor(matrix, estimate.mT))

    def _quantize(self, estimate: Tensor, noise_variance: Scalar) -> Quantized:
        """Return the matrix before μ."""
        matrix = lmmse_matrix(estimate, noise_variance)
        check_rows("UE", matrix.shape[-2], bits=self.bits)
        bits = per_row(self.bits)
        if is_infinite(bits):
            return Quantized(matrix, 0.0, bits)
        step = peak_step(matrix, round_through(bits))
        return Quantized(midrise(matrix, step, bits), step, bits)

    def macs(self, antennas: int, users: int) -> int:
        """Return the real multiply-accumulates for one matrix, by the rules of `dse.nn.operations`."""
        return lmmse_macs(antennas, users) + REAL_TIMES_COMPLEX * antennas * users
