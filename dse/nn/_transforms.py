"""What the modules need to know about autograd, `torch.func` and `torch.compile`.

Torch's private names are used here and nowhere else.
"""

import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_Result = TypeVar("_Result")
_SHOWN = (int, float, Tensor, type(None))  # the kinds of settings that a module prints


def derivatives_wanted() -> bool:
    """Tell whether a derivative may be taken of what is computed now.

    `requires_grad` cannot tell: it is false inside `vmap` and `jvp`. And `no_grad` leaves forward mode on.
    """
    return torch.is_grad_enabled() or forward_ad._current_level >= 0


def inside_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_readable(values: Tensor) -> bool:
    """Tell whether reading values waits for no device and disturbs no transform."""
    if torch.compiler.is_compiling() or torch._C._is_tracing() or inside_torch_func():
        return False
    is_ordinary = type(values) in (Tensor, nn.Parameter)  # not fake, and no other subclass
    is_intercepted = torch._C._len_torch_dispatch_stack() > 0
    return is_ordinary and values.is_cpu and not is_intercepted


def is_plain(values: Tensor) -> bool:
    """Tell whether values are on the CPU and nothing follows what is done to them, so that NumPy may do it."""
    return not derivatives_wanted() and is_readable(values)


def without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    """Keep real matrix products in the precision of their factors. Autocast leaves complex ones alone."""
    device_type = like.device.type
    if like.is_meta or not torch.is_autocast_enabled(device_type):
        return nullcontext()
    return torch.autocast(device_type, enabled=False)


def sorted_values(values: Tensor) -> Tensor:
    """Sort along the last axis. NumPy does that 25 times faster than Torch on a CPU."""
    if is_plain(values):
        return torch.from_numpy(np.sort(values.numpy(force=True)))
    return values.sort(-1).values


def read_on_host(value: Tensor, reason: str) -> float:
    """Return a tensor's one value. `reason` explains the refusal where `vmap` or a whole graph cannot have it."""
    if torch.compiler.is_compiling():
        torch._dynamo.graph_break(msg=f"{reason}: compile without fullgraph=True")
    if value.numel() != 1:
        raise ValueError(f"{reason}: it must be one number, got shape {list(value.shape)}")
    try:
        return float(value.detach())
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise ValueError(f"{reason}: vmap cannot map over it, use a loop") from None


def constant(function: Callable[[int], _Result]) -> Callable[[int], _Result]:
    """Compute a function of a whole number once, and hide the computation from transforms and the compiler.

    Return tensors in a tuple: the compiler gives bare ones the function's name, and fails on the second.
    """

    @cache
    def computed(number: int) -> _Result:
        # Torch's modes belong to a thread. The first caller's would leave a fake or wrapped tensor in the cache.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(function, number).result()

    @wraps(function)
    def lookup(*arguments: int, **named: int) -> _Result:
        return computed(*arguments, *named.values())

    # This is all that `torch.compiler.assume_constant_result` does, after a second of imports.
    lookup._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return lookup


class RealModule(nn.Module):
    """A module whose real parameters take the precision of `.to(complex dtype)`, and stay real."""

    _FIXED: tuple[str, ...] = ()  # attributes that decide what the module is made of

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._FIXED and hasattr(self, name):
            raise AttributeError(f"{name} is fixed once a {type(self).__name__} is built: build a new one")
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_real(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result.is_complex() and not tensor.is_complex():
                return result.real.clone()
            return result

        return super()._apply(keep_real, recurse)

    def extra_repr(self) -> str:
        """Return the constructor's numeric arguments, and its flags that are on."""
        shown = []
        for name in inspect.signature(type(self)).parameters:
            value = getattr(self, name, False)
            if isinstance(value, _SHOWN) and value is not False:
                shown.append(f"{name}={_show(value)}")
        return ", ".join(shown)


def _show(value: object) -> str:
    if not isinstance(value, Tensor):
        return str(value)
    if value.is_meta or value.numel() > 1:
        return "tensor"
    return f"{value.item():.3g} (tensor)"
