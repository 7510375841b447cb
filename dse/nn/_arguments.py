"""Argument handling shared by the modules."""

import math

import torch
from torch import Tensor

Scalar = float | Tensor
MAX_BITS = 16


def check_matrix(name: str, value: Tensor, axes: str) -> None:
    if value.dim() < 2 or not value.is_complex():
        raise ValueError(
            f"{name} must be a complex tensor of shape [..., {axes}], got {value.dtype} of shape {list(value.shape)}"
        )


def check_bits(bits: Scalar) -> Scalar:
    if isinstance(bits, Tensor) or bits == math.inf:
        return bits
    if bits not in range(1, MAX_BITS + 1):
        raise ValueError(f"bits must be a whole number from 1 to {MAX_BITS} or inf, got {bits}")
    return int(bits)


def is_infinite(bits: Scalar) -> bool:
    return not isinstance(bits, Tensor) and bits == math.inf


def per_matrix(value: Scalar, like: Tensor) -> Tensor:
    """Turn a number, or one value for each matrix of a batch, into a real tensor [..., 1, 1]."""
    dtype = like.dtype.to_real()
    if not isinstance(value, Tensor):
        return torch.full((1, 1), value, dtype=dtype, device=like.device)
    return value.to(device=like.device, dtype=dtype)[..., None, None]


def energy(value: Tensor) -> Tensor:
    """Return |value|², with a gradient that is defined at zero."""
    return value.real.square() + value.imag.square()


def smallest_divisor(like: Tensor) -> float:
    """Return a floor for divisors, below which the gradient 1/x² would overflow."""
    return 16 * math.sqrt(torch.finfo(like.dtype).tiny)


def show(value: Scalar | None) -> str:
    if not isinstance(value, Tensor):
        return str(value)
    return "tensor" if value.is_meta or value.numel() > 1 else f"{value.item():.3g} (tensor)"
