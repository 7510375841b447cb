"""A finite-alphabet equalizer with the same datapath as FL-MMSE and better numbers in it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, as_real, check_bits, energy, is_infinite, per_matrix, smallest_divisor
from dse.nn._transforms import RealModule, derivatives_wanted
from dse.nn._values import check_not_negative, check_rows, per_row, widened
from dse.nn.equalizers import lmmse_matrix, unbiased, unbiasing_factor
from dse.nn.operations import COMPLEX_PRODUCT, REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE, lmmse_macs
from dse.nn.quantizers import Codes, midrise, optimal_step, quantize_real, round_through, straight_through

Descent = Callable[[Tensor, Tensor, Tensor, Tensor, Scalar, int], Tensor]


def rms_step(matrix: Tensor, relative_step: Scalar, antennas: Scalar) -> Tensor:
    """Return Δ [..., rows, 1] as a multiple of the RMS of each row's real and imaginary parts."""
    mean_square = (energy(matrix).sum(-1, keepdim=True) / antennas).clamp(min=smallest_divisor(matrix))
    return relative_step * (mean_square / 2).sqrt()


def _best_scale(matrix: Tensor, target: Tensor) -> Tensor:
    overlap = (matrix * target.conj()).real.sum(-1, keepdim=True)
    return overlap / energy(target).sum(-1, keepdim=True).clamp(min=smallest_divisor(target))


@torch.no_grad()
def coordinate_descent(
    target: Tensor, estimate: Tensor, regularization: Tensor, step: Tensor, bits: Scalar, sweeps: int
) -> Tensor:
    """Round each row w to the k-bit alphabet, then lower (x − w)ᴴ(ĤĤᴴ + ρ·I)(x − w) entry by entry.

    This is the excess mean squared error of using x for w, the objective of finite-alphabet MMSE
    equalization (FAME; Castañeda, Jacobsson, Durisi, Goldstein and Studer, 2020). Since μ undoes
    any gain, w is first scaled to fit its rounding, so that no effort goes into restoring the gain.

    Shapes:
        target [..., rows, B′], estimate [..., B′, U]; regularization, step and tensor bits [..., rows or 1, 1].
    """
    # `no_grad` does not stop forward mode.
    target, estimate, regularization, step = (value.detach() for value in (target, estimate, regularization, step))
    matrix = midrise(target, step, bits)
    target = target * _best_scale(matrix, target)
    leakage = (matrix - target) @ estimate
    curvature = energy(estimate).sum(-1).unsqueeze(-2) + regularization
    step = step[..., None]
    half = 2.0 ** (round_through(bits[..., None] if isinstance(bits, Tensor) else bits) - 1)
    for antenna in list(range(estimate.shape[-2])) * sweeps:
        column = slice(antenna, antenna + 1)
        row = estimate[..., antenna : antenna + 1, :]
        old = matrix[..., column]
        slope = leakage @ row.mH + regularization * (old - target[..., column])
        wanted = torch.view_as_real(old - slope / curvature[..., column])
        new = torch.view_as_complex(quantize_real(wanted, step, half))  # without the checks of `midrise`
        leakage += (new - old) * row
        matrix[..., column] = new
    return matrix


def with_rounding_gradient(matrix: Tensor, target: Tensor, step: Tensor, bits: Scalar) -> Tensor:
    """Return a matrix that was chosen for `target`, with the gradients of learned-step quantization.

    The error scales with the step, and clipped entries follow it. Step and tensor bits are [..., rows, 1].
    """
    if not derivatives_wanted():
        return matrix
    parts = torch.view_as_real(target * _best_scale(matrix, target).detach())
    steps = step[..., None]
    followed = parts * (parts.abs() < (step * (2 ** (bits - 1) - 0.5))[..., None])
    slack = ((torch.view_as_real(matrix) - followed) / steps).detach()
    return straight_through(matrix, torch.view_as_complex(followed + steps * slack))


