"""A digest of all that decides what a module computes: weights, attributes, hooks, code, and what that code names."""

import dataclasses
import enum
import functools
import hashlib
import io
import logging
import sys
import types
import uuid
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dse.python_code import installed_as, is_users_code

_PLAIN = (type(None), bool, int, complex, str, bytes, range, slice, PurePath, torch.dtype, torch.device, np.dtype)
_WITHOUT_EFFECT = (io.IOBase, logging.Logger, dataclasses.Field, types.GetSetDescriptorType, types.MemberDescriptorType)
_CLASS_NOTES = {"__module__", "__doc__", "__annotations__", "__firstlineno__", "__slotnames__", "_abc_impl"}


def fingerprint(value: Any) -> str:
    """Equal digests mean equal behaviour, unless the code reads files or the environment as it runs.

    Whatever cannot be looked into gives a digest that matches no other.
    """
    digester = _Digester()
    try:
        digester.add(value)
    except RecursionError:
        return uuid.uuid4().hex[:16]
    return digester.digest.hexdigest()[:16]


def _tensor_bytes(tensor: Tensor) -> bytes:
    dense = tensor.detach().to_dense().cpu().resolve_conj().resolve_neg()
    values = dense.dequantize() if dense.is_quantized else dense
    flat = values.reshape(-1).clone(memory_format=torch.contiguous_format).as_strided((values.numel(),), (1,))
    return f"{tensor.dtype}{list(tensor.shape)}".encode() + flat.view(torch.uint8).numpy().tobytes()


class _Digester:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}  # it holds the objects, so that no id is used twice

    def add(self, value: Any) -> None:
        if isinstance(value, float):
            self._note(f"{value:.12g}")  # CPUs differ in the last digits of computed constants
        elif isinstance(value, (*_PLAIN, enum.Enum)) and not isinstance(value, Tensor):
            self._note(repr(value))
        elif isinstance(value, _WITHOUT_EFFECT) or type(value).__module__ in ("_thread", "threading", "weakref"):
            self._note(type(value).__name__)
        elif type(value) in (tuple, list):
            self._add_all(value)
        elif id(value) in self._seen:
            self._note(f"again {self._seen[id(value)][0]}")
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_object(value)

    def _note(self, text: str | bytes) -> None:
        content = text if isinstance(text, bytes) else text.encode(errors="replace")
        self.digest.update(hashlib.sha256(content).digest())

    def _add_all(self, values: Iterable[Any]) -> None:
        self._note("[")
        for value in list(values):
            self.add(value)
        self._note("]")

    def _add_object(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self._note(_tensor_bytes(value))
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._note(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif isinstance(value, set | frozenset):
            self._add_all(sorted(map(fingerprint, value)))
        elif type(value).__module__ in ("builtins", "collections") and isinstance(value, Mapping):
            self._add_all(value.items())
        elif isinstance(value, nn.Module):
            self._add_torch_module(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, types.CodeType):
            self._add_all([value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, value.co_varnames])
        elif isinstance(value, types.ModuleType):
            self._note(installed_as(value.__name__, getattr(value, "__file__", None)) or "")
            self._note("" if is_users_code(value) else value.__name__)
        elif isinstance(value, types.MethodType):
            self._add_all([value.__func__, value.__self__])
        elif isinstance(value, property):
            self.add(value.fget)
        elif isinstance(value, functools.cached_property):
            self.add(value.func)
        elif isinstance(value, torch.jit.ScriptFunction):
            self._note(str(value.code))
        elif inner := getattr(value, "__wrapped__", None):  # static methods, caches and Numba's functions
            self.add(inner)
        else:
            self._add_state(value)

    def _add_torch_module(self, module: nn.Module) -> None:
        if isinstance(module, torch.jit.ScriptModule):
            self._add_all([getattr(inner, "code", None) for inner in module.modules()] + [module.state_dict()])
        elif compiled := module._modules.get("_orig_mod"):
            self.add(compiled)
        else:
            self.add(type(module))
            for name, value in sorted(vars(module).items()):
                # Hooks are keyed by a counter of the whole process.
                is_hooks = name.startswith("_") and "_hooks" in name and isinstance(value, dict)
                self._add_all([name, list(value.values()) if is_hooks else value])

    def _add_class(self, kind: type) -> None:
        if version := installed_as(kind.__module__, getattr(sys.modules.get(kind.__module__), "__file__", None)):
            self._add_all([version, kind.__qualname__, getattr(kind, "forward", None)])
        else:
            members = [(name, value) for name, value in vars(kind).items() if name not in _CLASS_NOTES]
            self._add_all([kind.__bases__, *members])

    def _add_function(self, function: types.FunctionType) -> None:
        space = function.__globals__
        for cell in function.__closure__ or ():
            try:
                self.add(cell.cell_contents)
            except ValueError:
                self._note("empty")
        if version := installed_as(space.get("__name__") or "", space.get("__file__")):
            self._add_all([version, function.__qualname__])
            return
        self._add_all([function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)])
        self._add_named(sorted(_names_in(function.__code__)), space)

    def _add_named(self, names: list[str], space: dict[str, Any]) -> None:
        """Add what a function names: its globals, `helpers.f`, and the user's files that it imports as it runs."""
        imported = [vars(sys.modules[name]) for name in names if name in sys.modules and _is_users_file(name)]
        spaces = [space, *imported]
        for current in spaces:  # which grows meanwhile
            for value in (current[name] for name in names if name in current):
                self.add(value)
                is_users_file = isinstance(value, types.ModuleType) and is_users_code(value)
                if is_users_file and all(vars(value) is not other for other in spaces):
                    spaces.append(vars(value))

    def _add_state(self, value: Any) -> None:
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # each type has its own way to refuse pickling
            reduced = [type(value), vars(value)] if getattr(value, "__dict__", None) else uuid.uuid4().hex
        if isinstance(reduced, str):
            self._note(reduced)
        else:
            self._add_all(list(part) if hasattr(part, "__next__") else part for part in reduced)


def _is_users_file(name: str) -> bool:
    return name != "__main__" and hasattr(sys.modules[name], "__file__") and is_users_code(sys.modules[name])


def _names_in(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
