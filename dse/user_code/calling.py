"""Calls a user's module on a copy of its own for each thread, and reports its mistakes by name."""

import copy
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dse.errors import InputError, is_out_of_memory
from dse.user_code.fingerprint import fingerprint

_Module = TypeVar("_Module", bound=nn.Module)


@contextmanager
def blamed_on(label: str) -> Iterator[None]:
    """Turn an exception of the user's code into one message with its place."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        first_line, *_ = str(error).strip().splitlines() or [""]
        raise InputError(f"{label} raised {type(error).__name__}: {first_line}{_users_line(error)}") from error


def _users_line(error: Exception) -> str:
    """Return the last place in the user's own code that the error has passed, in brackets."""
    libraries = (Path(torch.__file__).parent, Path(__file__).parents[1], Path(copy.__file__).parent)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(library) for library in libraries):
            return f" ({path.name}, line {frame.lineno})"
    return ""


def private_copy(module: _Module, shared_weights: dict[str, Tensor], device: torch.device | str = "cpu") -> _Module:
    """Return a copy on `device`, in evaluation mode. Copies with equal weights keep them once, and move them once."""
    known: dict[int, Any] = {}
    for weight in chain(module.parameters(), module.buffers()):
        is_parameter = isinstance(weight, nn.Parameter)
        key = f"{is_parameter} {fingerprint(weight)}"
        if key not in shared_weights:
            moved = weight.detach().to(device, copy=True)
            shared_weights[key] = nn.Parameter(moved, requires_grad=False) if is_parameter else moved
        if all(shared_weights[key] is not other for other in known.values()):  # equal buffers may come to differ
            known[id(weight)] = shared_weights[key]
    copied = copy_with(module, lambda tensor: tensor.detach().to(device, copy=True), known)
    return copied.to(device).eval()


def copy_with(module: _Module, convert: Callable[[Tensor], Tensor], known: dict[int, Any] | None = None) -> _Module:
    """Return a deep copy in which each tensor is converted, whether a weight or a plain attribute as a knob may be."""

    class Converting(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if function is Tensor.__deepcopy__:
                return convert(args[0])
            return function(*args, **(kwargs or {}))

    if known is None:  # parameters copy themselves past the mode
        known = {id(weight): convert(weight) for weight in module.parameters()}
    with Converting():
        return copy.deepcopy(module, known)


class UserCode(nn.Module):
    """Holds a module that is never called itself. A module may keep what it likes on the copies that are."""

    def __init__(self, module: nn.Module, label: str) -> None:
        super().__init__()
        self.module = module
        self.label = label
        self.repeatable = True  # until a dry run shows randomness
        self._copies: dict[int, nn.Module] = {}

    def call(self, *arguments: Any, **named: Any) -> Any:
        with blamed_on(self.label):
            thread = threading.get_ident()
            if thread not in self._copies:
                weights: dict[int, Any] = {id(weight): weight for weight in self.module.parameters()}
                self._copies[thread] = copy.deepcopy(self.module, weights)
            return self._copies[thread](*arguments, **named)

    def forget(self) -> None:
        """Let the next call start on a fresh copy."""
        self._copies.clear()