def descent_macs(antennas: int, users: int, sweeps: int) -> int:
    """Return the MACs from the L-MMSE matrix to its entries, by the rules of `dse.nn.operations`."""
    rounding = SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX  # the row's RMS, and its step
    start = 2 * SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX + COMPLEX_PRODUCT * users  # scale, curvature and leakage
    sweep = 2 * COMPLEX_PRODUCT * users + 2 * REAL_TIMES_COMPLEX  # the slope, the move, and the new leakage
    return antennas * users * (rounding + bool(sweeps) * start + sweeps * sweep)


class TunedEqualizer(RealModule):
    """A k-bit equalizer whose rules are numbers to be learned. Each may be an `nn.Parameter`.

    1. W is the L-MMSE matrix for ρ = N0 + distortion·(N0 + U).
    2. A row's step is clipping·δ_k·(the RMS of its real and imaginary parts).
    3. `coordinate_descent` chooses the row's entries. Gradients pass straight through it.
    4. μ = gain/(xᴴĥ), which allows for the ADC's gain and the estimator's shrinkage.

    Args:
        bits: k, or inf.
        sweeps: Passes of coordinate descent. Zero is plain rounding.
        descent: A faster implementation of `coordinate_descent`.

    Shapes:
        estimate [..., B′, U] complex, of a normalized channel; N0 [...] or a number -> [..., U, B′].

    Example:
        >>> estimate = torch.randn(32, 4, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
        >>> leak = lambda sweeps: (TunedEqualizer(2, sweeps=sweeps)(estimate, 0.1) @ estimate - torch.eye(4)).norm()
        >>> bool(leak(3) < leak(0))
        True
    """

    def __init__(
        self,
        bits: float,
        *,
        clipping: Scalar = 1.0,
        distortion: Scalar = 0.0,
        gain: Scalar = 1.0,
        sweeps: int = 3,
        descent: Descent = coordinate_descent,
    ) -> None:
        super().__init__()
        self.bits = bits
        self.clipping = clipping
        self.distortion = distortion
        self.gain = gain
        self.sweeps = sweeps
        self.descent = descent

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bits" and isinstance(check_bits(value), Tensor):
            raise ValueError("the tuned equalizer needs a fixed number of bits; FLMMSE can learn it")
        if name == "sweeps" and value < 0:
            raise ValueError(f"sweeps must not be negative, got {value}")
        super().__setattr__(name, value)

    def regularization(self, noise_variance: Scalar, users: int) -> Scalar:
        return noise_variance + widened(self.distortion) * (noise_variance + users)

    def relative_step(self) -> Scalar:
        """Return a row's step in units of its RMS value."""
        return per_row(self.clipping) * (1.0 if is_infinite(self.bits) else optimal_step(int(self.bits)))

    def forward(self, estimate: Tensor, noise_variance: Scalar) -> Tensor:
        matrix, _ = self._quantize(estimate, noise_variance)
        return per_row(self.gain) * unbiased(matrix, estimate)

    def codes(self, estimate: Tensor, noise_variance: Scalar) -> Codes:
        """Return the matrix as integers and their scale, μ·Δ/2."""
        matrix, step = self._quantize(estimate, noise_variance)
        return Codes.of(matrix, step, self.bits, per_row(self.gain) * unbiasing_factor(matrix, estimate.mT))

    def _quantize(self, estimate: Tensor, noise_variance: Scalar) -> tuple[Tensor, Scalar]:
        """Return the matrix before μ, and its step."""
        check_not_negative("noise_variance", noise_variance)
        if isinstance(noise_variance, Tensor):
            noise_variance = as_real(noise_variance, estimate)
        regularization = self.regularization(noise_variance, estimate.shape[-1])
        check_not_negative("N0 + distortion·(N0 + U)", regularization)
        target = lmmse_matrix(estimate, regularization)
        check_rows("UE", target.shape[-2], clipping=self.clipping, gain=self.gain)
        if is_infinite(self.bits):
            return target, 0.0
        step = rms_step(target, self.relative_step(), target.shape[-1])
        matrix = self.descent(target, estimate, per_matrix(regularization, estimate), step, int(self.bits), self.sweeps)
        return with_rounding_gradient(matrix, target, step, self.bits), step

    def macs(self, antennas: int, users: int) -> int:
        """Return the real multiply-accumulates for one matrix, by the rules of `dse.nn.operations`."""
        return lmmse_macs(antennas, users) + descent_macs(antennas, users, self.sweeps)
