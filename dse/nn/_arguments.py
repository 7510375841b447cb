"""Argument handling shared by the modules."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dse.nn._values import check_not_negative

Scalar = float | Tensor
MAX_BITS = 16
_REAL_DTYPES = {dtype: dtype.to_real() for dtype in (torch.complex32, torch.complex64, torch.complex128)}


def check_matrix(name: str, value: Tensor, axes: str) -> None:
    """Refuse all but a complex matrix, or a batch of them. `axes` names its two axes in the message."""
    if value.dim() < 2 or value.dtype not in (torch.complex64, torch.complex128):
        found = f"{value.dtype} of shape {list(value.shape)}"
        raise ValueError(f"{name} must be a complex tensor of shape [..., {axes}], complex64 or wider, got {found}")


def check_equalizer(name: str, channel: Tensor, matrix: Tensor) -> None:
    """Refuse an equalizer's matrix [..., U, B] that does not fit the channel [..., B, U], which is called `name`."""
    check_matrix(name, channel, "antennas, users")
    if matrix.shape[-2:] != channel.mT.shape[-2:]:
        raise ValueError(f"matrix must have shape [..., users, antennas], got {list(matrix.shape)}")


def check_bits(bits: Scalar) -> Scalar:
    """Return a valid width as an int. Infinity passes, and so does a tensor, which is rounded where it is used."""
    if isinstance(bits, Tensor) or bits == math.inf:
        return bits
    if bits not in range(1, MAX_BITS + 1):
        raise ValueError(f"bits must be a whole number from 1 to {MAX_BITS} or inf, got {bits}")
    return int(bits)


def is_infinite(bits: Scalar) -> bool:
    return not isinstance(bits, Tensor) and bits == math.inf


def added_axes(shape: Sequence[int], batch: Sequence[int]) -> list[int] | None:
    """Return the lengths of the axes that broadcasting `shape` adds to `batch`, or None if the two do not broadcast."""
    padded_batch = [1] * (len(shape) - len(batch)) + list(batch)
    added = []
    for length, batch_length in zip(shape[::-1], padded_batch[::-1], strict=False):
        if length == 1 or length == batch_length:
            continue
        if batch_length != 1:
            return None
        added.append(length)
    return added


def check_batch(name: str, shape: Sequence[int], like: Tensor, hint: str = "") -> None:
    """Refuse a shape that is not one value for each matrix of `like`.

    It may add axes, as a sweep over N0 does. But an added axis as long as one that `like` has is far more likely
    a value for each antenna or UE, or a misplaced batch axis.
    """
    added = added_axes(shape, like.shape[:-2])
    if added is None or any(length == other for length in added for other in like.shape):
        raise ValueError(
            f"{name} of shape {list(shape)} does not fit the batch {list(like.shape[:-2])} of matrices "
            f"{list(like.shape)}: give one value for each matrix, and expand the matrices for a sweep{hint}"
        )


def real_dtype(like: Tensor) -> torch.dtype:
    """Return `like.dtype.to_real()`, which the compiler cannot trace."""
    return _REAL_DTYPES.get(like.dtype, like.dtype)


def as_real(value: Tensor, like: Tensor) -> Tensor:
    """Return a real value with the device and the precision of `like`."""
    return value.to(device=like.device, dtype=real_dtype(like))


def per_matrix(value: Scalar, like: Tensor, name: str = "the variance", hint: str = "") -> Tensor:
    """Turn a number, or one value for each matrix of a batch, into a real tensor [..., 1, 1]."""
    check_not_negative(name, value)
    if not isinstance(value, Tensor):
        return torch.full((1, 1), value, dtype=real_dtype(like), device=like.device)
    if value.dim() and value.shape != like.shape[:-2]:
        check_batch(name, value.shape, like, hint)
    return as_real(value, like)[..., None, None]


def share_batch(matrices: Tensor, batch: Sequence[int]) -> Tensor:
    """Return a view of the matrices, repeated along the axes that `batch` adds to theirs."""
    if not batch or batch == matrices.shape[:-2]:
        return matrices
    shared = torch.broadcast_shapes(matrices.shape[:-2], batch)
    return matrices.expand(*shared, -1, -1)


def take(table: Tensor, index: Tensor) -> Tensor:
    """Return table[index]. `Tensor.take` has no rule for `vmap`, and indexing reads a scalar on the host."""
    entries = table.index_select(0, index.flatten())
    return entries.view((*index.shape, *table.shape[1:]))


def interpolate(tables: Sequence[Tensor], position: Tensor) -> list[Tensor]:
    """Return table[position] for tables on the host, linear between their entries and constant beyond their ends."""
    last = len(tables[0]) - 1
    position = torch.where(position < 0, 0, position)  # `clamp` may have no slope at zero
    position = position.clamp(max=last)
    below = position.long().clamp_min_(0).clamp_max_(last - 1)  # NaN gives any whole number
    above = below + 1
    weight = position - below
    values = []
    for table in tables:
        on_device = table.to(position.dtype).to(position.device, non_blocking=True)
        values.append(torch.lerp(take(on_device, below), take(on_device, above), weight))
    return values


def energy(value: Tensor) -> Tensor:
    """Return |value|², with a gradient that is defined at zero."""
    squares = torch.view_as_real(value.resolve_conj()).square()
    return squares[..., 0] + squares[..., 1]


def smallest_divisor(like: Tensor) -> float:
    """Return a floor for divisors, below which the gradient 1/x² would overflow."""
    return 16 * math.sqrt(torch.finfo(like.dtype).tiny)
