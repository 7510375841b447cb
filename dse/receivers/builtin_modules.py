"""Recognizes the modules that the fast paths may stand in for."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from dse.nn import (
    ADC,
    BEACHES,
    FLMMSE,
    LMMSE,
    Beamspace,
    DelayDenoiser,
    Eigenbeams,
    LearnedEstimator,
    LSEstimator,
    PooledEqualizer,
    TunedEqualizer,
)
from dse.nn.pool import WIDTHS
from dse.nn.tuned import coordinate_descent

_Classes = dict[type[nn.Module], tuple[str, ...]]  # with the attributes that define an instance
_COMBINERS: _Classes = {Eigenbeams: ("ports", "bits"), Beamspace: ("ports", "rows", "antennas")}
_BUILTIN: dict[str, _Classes] = {
    "estimator": {BEACHES: (), LSEstimator: (), DelayDenoiser: ("width",)},
    "equalizer": {
        LMMSE: (),
        FLMMSE: ("bits",),
        TunedEqualizer: ("bits", "clipping", "distortion", "gain", "sweeps"),
        PooledEqualizer: ("bits", "users", "order", "distortion", "gain", "sweeps"),
    },
    "adc": {ADC: ("bits", "loading")},
    "analog": _COMBINERS,
    "digital": _COMBINERS,
}
# As they were at import, since a user may replace a class's method.
_FORWARD = {kind: kind.forward for classes in _BUILTIN.values() for kind in classes}
_FORWARD[LearnedEstimator] = LearnedEstimator.forward
_POSITIVE = ("loading", "clipping")
_NOT_NEGATIVE = ("distortion", "sweeps")


class Builtin(NamedTuple):
    key: str  # it spells out the module's numbers
    module: nn.Module  # an equal one, made of plain numbers


def is_unaltered(module: nn.Module, kind: type) -> bool:
    """Tell whether calling `module` runs just the code of `kind`: no subclass, hook or replaced method."""
    hooks = (
        module._forward_hooks,
        module._forward_pre_hooks,
        torch_module._global_forward_hooks,
        torch_module._global_forward_pre_hooks,
    )
    has_replaced_method = any(callable(getattr(kind, name, None)) for name in vars(module))
    return type(module) is kind and not any(hooks) and not has_replaced_method


def as_builtin(role: str, module: nn.Module) -> Builtin | None:
    """Return a module as a built-in one, or None if it is none, or is set up in a way that the fast paths lack."""
    kind = type(module)
    attributes = _BUILTIN.get(role, {}).get(kind)
    if attributes is None or not is_unaltered(module, kind) or kind.forward is not _FORWARD[kind]:
        return None
    if getattr(module, "per_antenna", False) or isinstance(getattr(module, "bits", None), Tensor):
        return None
    if getattr(module, "descent", coordinate_descent) is not coordinate_descent:
        return None
    numbers = {name: _number(getattr(module, name)) for name in attributes}
    if not all(_is_usable(name, value) for name, value in numbers.items()):
        return None
    if isinstance(module, PooledEqualizer):
        return _as_builtin_pool(module, numbers)
    if kind is LMMSE:
        return Builtin(_key(FLMMSE, [math.inf]), FLMMSE(math.inf))
    return Builtin(_key(kind, numbers.values()), kind(**numbers))


def _is_usable(name: str, value: float | None) -> bool:
    if value is None:
        return False
    if name in _POSITIVE:
        return 0 < value < math.inf
    return value >= 0 or name not in _NOT_NEGATIVE


def _as_builtin_pool(pool: PooledEqualizer, numbers: dict[str, Any]) -> Builtin | None:
    """Pools that hold the same number of bits are equal, whatever their k."""
    if pool.bits < math.inf:
        numbers["bits"] = 1 + pool.spare_bits / pool.users
    table: list[float] = []
    if pool.clipping is not None:
        table = torch.as_tensor(pool.clipping, dtype=torch.float64).flatten().tolist()
    if len(table) not in (0, 1, len(WIDTHS)) or not all(_is_usable("clipping", value) for value in table):
        return None
    clipping = table[0] if len(table) == 1 else tuple(table)
    key = _key(PooledEqualizer, [*numbers.values(), *table])
    return Builtin(key, PooledEqualizer(**numbers, clipping=clipping or None))


def _key(kind: type, numbers: Iterable[float]) -> str:
    arguments = ",".join(f"{value:.12g}" for value in numbers)
    return f"{kind.__name__}({arguments})"


def _number(value: Any) -> Any:
    """Return a number, also from a real scalar tensor, or else None."""
    if isinstance(value, Tensor):
        return value.item() if value.dim() == 0 and not value.is_complex() else None
    return value if isinstance(value, Real) and not math.isnan(value) else None


def is_builtin_network(module: nn.Module) -> bool:
    """Tell whether a module is a `LearnedEstimator` in float32, of which only the weights are user-defined."""
    if type(module) is not LearnedEstimator or LearnedEstimator.forward is not _FORWARD[LearnedEstimator]:
        return False
    if _outline(module) != _outline(LearnedEstimator(module.width, module.layers, module.patch)):
        return False
    if not all(is_unaltered(layer, type(layer)) for layer in module.modules()):
        return False
    return all(weight.dtype == torch.float32 and bool(weight.isfinite().all()) for weight in module.parameters())


def _outline(network: nn.Module) -> list[tuple[str, object]]:
    layers = [(name, type(layer)) for name, layer in network.named_modules()]
    shapes = [(name, weight.shape) for name, weight in network.named_parameters()]
    return [*layers, *shapes]
