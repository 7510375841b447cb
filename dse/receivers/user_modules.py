"""A user's module in a receiver, as the simulator calls it."""

from collections.abc import Callable
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import ADC, Uplink
from dse.nn.impairments import converter_step
from dse.receivers.builtin_modules import is_builtin_network, is_unaltered
from dse.user_code.calling import UserCode, blamed_on


class UserModule(UserCode):
    """Calls a user's module on inputs that it may overwrite, in its own precision, and checks what it returns."""

    def __init__(self, module: nn.Module, part: str, label: str, bits_per_symbol: int) -> None:
        super().__init__(module, label)
        self.part = part
        self._bits_per_symbol = bits_per_symbol
        self.per_antenna = getattr(module, "per_antenna", False)
        self.across_subcarriers = part != "adc" and bool(getattr(module, "across_subcarriers", False))
        kinds = {tensor.dtype for tensor in chain(module.parameters(), module.buffers())}
        self._double = bool(kinds & {torch.float64, torch.complex128}) and not kinds & {torch.float32, torch.complex64}
        self._weightless = not any(kind.is_floating_point or kind.is_complex for kind in kinds)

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
        return kind.forward is Uplink.forward and is_unaltered(self.module, kind) and not self.module.detects

    def step(self, variance: Tensor) -> Tensor:
        """Return a converter's Δ."""
        with blamed_on(f"the step of {self.label}"):
            return torch.as_tensor(converter_step(self.module, variance.clone())).to(variance).expand_as(variance)

    def forward(self, values: Tensor, *others: Any, **named: Any) -> Tensor:
        """A flat part gets OFDM's groups as further realizations. One across subcarriers always has their axis."""
        if self.part in ("adc", "uplink") or values.dim() == 3 + self.across_subcarriers:
            return self._checked(values, *others, **named)
        leading = (-1, *[1] * self.across_subcarriers)
        given = (x.reshape(*leading, *x.shape[-2:]) if isinstance(x, Tensor) else x for x in (values, *others))
        return self._checked(*given).flatten(0, len(leading) - 1).unflatten(0, values.shape[:-2])

    def _checked(self, values: Tensor, *others: Any, **named: Any) -> Tensor:
        double = self._double or (self._weightless and values.dtype == torch.complex128)
        precision = torch.complex128 if double else torch.complex64

        def copied(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            dtype = precision if value.is_complex() else precision.to_real()
            return value.to(dtype, copy=True, memory_format=torch.contiguous_format)

        result = self.call(*map(copied, (values, *others)), **{name: copied(value) for name, value in named.items()})
        wanted = self._shapes(values, others)
        kind = isinstance(result, Tensor) and (
            "complex" if result.is_complex() else result.is_floating_point() and "real"
        )
        if kind not in wanted or list(result.shape) != wanted[kind]:
            found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            needed = " or ".join(f"a {kind} tensor of shape {shape}" for kind, shape in wanted.items())
            raise InputError(f"{self.label} returns {found}, where {needed} is needed.")
        result = result.resolve_conj().to(values.dtype if result.is_complex() else values.dtype.to_real())
        # On other devices this would wait. There the NaN is found in the counts.
        if result.device.type == "cpu" and not result.sum().isfinite():
            raise InputError(f"{self.label} returns NaN or infinite values.")
        return result

    def _shapes(self, values: Tensor, others: tuple[Any, ...]) -> dict[Any, list[int]]:
        """Return the shape of a complex result, and of a real one, which is LLRs."""
        if self.part == "uplink":
            return {"complex": [*others[0].shape], "real": [*others[0].shape, self._bits_per_symbol]}
        if self.part == "detector":
            return {"real": [*others[0].mT.shape[:-1], values.shape[-1], self._bits_per_symbol]}
        return {"complex": [*(values.mT if self.part == "equalizer" else values).shape]}


def unwrapped(module: Any) -> Any:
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


def with_steps(module: nn.Module, part: str, q: float, warn: Callable[[str], None]) -> nn.Module:
    """Return a part, or a whole chain, in which each converter has the step that lost bits are counted in."""

    def stepped(converter: nn.Module) -> nn.Module:
        if callable(getattr(converter, "step", None)):
            return converter
        warn("has no method step(variance), so lost_bits counts in the steps of the paper's ADC with q bits.")
        return _WithStep(converter, q)

    for uplink in [inner for inner in module.modules() if isinstance(inner, Uplink)]:
        uplink.adc = stepped(uplink.adc)
    return stepped(module) if part == "adc" else module
