"""The uniform midrise quantizer, its straight-through gradients and its response to Gaussian input."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn._arguments import MAX_BITS, Scalar, as_real, check_bits, is_infinite, real_dtype
from dse.nn._transforms import RealModule, constant, derivatives_wanted
from dse.nn._values import check_not_negative, check_values, widened


def straight_through(forward: Tensor, backward: Tensor) -> Tensor:
    """Return exactly the value of `forward`, with the gradient of `backward`."""
    return forward.detach() + (backward - backward.detach())


def round_through(value: Scalar, low: float = 1, high: float = MAX_BITS) -> Scalar:
    """Round a tensor to a whole number in [low, high], with gradient one. Numbers pass unchanged."""
    if not isinstance(value, Tensor):
        check_not_negative("a number of bits or antennas", value)
        return value
    return straight_through(widened(value).round().clamp(low, high), value)


def midrise(x: Tensor, step: Scalar, bits: Scalar) -> Tensor:
    """Quantize to Δ·(clamp(⌊x/Δ⌋, −2^(bits−1), 2^(bits−1) − 1) + ½), I and Q apart.

    The gradient in `x` is one inside the range ±Δ·2^(bits−1) and on its edge, and zero outside. `step` and a tensor
    `bits` get the gradients of learned-step quantization (Esser et al., 2020).

    Args:
        x: Real or complex, any shape. Half precision gives single precision, in which the levels are exact.
        step: Δ > 0, broadcast against `x`. On a GPU or under a transform its sign is not checked.
        bits: A whole number, inf for no quantization, or a tensor like `step`, which is rounded into 1 to 16.

    Example:
        >>> midrise(torch.tensor([-9.0, -0.1, 0.0, 1.0, 2.0]), 1.0, 2)
        tensor([-1.5000, -0.5000,  0.5000,  1.5000,  1.5000])
    """
    if is_infinite(check_bits(bits)):
        return x
    check_values("the quantizer's step", step, "be positive", lambda step: step <= 0)
    x = widened(x)
    step = widened(step)
    half = 2.0 ** (round_through(bits) - 1)
    if isinstance(half, Tensor):
        half = as_real(half, x)
    if not x.is_complex():
        return quantize_real(x, step, half)
    if derivatives_wanted() or isinstance(half, Tensor):
        return torch.complex(quantize_real(x.real, step, half), quantize_real(x.imag, step, half))
    # I and Q together, as a last axis, take fewer and dense passes.
    if isinstance(step, Tensor):
        step = step[..., None]
    parts = quantize_real(torch.view_as_real(x.resolve_conj()), step, half)
    return torch.view_as_complex(parts.contiguous())


def quantize_real(x: Tensor, step: Scalar, half: Scalar) -> Tensor:
    """Return `midrise` of real values, without its checks, for `half` levels on each side of zero."""
    scaled = x / step
    levels = midrise_levels(scaled, half)
    if derivatives_wanted():
        # Not by `clamp`, whose slope on the edge depends on Torch's release.
        clipped = torch.where(scaled.abs() <= half, scaled, half * scaled.detach().sign())
        levels = straight_through(levels, clipped)
    return step * levels


def midrise_levels(scaled: Tensor, half: Scalar, *, in_place: bool = False) -> Tensor:
    """Return the quantizer's output in units of its step, for `half` levels on each side of zero."""
    out = scaled if in_place else None
    index = torch.floor(scaled, out=out)
    if isinstance(half, Tensor):  # `clamp` is slow between tensors that broadcast
        index = torch.maximum(index, -half, out=out)
        index = torch.minimum(index, half - 1, out=out)
    else:
        index = torch.clamp(index, -half, half - 1, out=out)
    return index.add_(0.5)


class Quantized(NamedTuple):
    """A matrix on the levels of `midrise`. With infinite bits it is the matrix as it was, and its step is zero."""

    matrix: Tensor
    step: Scalar
    bits: Scalar


class Codes(NamedTuple):
    """A quantized matrix as hardware holds it. Its value is scale·(codes[..., 0] + j·codes[..., 1]).

    Attributes:
        codes: Odd integers, twice the level in steps, for I and Q: int32 [..., rows, columns, 2].
        scale: [..., rows, 1]. It is complex for an equalizer, where it includes μ.
        bits: Each row's width: int32 [..., rows, 1].
    """

    codes: Tensor
    scale: Tensor
    bits: Tensor

    @classmethod
    def of(cls, quantized: Tensor, step: Scalar, bits: Scalar, factor: Scalar = 1.0) -> "Codes":
        """Return the codes of `factor` times a complex matrix that `midrise` made with this step and these bits."""
        if is_infinite(bits):
            raise ValueError("with infinitely many bits there are no integer codes")
        unit = torch.as_tensor(step / 2, dtype=real_dtype(quantized), device=quantized.device)
        parts = torch.view_as_real(quantized.resolve_conj())
        codes = (parts / unit[..., None]).round().int()
        widths = torch.as_tensor(round_through(bits), device=codes.device).int()
        rows = (*quantized.shape[:-1], 1)
        return cls(codes, (factor * unit).expand(rows), widths.expand(rows))


def gaussian_response(step: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Return E[x·Q(x)], the Bussgang gain, and E[Q(x)²] for a unit real Gaussian x."""
    index = torch.arange(1, 2 ** (bits - 1), dtype=step.dtype, device=step.device)
    # Beyond 12 sigma the terms vanish, and denormal numbers would slow everything down.
    thresholds = (step[..., None] * (index / math.sqrt(2))).clamp(max=8.5)
    gain = step * (1 + 2 * torch.exp(-thresholds.square()).sum(-1)) / math.sqrt(2 * math.pi)
    power = step.square() * (0.25 + 2 * (index * torch.erfc(thresholds)).sum(-1))
    return gain, power


@constant
def optimal_step(bits: int) -> float:
    """Return the step that minimizes the mean squared error for a unit real Gaussian.

    Example:
        >>> round(optimal_step(3), 4)
        0.586
    """
    check_bits(bits)
    low = 2.0 ** (1 - bits)
    high = 2.0 ** (4 - bits)
    for _ in range(48):  # bisection
        middle = (low + high) / 2
        gain, power = gaussian_response(torch.tensor(middle, dtype=torch.float64, device="cpu"), bits)
        # At the optimum the error is orthogonal to the output.
        if gain > power:
            low = middle
        else:
            high = middle
    return (low + high) / 2


class MidriseQuantizer(RealModule):
    """`midrise` as a module. Pass an `nn.Parameter` as `bits` to learn the resolution.

    Example:
        >>> MidriseQuantizer(1)(torch.tensor([0.3 - 2j]), step=2.0)
        tensor([1.-1.j])
    """

    def __init__(self, bits: Scalar) -> None:
        super().__init__()
        self.bits = check_bits(bits)

    def forward(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return midrise(x, step, self.bits)
