"""A user's module in a receiver, as the simulator calls it."""

from collections.abc import Callable
from functools import cached_property
from itertools import chain
from typing import Any, Literal

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import ADC, OFDMUplink, Uplink
from dse.nn.front_end import is_combiner
from dse.nn.impairments import converter_step
from dse.receivers.builtin_modules import is_builtin_network, is_unaltered
from dse.user_code.calling import UserCode, blamed_on

Role = Literal["estimator", "equalizer", "detector", "adc", "analog", "digital", "uplink"]
_ON_GROUPS = ("estimator", "equalizer", "detector")  # the others get a whole realization
_SINGLE = {torch.float32, torch.complex64}
_DOUBLE = {torch.float64, torch.complex128}


def weight_dtypes(module: nn.Module) -> set[torch.dtype]:
    """Return the floating-point types of a module's parameters and buffers."""
    dtypes = {tensor.dtype for tensor in chain(module.parameters(), module.buffers())}
    return {dtype for dtype in dtypes if dtype.is_floating_point or dtype.is_complex}


class UserModule(UserCode):
    """Calls a user's module on inputs that it may overwrite, in its own precision, and checks what it returns."""

    def __init__(self, module: nn.Module, part: Role, label: str, bits_per_symbol: int) -> None:
        super().__init__(module, label)
        self.part = part
        self._bits_per_symbol = bits_per_symbol
        self.per_antenna = getattr(module, "per_antenna", False)
        self.across_subcarriers = part in _ON_GROUPS and bool(getattr(module, "across_subcarriers", False))
        self.combines = is_combiner(module)
        self.ports = getattr(module, "ports", None) if self.combines else None
        self.wants_double = self.combines and getattr(module, "wants_double", False)
        self.is_linear = False  # of a plain stage, until its dry run shows that it is
        dtypes = weight_dtypes(module)
        self._needs_double = bool(dtypes & _DOUBLE) and not dtypes & _SINGLE
        self.takes_double = self._needs_double or not dtypes

    @cached_property
    def is_builtin_network(self) -> bool:
        return is_builtin_network(self.module)

    @property
    def is_smooth(self) -> bool:
        """Whether it is known to have no step over the SNR."""
        return self.is_builtin_network

    @cached_property
    def ends_in_a_matrix(self) -> bool:
        """Whether it is a whole chain whose last step is known to be the product with an equalizer's matrix."""
        kind = type(self.module)
        has_our_forward = kind.forward in (Uplink.forward, OFDMUplink.forward)
        return has_our_forward and is_unaltered(self.module, kind) and not self.module.detects

    def step(self, variance: Tensor) -> Tensor:
        """Return a converter's Δ."""
        with blamed_on(f"the step of {self.label}"):
            step = converter_step(self.module, variance.clone())
            return torch.as_tensor(step).to(variance).expand_as(variance)

    def forward(self, values: Tensor, *others: Any, **named: Any) -> Tensor:
        """A flat part gets OFDM's groups as further realizations. One across subcarriers always has their axis."""
        leading = (-1, 1) if self.across_subcarriers else (-1,)
        if self.part not in _ON_GROUPS or values.dim() == len(leading) + 2:
            return self._checked(values, *others, **named)

        def reshaped(value: Any) -> Any:
            return value.reshape(*leading, *value.shape[-2:]) if isinstance(value, Tensor) else value

        result = self._checked(reshaped(values), *map(reshaped, others))
        return result.flatten(0, len(leading) - 1).unflatten(0, values.shape[:-2])

    def _checked(self, values: Tensor, *others: Any, **named: Any) -> Tensor:
        in_double = self._needs_double or (self.takes_double and values.dtype == torch.complex128)
        precision = torch.complex128 if in_double else torch.complex64

        def copied(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            dtype = precision if value.is_complex() else precision.to_real()
            return value.to(dtype, copy=True, memory_format=torch.contiguous_format)

        keywords = {name: copied(value) for name, value in named.items()}
        result = self.call(copied(values), *map(copied, others), **keywords)
        self._check_shape(result, self._shapes(values, others))
        result = result.resolve_conj().to(values.dtype if result.is_complex() else values.dtype.to_real())
        # On other devices this would wait. There the NaN is found in the counts.
        if result.device.type == "cpu" and not result.sum().isfinite():
            raise InputError(f"{self.label} returns NaN or infinite values.")
        return result

    def _check_shape(self, result: object, shapes: dict[str, list[int]]) -> None:
        found = type(result).__name__
        if isinstance(result, Tensor):
            if list(result.shape) == shapes.get(_kind_of(result)):
                return
            found = f"{result.dtype} {list(result.shape)}"
        needed = " or ".join(f"a {kind} tensor of shape {shape}" for kind, shape in shapes.items())
        hint = ""
        if self.part in ("analog", "digital") and not self.combines:
            hint = " A stage that changes the number of ports is a subclass of dse.nn.Combiner."
        raise InputError(f"{self.label} returns {found}, where {needed} is needed.{hint}")

    def _shapes(self, values: Tensor, others: tuple[Any, ...]) -> dict[str, list[int]]:
        """Return the shape of a complex result, and of a real one, which is LLRs."""
        if self.part == "uplink":
            symbols = others[0]
            return {"complex": [*symbols.shape], "real": [*symbols.shape, self._bits_per_symbol]}
        if self.part == "detector":
            estimate = others[0]
            return {"real": [*estimate.mT.shape[:-1], values.shape[-1], self._bits_per_symbol]}
        if self.part == "equalizer":
            return {"complex": [*values.mT.shape]}
        if self.ports:
            return {"complex": [*values.shape[:-2], self.ports, values.shape[-1]]}
        return {"complex": [*values.shape]}


def _kind_of(values: Tensor) -> str:
    if values.is_complex():
        return "complex"
    return "real" if values.is_floating_point() else "whole"


def unwrapped(module: nn.Module) -> nn.Module:
    return module.module if isinstance(module, UserModule) else module


def is_detector(module: nn.Module) -> bool:
    return isinstance(module, UserModule) and module.part == "detector"


class _WithStep(nn.Module):
    """A converter that does not tell its step, with that of the paper's."""

    def __init__(self, converter: nn.Module, q: float) -> None:
        super().__init__()
        self.converter = converter
        self.uniform = ADC(q)
        self.per_antenna = getattr(converter, "per_antenna", False)

    def step(self, variance: Tensor) -> Tensor:
        return converter_step(self.uniform, variance)

    def forward(self, samples: Tensor, variance: Tensor) -> Tensor:
        return self.converter(samples, variance)


def with_steps(module: nn.Module, part: Role, q: float, warn: Callable[[str], None]) -> nn.Module:
    """Return a part, or a whole chain, in which each converter has the step that lost bits are counted in."""

    def stepped(converter: nn.Module) -> nn.Module:
        if callable(getattr(converter, "step", None)):
            return converter
        warn("has no method step(variance), so lost_bits counts in the steps of the paper's ADC with q bits.")
        return _WithStep(converter, q)

    uplinks = [inner for inner in module.modules() if isinstance(inner, Uplink)]
    for uplink in uplinks:
        uplink.adc = stepped(uplink.adc)
    return stepped(module) if part == "adc" else module
