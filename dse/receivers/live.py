"""A receiver's own modules, and not frozen copies, so that gradients reach its parameters and its knobs."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from dse.nn import ADC
from dse.receivers.assembly import Assembly
from dse.receivers.design import Design
from dse.receivers.receiver import Function, label_of
from dse.receivers.user_modules import UserModule
from dse.user_code.calling import blamed_on, copy_with


class _LiveModule(UserModule):
    def call(self, *arguments: Any, **named: Any) -> Any:
        with blamed_on(self.label):
            return self.module(*arguments, **named)


class LiveAssembly(Assembly):
    """Serves one forward pass. It checks nothing, so let the assembly that it stands for build the design first.

    Args:
        tensors: They take the place of some knobs' values.

    Attributes:
        originals: The modules as the receiver's functions returned them. They stay on their device and in their mode.
    """

    def __init__(self, assembly: Assembly, device: torch.device, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(assembly.receiver, assembly.scenario, assembly.environment)
        self._checks = assembly._checks
        self._device = device
        self._tensors = tensors
        self.originals: list[nn.Module] = []
        self._moved: dict[int, Tensor] = {}

    def keep_buffers(self) -> None:
        """Bring back from the device what a pass in training mode has changed, such as running means."""
        for buffer in (buffer for module in self.originals for buffer in module.buffers()):
            if (moved := self._moved.get(id(buffer), buffer)) is not buffer:
                buffer.copy_(moved)

    def _key(self, part: str, function: Function, design: Design, users: int) -> str:
        arguments = {
            name: self._tensors.get(name, value) for name, value in self._arguments(function, design, users).items()
        }
        made = self._call(function, arguments, label_of(self.receiver, f"{part} function", design))
        return self._register(part, made, design, users, arguments)

    def _keep(self, part: str, module: nn.Module, design: Design, users: int, arguments: dict[str, Any]) -> str:
        label = label_of(self.receiver, part, design)
        key = str(len(self.modules))
        self.originals.append(module)
        with blamed_on(f"copying {label}"):
            module = copy_with(module, lambda tensor: self._moved.setdefault(id(tensor), tensor.to(self._device)))
        module = self._fitted(part, module, design, label)
        self.modules[key] = (
            module if type(module) is ADC else _LiveModule(module, part, label, self.scenario.bits_per_symbol)
        )
        return key
