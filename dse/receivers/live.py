"""A receiver's own modules, and not frozen copies, so that gradients reach its parameters and its knobs."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from dse.nn import ADC
from dse.receivers.assembly import Arguments, Assembly
from dse.receivers.chain import Chain
from dse.receivers.design import Design
from dse.receivers.receiver import Function, label_of
from dse.receivers.user_modules import Role, UserModule
from dse.user_code.calling import blamed_on, copy_with


class _LiveModule(UserModule):
    def call(self, *arguments: Any, **named: Any) -> Any:
        with blamed_on(self.label):
            return self.module(*arguments, **named)


class LiveAssembly(Assembly):
    """Serves one forward pass. The assembly that it stands for checks the design.

    Args:
        tensors: They take the place of some knobs' values.

    Attributes:
        originals: The modules as the receiver's functions returned them. They stay on their device and in their mode.
    """

    def __init__(self, assembly: Assembly, device: torch.device, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(assembly.receiver, assembly.scenario, assembly.environment)
        self._frozen = assembly
        self._checks = assembly._checks
        self._device = device
        self._tensors = tensors
        self.originals: list[nn.Module] = []
        self._moved: dict[int, Tensor] = {}

    def keep_buffers(self) -> None:
        """Bring back from the device what a pass in training mode has changed, such as running means."""
        for module in self.originals:
            for buffer in module.buffers():
                moved = self._moved.get(id(buffer), buffer)
                if moved is not buffer:
                    buffer.copy_(moved)

    def _chain(self, design: Design, users: int) -> Chain:
        """Each module gets what the dry run has found out about its frozen copy."""
        frozen_chain = self._frozen.chain(design, users)
        chain = super()._chain(design, users)
        for key, frozen_key in zip(chain.keys, frozen_chain.keys, strict=False):
            module = self.modules.get(key)
            frozen = self._frozen.modules.get(frozen_key)
            if isinstance(module, UserModule) and isinstance(frozen, UserModule):
                module.is_linear = frozen.is_linear
                module.takes_double = frozen.takes_double
        return chain

    def _key(self, role: Role, function: Function | None, design: Design, users: int, inputs: int) -> str:
        assert function is not None
        arguments = self._live_arguments(function, design, users)
        return self._register(role, self._make(role, function, design, arguments), design, users, inputs, arguments)

    def _stages(
        self, role: Role, function: Function | None, design: Design, users: int, inputs: int
    ) -> tuple[str, ...]:
        if function is None:
            return ()
        arguments = self._live_arguments(function, design, users)
        made = self._make(role, function, design, arguments)
        return self._register_stages(role, made, design, users, inputs, arguments)

    def _live_arguments(self, function: Function, design: Design, users: int) -> Arguments:
        arguments = self._arguments(function, design, users)
        return {name: self._tensors.get(name, value) for name, value in arguments.items()}

    def _keep(
        self, role: Role, module: nn.Module, design: Design, users: int, inputs: int, arguments: Arguments
    ) -> str:
        label = label_of(self.receiver, role, design)
        self.originals.append(module)
        with blamed_on(f"copying {label}"):
            module = copy_with(module, self._on_device)
        module = self._fitted(role, module, design, users, inputs, label)
        if type(module) is not ADC:
            module = _LiveModule(module, role, label, self.scenario.bits_per_symbol)
        key = str(len(self.modules))
        self.modules[key] = module
        return key

    def _on_device(self, tensor: Tensor) -> Tensor:
        return self._moved.setdefault(id(tensor), tensor.to(self._device))
