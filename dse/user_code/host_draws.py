"""A generator on the host, for a user's code on any device. So a seed means the same everywhere."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


@contextmanager
def host_generator(seed: int, device: torch.device) -> Iterator[torch.Generator]:
    """Within it, a draw from the generator may ask for any device. It is made on the host, and then moved."""
    generator = torch.Generator().manual_seed(seed)
    with nullcontext() if device.type == "cpu" else _DrawOnHost():
        yield generator


class _DrawOnHost(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        generator = kwargs.get("generator")
        if generator is None or generator.device.type != "cpu":
            return function(*args, **kwargs)
        if function.__name__.endswith("_"):  # it fills its first argument
            target, *others = args
            return target.copy_(function(torch.empty_like(target, device="cpu"), *_on_host(others), **kwargs))
        tensors = [value for value in args if isinstance(value, Tensor)]
        device = kwargs.get("device") or (tensors[0].device if tensors else "cpu")
        if "device" in kwargs:
            kwargs = kwargs | {"device": "cpu"}
        return function(*_on_host(args), **kwargs).to(device, non_blocking=True)


def _on_host(values: Sequence[Any]) -> list[Any]:
    return [value.cpu() if isinstance(value, Tensor) else value for value in values]
