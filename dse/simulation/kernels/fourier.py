"""Fourier transforms and circular convolutions of a power of two, with one sequence in each lane.

The data are [entry, real/imaginary, lane]. For N entries, the twiddles are e^(−2πi·n/N) for n = 0 … N − 1.
No transform is normalized.
"""

from typing import NamedTuple

import numpy as np

from dse.simulation.kernels.compiling import Array, helper, inlined
from dse.simulation.kernels.lanes import Complex, conjugate, get_lanes, minus, plus, put_lanes, times

_ROOT_HALF = 0.7071067811865476


class _Butterfly(NamedTuple):
    total: Complex
    difference: Complex


class _Four(NamedTuple):
    a: Complex
    b: Complex
    c: Complex
    d: Complex


def bit_reversal(size: int) -> Array:
    """Return each index below `size`, a power of two, with its bits in reverse order."""
    bits = size.bit_length() - 1
    index = np.arange(size)
    reversed_index = np.zeros_like(index)
    for bit in range(bits):
        reversed_index |= ((index >> bit) & 1) << (bits - 1 - bit)
    return reversed_index


@inlined
def _butterfly(left: Complex, right: Complex) -> _Butterfly:
    return _Butterfly(plus(left, right), minus(left, right))


@inlined
def _plus_i_times(left: Complex, right: Complex) -> Complex:
    """Return left + i·right."""
    return Complex(left.real - right.imag, left.imag + right.real)


@inlined
def _minus_i_times(left: Complex, right: Complex) -> Complex:
    """Return left − i·right."""
    return Complex(left.real + right.imag, left.imag - right.real)


@inlined
def _back_45(value: Complex) -> Complex:
    """Turn by −45°."""
    return Complex((value.real + value.imag) * _ROOT_HALF, (value.imag - value.real) * _ROOT_HALF)


@inlined
def _back_90(value: Complex) -> Complex:
    """Turn by −90°."""
    return Complex(value.imag, 0.0 - value.real)


@inlined
def _swapped(value: Complex) -> Complex:
    """Exchanging the parts before and after a turn makes it the opposite turn."""
    return Complex(value.imag, value.real)


@inlined
def transform_4(a: Complex, b: Complex, c: Complex, d: Complex) -> _Four:
    """Return the DFT of four values, in bit-reversed order."""
    even = _butterfly(a, c)
    odd = _butterfly(b, d)
    return _Four(
        plus(even.total, odd.total),
        minus(even.total, odd.total),
        _minus_i_times(even.difference, odd.difference),
        _plus_i_times(even.difference, odd.difference),
    )


@inlined
def _restore_4(a: Complex, b: Complex, c: Complex, d: Complex) -> _Four:
    """Undo `transform_4`, up to a factor of four."""
    first = _butterfly(a, b)
    second = _butterfly(c, d)
    return _Four(
        plus(first.total, second.total),
        _plus_i_times(first.difference, second.difference),
        minus(first.total, second.total),
        _minus_i_times(first.difference, second.difference),
    )


@inlined
def _split(data: Array, twiddles: Array, start: int, end: int, span: int) -> None:
    """One radix-4 decimation-in-frequency pass, over each `span` of the entries `start` to `end`."""
    quarter = span // 4
    stride = len(twiddles) // span
    for base in range(start, end, span):
        for offset in range(quarter):
            at = base + offset
            turn = np.uint64(offset * stride)  # its multiples are written as sums, which stay unsigned
            a = get_lanes(data, at)
            b = get_lanes(data, at + quarter)
            c = get_lanes(data, at + 2 * quarter)
            d = get_lanes(data, at + 3 * quarter)
            a, b, c, d = transform_4(a, b, c, d)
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
        for offset in range(quarter):
            at = base + offset
            turn = np.uint64(offset * stride)
            b = times(get_lanes(data, at + quarter), twiddles[turn + turn])
            c = times(get_lanes(data, at + 2 * quarter), twiddles[turn])
            d = times(get_lanes(data, at + 3 * quarter), twiddles[turn + turn + turn])
            a, b, c, d = _restore_4(get_lanes(data, at), b, c, d)
            put_lanes(data, at, a)
            put_lanes(data, at + quarter, b)
            put_lanes(data, at + 2 * quarter, c)
            put_lanes(data, at + 3 * quarter, d)


