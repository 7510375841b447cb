"""A user's module as the simulator calls it: its own copy, with its mistakes reported by name."""

import copy
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.receivers.builtin_modules import is_builtin_network
from dse.receivers.fingerprint import fingerprint


@contextmanager
def blamed_on(label: str) -> Iterator[None]:
    """Turn an exception of the user's code into one message with its place."""
    try:
        yield
    except (InputError, torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:
        libraries = (Path(torch.__file__).parent, Path(__file__).parents[1], Path(copy.__file__).parent)
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not any(map(Path(frame.filename).is_relative_to, libraries))
        ]
        place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
        reason = (str(error).strip().splitlines() or [""])[0]
        raise InputError(f"{label} raised {type(error).__name__}: {reason}{place}") from error


def private_copy(module: nn.Module, shared_weights: dict[str, Tensor]) -> nn.Module:
    """Return a copy on the CPU, in evaluation mode. Copies with equal weights keep them once."""
    result = copy.deepcopy(module).cpu().eval()
    for weight in result.parameters():
        weight.data = shared_weights.setdefault(fingerprint(weight), weight.data)
    return result


class UserModule(nn.Module):
    """Calls a user's module on inputs that it may overwrite, in its own precision, and checks what it returns."""

    def __init__(self, module: nn.Module, part: str, label: str) -> None:
        super().__init__()
        self.module, self.part, self.label = module, part, label
        self.per_antenna = getattr(module, "per_antenna", False)
        kinds = {tensor.dtype for tensor in chain(module.parameters(), module.buffers())}
        self._double = bool(kinds & {torch.float64, torch.complex128}) and not kinds & {torch.float32, torch.complex64}
        self._weightless = not any(kind.is_floating_point or kind.is_complex for kind in kinds)

    @cached_property
    def is_builtin_network(self) -> bool:
        return is_builtin_network(self.module)

    def forward(self, values: Tensor, *others: Any, **named: Any) -> Tensor:
        double = self._double or (self._weightless and values.dtype == torch.complex128)
        precision = torch.complex128 if double else torch.complex64

        def own(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            dtype = precision if value.is_complex() else precision.to_real()
            return value.to(dtype, copy=True, memory_format=torch.contiguous_format)

        with blamed_on(self.label):
            result = self.module(own(values), *map(own, others), **{name: own(v) for name, v in named.items()})
        shapes: dict[str, Callable[[], Any]] = {"equalizer": lambda: values.mT.shape, "uplink": lambda: others[0].shape}
        wanted = shapes[self.part]() if self.part in shapes else values.shape
        if not isinstance(result, Tensor) or result.shape != wanted or not result.is_complex():
            found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"{self.label} returns {found}, where a complex tensor of shape {list(wanted)} is needed.")
        # On other devices this would wait. There the NaN is found in the counts.
        if result.device.type == "cpu" and not torch.view_as_real(result.resolve_conj()).sum().isfinite():
            raise InputError(f"{self.label} returns NaN or infinite values.")
        return result.resolve_conj().to(values.dtype)
