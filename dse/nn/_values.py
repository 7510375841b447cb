"""The range, precision and scale of values, and settings with one value for each row."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from dse.nn._transforms import is_readable

_Value = TypeVar("_Value", Tensor, float | Tensor)
_SINGLE = {torch.float16: torch.float32, torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def check_values(name: str, value: float | Tensor, rule: str, is_wrong: Callable[[Any], Any]) -> None:
    """Refuse a wrong number, or a tensor that holds one and `is_readable`. The message is "`name` must `rule`"."""
    if isinstance(value, Tensor) and not is_readable(value):
        return
    wrong = is_wrong(value)
    any_wrong = wrong if isinstance(wrong, bool) else wrong.any()
    if any_wrong:
        example = value[wrong][0].item() if isinstance(value, Tensor) else value
        raise ValueError(f"{name} must {rule}, got {example}")


def check_not_negative(name: str, value: float | Tensor) -> None:
    """Refuse negative values. A plain NaN is refused too, but one in a tensor passes on, as in Torch."""
    if isinstance(value, float):
        check_values(name, value, "not be negative", lambda number: not number >= 0)
    else:
        check_values(name, value, "not be negative", lambda values: values < 0)


def check_binary(bits: Tensor) -> None:
    check_values("bits", bits, "be 0 or 1", lambda bits: (bits != 0) & (bits != 1))


def widened(value: _Value) -> _Value:
    """Return a half-precision tensor in single precision, which can tell the levels of 16 bits apart."""
    if isinstance(value, Tensor) and value.dtype in _SINGLE:
        return value.to(_SINGLE[value.dtype])
    return value


def per_row(value: _Value) -> _Value:
    """Turn a vector into a column, so that each row of a matrix gets one of its values."""
    value = widened(value)
    if isinstance(value, Tensor) and value.dim() == 1 and len(value) > 1:
        return value[:, None]
    return value


def check_rows(row: str, count: int, **settings: float | Tensor) -> None:
    """Refuse a setting that is neither one value nor one for each of `count` rows. `row` says what a row is."""
    fitting_shapes = ((), (1,), (count,), (1, 1), (count, 1))
    for name, value in settings.items():
        if isinstance(value, Tensor) and value.shape[-2:] not in fitting_shapes:
            raise ValueError(
                f"{name} of shape {list(value.shape)} must be one value, [{count}] for each {row}, "
                f"or [..., 1, 1] or [..., {count}, 1] for a batch of designs"
            )


def nonzero(variance: Tensor) -> Tensor:
    """Replace only zeros, by a value that is safe to divide by. A floor would also lift physical variances."""
    return torch.where(variance <= 0, 16 * torch.finfo(variance.dtype).tiny ** 0.5, variance)


def unit_scale(size: Tensor) -> Tensor:
    """Return the power of two that brings a size near one, or 1 for zero. Scaling by it rounds nothing."""
    exponent = size.detach().log2().nan_to_num(0, 0, 0).round()
    largest = 1 / torch.finfo(size.dtype).tiny
    return (-exponent).exp2().clamp(max=largest)
