"""A bitonic sort with one sequence in each lane. It has no branches, and does three stages for each load and store."""

from typing import Any

from dse.simulation.kernels.compiling import Array, helper, inlined
from dse.simulation.kernels.lanes import get, put
from dse.simulation.kernels.simd import maximum, minimum

Four = tuple[Any, Any, Any, Any]


@inlined
def _get(values: Array, at: int, stride: int) -> Four:
    return get(values, at), get(values, at + stride), get(values, at + 2 * stride), get(values, at + 3 * stride)


@inlined
def _put(values: Array, at: int, stride: int, four: Four) -> None:
    put(values, at, four[0])
    put(values, at + stride, four[1])
    put(values, at + 2 * stride, four[2])
    put(values, at + 3 * stride, four[3])


@inlined
def _ordered(left: Any, right: Any) -> tuple[Any, Any]:
    return minimum(left, right), maximum(left, right)


@inlined
def _merged_4(a: Any, b: Any, c: Any, d: Any) -> Four:
    a, c = _ordered(a, c)
    b, d = _ordered(b, d)
    a, b = _ordered(a, b)
    c, d = _ordered(c, d)
    return a, b, c, d


@inlined
def _sorted_4(four: Four) -> Four:
    a, b = _ordered(four[0], four[1])
    d, c = _ordered(four[2], four[3])
    return _merged_4(a, b, c, d)


@inlined
def _reversed(four: Four) -> Four:
    return four[3], four[2], four[1], four[0]


@inlined
def _merge(values: Array, low: int, high: int, stride: int, lower: Four, upper: Four) -> None:
    """Sort eight values that rise and then fall, and put the halves at `low` and `high`."""
    a, e = _ordered(lower[0], upper[0])
    b, f = _ordered(lower[1], upper[1])
    c, g = _ordered(lower[2], upper[2])
    d, h = _ordered(lower[3], upper[3])
    _put(values, low, stride, _merged_4(a, b, c, d))
    _put(values, high, stride, _merged_4(e, f, g, h))


@helper
def sort_lanes(values: Array) -> None:
    """Sort [place, lane] in place. The places are a power of two, and at least eight."""
    size = len(values)
    span = 16
    for at in range(0, size, 8):
        _merge(values, at, at + 4, 1, _sorted_4(_get(values, at, 1)), _reversed(_sorted_4(_get(values, at + 4, 1))))
    while span <= size:
        stride = span // 8
        for base in range(0, size, span):
            for offset in range(stride):
                low = base + offset
                high = base + 5 * stride - 1 - offset
                _merge(values, low, high, stride, _get(values, low, stride), _reversed(_get(values, high, stride)))
        while stride > 1:
            stride = max(stride // 8, 1)  # a stage that is repeated changes nothing
            for base in range(0, size, 8 * stride):
                for low in range(base, base + stride):
                    high = low + 4 * stride
                    _merge(values, low, high, stride, _get(values, low, stride), _get(values, high, stride))
        span *= 2
