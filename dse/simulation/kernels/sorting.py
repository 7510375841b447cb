"""A bitonic sort with one sequence in each lane. It has no branches, and does three stages for each load and store.

A bitonic sequence rises and then falls. Comparing each value with the one half a length away splits it into a lower
and an upper bitonic half.
"""

from typing import NamedTuple

from dse.simulation.kernels.compiling import Array, helper, inlined
from dse.simulation.kernels.lanes import get, put
from dse.simulation.kernels.simd import Vector, maximum, minimum


class _Four(NamedTuple):
    a: Vector
    b: Vector
    c: Vector
    d: Vector


@inlined
def _get_four(values: Array, at: int, stride: int) -> _Four:
    return _Four(get(values, at), get(values, at + stride), get(values, at + 2 * stride), get(values, at + 3 * stride))


@inlined
def _put_four(values: Array, at: int, stride: int, four: _Four) -> None:
    put(values, at, four.a)
    put(values, at + stride, four.b)
    put(values, at + 2 * stride, four.c)
    put(values, at + 3 * stride, four.d)


@inlined
def _ordered(left: Vector, right: Vector) -> tuple[Vector, Vector]:
    return minimum(left, right), maximum(left, right)


@inlined
def _merged_4(a: Vector, b: Vector, c: Vector, d: Vector) -> _Four:
    """Sort four bitonic values."""
    a, c = _ordered(a, c)
    b, d = _ordered(b, d)
    a, b = _ordered(a, b)
    c, d = _ordered(c, d)
    return _Four(a, b, c, d)


@inlined
def _sorted_4(four: _Four) -> _Four:
    """Sort any four values."""
    a, b = _ordered(four.a, four.b)
    d, c = _ordered(four.c, four.d)
    return _merged_4(a, b, c, d)


@inlined
def _reversed(four: _Four) -> _Four:
    return _Four(four.d, four.c, four.b, four.a)


@inlined
def _merge(values: Array, low: int, high: int, stride: int, lower: _Four, upper: _Four) -> None:
    """Sort eight bitonic values, and put the halves at `low` and `high`."""
    a, e = _ordered(lower.a, upper.a)
    b, f = _ordered(lower.b, upper.b)
    c, g = _ordered(lower.c, upper.c)
    d, h = _ordered(lower.d, upper.d)
    _put_four(values, low, stride, _merged_4(a, b, c, d))
    _put_four(values, high, stride, _merged_4(e, f, g, h))


@helper
def sort_lanes(values: Array) -> None:
    """Sort [place, lane] in place, rising. The places are a power of two, and at least eight."""
    size = len(values)
    for at in range(0, size, 8):
        lower = _sorted_4(_get_four(values, at, 1))
        upper = _sorted_4(_get_four(values, at + 4, 1))
        _merge(values, at, at + 4, 1, lower, _reversed(upper))

    span = 16
    while span <= size:
        # Each span has two sorted halves. With the second one read backwards, it is bitonic.
        stride = span // 8
        for base in range(0, size, span):
            for offset in range(stride):
                low = base + offset
                high = base + 5 * stride - 1 - offset
                lower = _get_four(values, low, stride)
                upper = _get_four(values, high, stride)
                _merge(values, low, high, stride, lower, _reversed(upper))
        while stride > 1:
            stride = max(stride // 8, 1)  # a stage that is repeated changes nothing
            for base in range(0, size, 8 * stride):
                for low in range(base, base + stride):
                    high = low + 4 * stride
                    lower = _get_four(values, low, stride)
                    upper = _get_four(values, high, stride)
                    _merge(values, low, high, stride, lower, upper)
        span *= 2
