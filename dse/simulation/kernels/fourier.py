"""Fourier transforms and circular convolutions of a power of two, with one sequence in each lane."""

from typing import Any

import numpy as np

from dse.simulation.kernels.compiling import Array, helper, inlined
from dse.simulation.kernels.lanes import get_lanes, put_lanes, times


def bit_reversal(size: int) -> Array:
    order = size.bit_length() - 1
    index = np.arange(size)
    return np.asarray(sum(((index >> bit) & 1) << (order - 1 - bit) for bit in range(order)))


@inlined
def _butterfly(left: Any, right: Any) -> tuple[Any, Any]:
    return (left[0] + right[0], left[1] + right[1]), (left[0] - right[0], left[1] - right[1])


@inlined
def _split(data: Array, twiddles: Array, start: int, end: int, span: int) -> None:
    """One radix-4 decimation-in-frequency pass."""
    quarter = span // 4
    stride = len(twiddles) // span
    for base in range(start, end, span):
        for j in range(quarter):
            at = base + j
            turn = np.uint64(j * stride)
            a = get_lanes(data, at)
            b = get_lanes(data, at + quarter)
            c = get_lanes(data, at + 2 * quarter)
            d = get_lanes(data, at + 3 * quarter)
            a, b, c, d = _transform_4(a, b, c, d)
            put_lanes(data, at, a)
            put_lanes(data, at + quarter, times(b, twiddles[turn + turn]))
            put_lanes(data, at + 2 * quarter, times(c, twiddles[turn]))
            put_lanes(data, at + 3 * quarter, times(d, twiddles[turn + turn + turn]))


@inlined
def _join(data: Array, twiddles: Array, start: int, end: int, span: int) -> None:
    """Undo `_split`, up to a factor of four, given the conjugate twiddles."""
    quarter = span // 4
    stride = len(twiddles) // span
    for base in range(start, end, span):
        for j in range(quarter):
            at = base + j
            turn = np.uint64(j * stride)
            b = times(get_lanes(data, at + quarter), twiddles[turn + turn])
            c = times(get_lanes(data, at + 2 * quarter), twiddles[turn])
            d = times(get_lanes(data, at + 3 * quarter), twiddles[turn + turn + turn])
            a, b, c, d = _restore_4(get_lanes(data, at), b, c, d)
            put_lanes(data, at, a)
            put_lanes(data, at + quarter, b)
            put_lanes(data, at + 2 * quarter, c)
            put_lanes(data, at + 3 * quarter, d)


@inlined
def _eighth(value: Any) -> Any:
    """Turn by −45°."""
    return (value[0] + value[1]) * 0.7071067811865476, (value[1] - value[0]) * 0.7071067811865476


@inlined
def _transform_4(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Return the DFT of four values, in bit-reversed order."""
    even, even_gap = _butterfly(a, c)
    odd, odd_gap = _butterfly(b, d)
    first, second = _butterfly(even, odd)
    third = even_gap[0] + odd_gap[1], even_gap[1] - odd_gap[0]
    fourth = even_gap[0] - odd_gap[1], even_gap[1] + odd_gap[0]
    return first, second, third, fourth


@inlined
def _restore_4(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Undo `_transform_4`, up to a factor of four."""
    even, odd = _butterfly(a, b)
    even_gap, turned = _butterfly(c, d)
    first, third = _butterfly(even, even_gap)
    return first, (odd[0] - turned[1], odd[1] + turned[0]), third, (odd[0] + turned[1], odd[1] - turned[0])


@inlined
def _filter_4(a: Any, b: Any, c: Any, d: Any, spectrum: Array, at: int) -> tuple[Any, Any, Any, Any]:
    a, b, c, d = _transform_4(a, b, c, d)
    a = times(a, spectrum[at])
    b = times(b, spectrum[at + 1])
    return _restore_4(a, b, times(c, spectrum[at + 2]), times(d, spectrum[at + 3]))


@inlined
def _swapped(value: Any) -> Any:
    """Exchanging the parts before and after a turn makes it the opposite turn."""
    return value[1], value[0]


@inlined
def _filter_8(data: Array, spectrum: Array, at: int) -> None:
    """The last three stages of the transform, the product, and their inverse, all in registers."""
    a, e = _butterfly(get_lanes(data, at), get_lanes(data, at + 4))
    b, f = _butterfly(get_lanes(data, at + 1), get_lanes(data, at + 5))
    c, g = _butterfly(get_lanes(data, at + 2), get_lanes(data, at + 6))
    d, h = _butterfly(get_lanes(data, at + 3), get_lanes(data, at + 7))
    a, b, c, d = _filter_4(a, b, c, d, spectrum, at)
    e, f, g, h = _filter_4(e, _eighth(f), (g[1], 0.0 - g[0]), _eighth((h[1], 0.0 - h[0])), spectrum, at + 4)
    f = _swapped(_eighth(_swapped(f)))
    g = (0.0 - g[1], g[0])
    h = _swapped(_eighth((h[0], 0.0 - h[1])))
    _put_pair(data, at, _butterfly(a, e))
    _put_pair(data, at + 1, _butterfly(b, f))
    _put_pair(data, at + 2, _butterfly(c, g))
    _put_pair(data, at + 3, _butterfly(d, h))


@inlined
def _put_pair(data: Array, at: int, pair: Any) -> None:
    put_lanes(data, at, pair[0])
    put_lanes(data, at + 4, pair[1])


@helper
def convolve(data: Array, spectrum: Array, twiddles: Array, inverse_twiddles: Array) -> None:
    """Convolve `data` circularly with the sequence whose bit-reversed spectrum is given."""
    size = len(twiddles)
    _split(data, twiddles, 0, size, size)
    for start in range(0, size, size // 4):  # a quarter fits in the first-level cache
        end = start + size // 4
        span = size // 4
        while span > 8:
            _split(data, twiddles, start, end, span)
            span //= 4
        for at in range(start, end, span):
            if span == 8:
                _filter_8(data, spectrum, at)
            else:
                four = get_lanes(data, at), get_lanes(data, at + 1), get_lanes(data, at + 2), get_lanes(data, at + 3)
                for offset, value in enumerate(_filter_4(four[0], four[1], four[2], four[3], spectrum, at)):
                    put_lanes(data, at + offset, value)
        while span < size // 4:
            span *= 4
            _join(data, inverse_twiddles, start, end, span)
    _join(data, inverse_twiddles, 0, size, size)


@helper
def transform(data: Array, twiddles: Array, forward: bool) -> None:
    """The DFT of a power of two into bit-reversed order, or with the conjugate twiddles its inverse."""
    size = len(twiddles)
    smallest = len(twiddles)
    while smallest >= 4:
        if forward:
            _split(data, twiddles, 0, size, smallest)
        smallest //= 4
    for at in range(0, size if smallest == 2 else 0, 2):
        left, right = _butterfly(get_lanes(data, at), get_lanes(data, at + 1))
        put_lanes(data, at, left)
        put_lanes(data, at + 1, right)
    while smallest < size and not forward:
        smallest *= 4
        _join(data, twiddles, 0, size, smallest)