@inlined
def _filter_4(a: Complex, b: Complex, c: Complex, d: Complex, spectrum: Array, at: int) -> _Four:
    """Transform four values, multiply them by the `spectrum` from `at` on, and transform them back."""
    a, b, c, d = transform_4(a, b, c, d)
    a = times(a, spectrum[at])
    b = times(b, spectrum[at + 1])
    c = times(c, spectrum[at + 2])
    d = times(d, spectrum[at + 3])
    return _restore_4(a, b, c, d)


@inlined
def _filter_8(data: Array, spectrum: Array, at: int) -> None:
    """The same for the eight entries from `at` on, in place and all in registers."""
    a, e = _butterfly(get_lanes(data, at), get_lanes(data, at + 4))
    b, f = _butterfly(get_lanes(data, at + 1), get_lanes(data, at + 5))
    c, g = _butterfly(get_lanes(data, at + 2), get_lanes(data, at + 6))
    d, h = _butterfly(get_lanes(data, at + 3), get_lanes(data, at + 7))
    a, b, c, d = _filter_4(a, b, c, d, spectrum, at)

    # The differences take the twiddles of −45°, −90° and −135°, and afterwards the opposite turns.
    f = _back_45(f)
    g = _back_90(g)
    h = _back_45(_back_90(h))
    e, f, g, h = _filter_4(e, f, g, h, spectrum, at + 4)
    f = _swapped(_back_45(_swapped(f)))
    g = _swapped(_back_90(_swapped(g)))
    h = _swapped(_back_45(conjugate(h)))  # the conjugate is `_back_90` of the swapped value

    _put_four_apart(data, at, _butterfly(a, e))
    _put_four_apart(data, at + 1, _butterfly(b, f))
    _put_four_apart(data, at + 2, _butterfly(c, g))
    _put_four_apart(data, at + 3, _butterfly(d, h))


@inlined
def _put_four_apart(data: Array, at: int, pair: _Butterfly) -> None:
    put_lanes(data, at, pair.total)
    put_lanes(data, at + 4, pair.difference)


@helper
def convolve(data: Array, spectrum: Array, twiddles: Array, inverse_twiddles: Array) -> None:
    """Replace `data` by N·IDFT(spectrum·DFT(data)), a circular convolution. The `spectrum` [N] is bit-reversed."""
    size = len(twiddles)
    quarter = size // 4
    _split(data, twiddles, 0, size, size)
    for start in range(0, size, quarter):  # a quarter fits in the first-level cache
        end = start + quarter
        span = quarter
        while span > 8:
            _split(data, twiddles, start, end, span)
            span //= 4
        for at in range(start, end, span):
            if span == 8:
                _filter_8(data, spectrum, at)
            else:
                a = get_lanes(data, at)
                b = get_lanes(data, at + 1)
                c = get_lanes(data, at + 2)
                d = get_lanes(data, at + 3)
                a, b, c, d = _filter_4(a, b, c, d, spectrum, at)
                put_lanes(data, at, a)
                put_lanes(data, at + 1, b)
                put_lanes(data, at + 2, c)
                put_lanes(data, at + 3, d)
        while span < quarter:
            span *= 4
            _join(data, inverse_twiddles, start, end, span)
    _join(data, inverse_twiddles, 0, size, size)


@helper
def transform(data: Array, twiddles: Array, forward: bool) -> None:
    """Replace `data` by its DFT in bit-reversed order. Backward, with conjugate twiddles, by N times the inverse."""
    size = len(twiddles)
    span = len(twiddles)
    while span >= 4:
        if forward:
            _split(data, twiddles, 0, size, span)
        span //= 4
    if span == 2:  # an odd power of two leaves one radix-2 pass, which is the same both ways
        for at in range(0, size, 2):
            pair = _butterfly(get_lanes(data, at), get_lanes(data, at + 1))
            put_lanes(data, at, pair.total)
            put_lanes(data, at + 1, pair.difference)
    while span < size and not forward:
        span *= 4
        _join(data, twiddles, 0, size, span)
