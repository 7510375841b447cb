"""Recognizes the modules that the fast paths may stand in for."""

from collections.abc import Iterable
from itertools import chain
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from dse.nn import ADC, BEACHES, FLMMSE, LMMSE, LearnedEstimator, LSEstimator, PooledEqualizer, TunedEqualizer
from dse.nn.pool import WIDTHS
from dse.nn.tuned import coordinate_descent

# For each part, its built-in classes and the attributes that define an instance.
_BUILTIN: dict[str, dict[type, tuple[str, ...]]] = {
    "estimator": {BEACHES: (), LSEstimator: ()},
    "equalizer": {
        LMMSE: (),
        FLMMSE: ("bits",),
        TunedEqualizer: ("bits", "clipping", "distortion", "gain", "sweeps"),
        PooledEqualizer: ("bits", "users", "order", "distortion", "gain", "sweeps"),
    },
    "adc": {ADC: ("bits", "loading")},
}
_FORWARD = {kind: kind.forward for kind in chain(*_BUILTIN.values(), [LearnedEstimator])}  # type: ignore[attr-defined]


def is_unaltered(module: nn.Module, kind: type) -> bool:
    """Tell whether calling `module` runs just the code of `kind`: no subclass, hook or replaced method."""
    hooks = (
        module._forward_hooks,
        module._forward_pre_hooks,
        torch_module._global_forward_hooks,
        torch_module._global_forward_pre_hooks,
    )
    replaced = any(callable(getattr(kind, name, None)) for name in vars(module))
    return type(module) is kind and not any(hooks) and not replaced


def as_builtin(part: str, module: nn.Module) -> tuple[str, nn.Module] | None:
    """Return a name that defines the module, and its equal made of plain numbers. None if it is not built in."""
    kind = type(module)
    if kind not in _BUILTIN.get(part, ()) or not is_unaltered(module, kind) or kind.forward is not _FORWARD[kind]:
        return None
    if (
        getattr(module, "per_antenna", False)
        or getattr(module, "descent", coordinate_descent) is not coordinate_descent
    ):
        return None
    numbers = {name: _number(getattr(module, name)) for name in _BUILTIN[part][kind]}
    if None in numbers.values() or isinstance(getattr(module, "bits", None), Tensor):
        return None
    if any(not 0 < numbers[name] < float("inf") for name in numbers.keys() & {"loading", "clipping"}):
        return None
    if numbers.get("distortion", 0) < 0 or numbers.get("sweeps", 0) < 0:
        return None
    if kind is LMMSE:
        kind = FLMMSE
        numbers = {"bits": float("inf")}
    if isinstance(module, PooledEqualizer):
        return _as_builtin_pool(module, numbers)
    return _name(kind, numbers.values()), kind(**numbers)


def _as_builtin_pool(pool: PooledEqualizer, numbers: dict[str, Any]) -> tuple[str, nn.Module] | None:
    """Pools that hold the same number of bits are equal, whatever their k."""
    if pool.bits < float("inf"):
        numbers["bits"] = 1 + pool.spare_bits / pool.users
    table = [] if pool.clipping is None else torch.as_tensor(pool.clipping, dtype=torch.float64).flatten().tolist()
    if len(table) not in (0, 1, len(WIDTHS)) or not all(0 < value < float("inf") for value in table):
        return None
    clipping = table[0] if len(table) == 1 else tuple(table) or None
    return _name(PooledEqualizer, [*numbers.values(), *table]), PooledEqualizer(**numbers, clipping=clipping)


def _name(kind: type, numbers: Iterable[float]) -> str:
    return f"{kind.__name__}({','.join(f'{value:.12g}' for value in numbers)})"


def is_builtin_network(module: nn.Module) -> bool:
    """Tell whether a module is a `LearnedEstimator` in float32, of which only the weights are user-defined."""
    if type(module) is not LearnedEstimator or LearnedEstimator.forward is not _FORWARD[LearnedEstimator]:
        return False

    def outline(network: nn.Module) -> list[Any]:
        layers = [(name, type(layer)) for name, layer in network.named_modules()]
        return [*layers, *((name, weight.shape) for name, weight in network.named_parameters())]

    return (
        outline(module) == outline(LearnedEstimator(module.width, module.layers, module.patch))
        and all(is_unaltered(layer, type(layer)) for layer in module.modules())
        and all(weight.dtype == torch.float32 and bool(weight.isfinite().all()) for weight in module.parameters())
    )


def _number(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.item() if value.dim() == 0 and not value.is_complex() else None
    return value if isinstance(value, Real) and value == value else None
