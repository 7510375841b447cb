"""A finite-alphabet equalizer with the same datapath as FL-MMSE and better numbers in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, as_real, check_bits, energy, is_infinite, per_matrix, smallest_divisor
from dse.nn._transforms import RealModule, derivatives_wanted
from dse.nn._values import check_not_negative, check_rows, per_row, widened
from dse.nn.equalizers import lmmse_matrix, unbiased, unbiasing_factor
from dse.nn.operations import COMPLEX_PRODUCT, REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE, lmmse_macs
from dse.nn.quantizers import Codes, Quantized, midrise, optimal_step, quantize_real, round_through, straight_through

# A function with the arguments and the result of `coordinate_descent`.
Descent = Callable[[Tensor, Tensor, Tensor, Tensor, Scalar, int], Tensor]


def rms_step(matrix: Tensor, relative_step: Scalar, antennas: Scalar) -> Tensor:
    """Return Δ [..., rows, 1] as a multiple of the RMS of each row's real and imaginary parts."""
    mean_square = (energy(matrix).sum(-1, keepdim=True) / antennas).clamp(min=smallest_divisor(matrix))
    return relative_step * (mean_square / 2).sqrt()


def _best_scale(matrix: Tensor, target: Tensor) -> Tensor:
    """Return the real factor [..., rows, 1] that brings each row of `target` closest to that of `matrix`."""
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
    target = target.detach()
    estimate = estimate.detach()
    regularization = regularization.detach()
    step = step.detach()

    matrix = midrise(target, step, bits)
    target = target * _best_scale(matrix, target)
    leakage = (matrix - target) @ estimate  # what each row's error lets through of each UE
    curvature = energy(estimate).sum(-1).unsqueeze(-2) + regularization
    # An entry is rounded with I and Q as a last axis.
    step = step[..., None]
    if isinstance(bits, Tensor):
        bits = bits[..., None]
    half = 2.0 ** (round_through(bits) - 1)
    for _ in range(sweeps):
        for antenna in range(estimate.shape[-2]):
            column = slice(antenna, antenna + 1)
            gains = estimate[..., antenna : antenna + 1, :]
            old = matrix[..., column]
            slope = leakage @ gains.mH + regularization * (old - target[..., column])
            minimum = torch.view_as_real(old - slope / curvature[..., column])
            new = torch.view_as_complex(quantize_real(minimum, step, half))
            leakage += (new - old) * gains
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
    highest_level = step * (2 ** (bits - 1) - 0.5)
    is_inside = parts.abs() < highest_level[..., None]
    unclipped = parts * is_inside
    error_in_steps = ((torch.view_as_real(matrix) - unclipped) / steps).detach()
    return straight_through(matrix, torch.view_as_complex(unclipped + steps * error_in_steps))


def descent_macs(antennas: int, users: int, sweeps: int) -> int:
    """Return the MACs from the L-MMSE matrix to its entries, by the rules of `dse.nn.operations`."""
    rounding = SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX  # the row's RMS, and its step
    start = 2 * SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX + COMPLEX_PRODUCT * users  # scale, curvature and leakage
    sweep = 2 * COMPLEX_PRODUCT * users + 2 * REAL_TIMES_COMPLEX  # the slope, the move, and the new leakage
    for_each_entry = rounding + start + sweeps * sweep if sweeps else rounding
    return antennas * users * for_each_entry


class Target(NamedTuple):
    """The L-MMSE matrix that an equalizer's entries are chosen for."""

    matrix: Tensor  # [..., U, B′]
    regularization: Tensor  # ρ, [..., 1, 1]


class DescentEqualizer(RealModule):
    """What `TunedEqualizer` and `PooledEqualizer` share: the target, the descent to its entries, and μ.

    A subclass chooses each row's step and width, in `_quantize`.
    """

    distortion: Scalar
    gain: Scalar
    sweeps: int
    descent: Descent

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "sweeps" and value < 0:
            raise ValueError(f"sweeps must not be negative, got {value}")
        super().__setattr__(name, value)

    def regularization(self, noise_variance: Scalar, users: int) -> Scalar:
        """Return ρ = N0 + distortion·(N0 + U)."""
        return noise_variance + widened(self.distortion) * (noise_variance + users)

    def codes(self, estimate: Tensor, noise_variance: Scalar) -> Codes:
        """Return the matrix as integers, with each row's scale μ·Δ/2 and its width."""
        matrix, step, bits = self._quantize(estimate, noise_variance)
        return Codes.of(matrix, step, bits, per_row(self.gain) * unbiasing_factor(matrix, estimate.mT))

    def _matrix(self, estimate: Tensor, noise_variance: Scalar) -> Tensor:
        """Return the matrix with μ."""
        quantized = self._quantize(estimate, noise_variance)
        return per_row(self.gain) * unbiased(quantized.matrix, estimate)

    def _quantize(self, estimate: Tensor, noise_variance: Scalar) -> Quantized:
        """Return the matrix before μ."""
        raise NotImplementedError

    def _target(self, estimate: Tensor, noise_variance: Scalar) -> Target:
        check_not_negative("noise_variance", noise_variance)
        if isinstance(noise_variance, Tensor):
            noise_variance = as_real(noise_variance, estimate)
        regularization = self.regularization(noise_variance, estimate.shape[-1])
        check_not_negative("N0 + distortion·(N0 + U)", regularization)
        matrix = lmmse_matrix(estimate, regularization)
        check_rows("UE", matrix.shape[-2], gain=self.gain)
        return Target(matrix, per_matrix(regularization, estimate))

    def _descend(self, target: Target, estimate: Tensor, step: Tensor, bits: Scalar) -> Quantized:
        matrix = self.descent(target.matrix, estimate, target.regularization, step, bits, self.sweeps)
        return Quantized(with_rounding_gradient(matrix, target.matrix, step, bits), step, bits)


class TunedEqualizer(DescentEqualizer):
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
        super().__setattr__(name, value)

    def relative_step(self) -> Scalar:
        """Return a row's step in units of its RMS value."""
        unit_step = 1.0 if is_infinite(self.bits) else optimal_step(int(self.bits))
        return per_row(self.clipping) * unit_step

    def forward(self, estimate: Tensor, noise_variance: Scalar) -> Tensor:
        return self._matrix(estimate, noise_variance)

    def _quantize(self, estimate: Tensor, noise_variance: Scalar) -> Quantized:
        target = self._target(estimate, noise_variance)
        antennas, users = estimate.shape[-2:]
        check_rows("UE", users, clipping=self.clipping)
        if is_infinite(self.bits):
            return Quantized(target.matrix, 0.0, self.bits)
        step = rms_step(target.matrix, self.relative_step(), antennas)
        return self._descend(target, estimate, step, int(self.bits))

    def macs(self, antennas: int, users: int) -> int:
        """Return the real multiply-accumulates for one matrix, by the rules of `dse.nn.operations`."""
        return lmmse_macs(antennas, users) + descent_macs(antennas, users, self.sweeps)
