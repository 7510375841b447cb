"""The fixed-point FFT, with one transform in each lane. Its words are whole numbers in floats."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from dse.nn.fixed_fft import SINGLE_PRECISION_BITS, integer_twiddles
from dse.simulation.kernels.carrier import RUN, as_floats, store_run, tables_for
from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.fourier import transform_4
from dse.simulation.kernels.lanes import Complex, get_lanes, minus, plus, put_lanes, scaled, times
from dse.simulation.kernels.simd import NARROW, Vector, clamp

_ROUNDER = 1.5 * 2**23  # a float32 of this size has no fraction, so adding it rounds half to even
_ROOT_HALF = 0.7071067811865476


@inlined
def _fitted_part(value: Vector, full_scale: np.float32) -> Vector:
    return clamp((value + _ROUNDER) - _ROUNDER, 0.0 - full_scale, full_scale - 1.0)


@inlined
def _fitted(value: Complex, full_scale: np.float32) -> Complex:
    """Round and saturate, as `dse.nn.fixed_fft.to_words` does."""
    return Complex(_fitted_part(value.real, full_scale), _fitted_part(value.imag, full_scale))


@helper
def _transform(data: Array, twiddles: Array, full_scale: np.float32) -> None:
    """Replace words by those of `FixedPointFFT`, in bit-reversed order. The twiddles are its T/2^b."""
    size = len(twiddles)
    span = len(twiddles)
    while span >= 4:
        quarter = span // 4
        stride = size // span
        for base in range(0, size, span):
            for offset in range(quarter):
                at = base + offset
                turn = np.uint64(offset * stride)  # its multiples are written as sums, which stay unsigned
                a = get_lanes(data, at)
                b = get_lanes(data, at + quarter)
                c = get_lanes(data, at + 2 * quarter)
                d = get_lanes(data, at + 3 * quarter)
                a, b, c, d = transform_4(a, b, c, d)
                put_lanes(data, at, _fitted(scaled(a, 0.5), full_scale))
                put_lanes(data, at + quarter, _fitted(times(b, twiddles[turn + turn]), full_scale))
                put_lanes(data, at + 2 * quarter, _fitted(times(c, twiddles[turn]), full_scale))
                put_lanes(data, at + 3 * quarter, _fitted(times(d, twiddles[turn + turn + turn]), full_scale))
        span = quarter
    if span == 2:
        for at in range(0, size, 2):
            left = get_lanes(data, at)
            right = get_lanes(data, at + 1)
            put_lanes(data, at, _fitted(scaled(plus(left, right), _ROOT_HALF), full_scale))
            put_lanes(data, at + 1, _fitted(scaled(minus(left, right), _ROOT_HALF), full_scale))


@kernel
def _used_bins(
    samples: Array, noise: Array, gains: Array, full_scale: np.float32, twiddles: Array, places: Array, out: Array
) -> None:
    """Write `out` [realization, used bin, column], as `through_fixed_fft` returns it. The noise may be empty."""
    realizations, tiles, size = samples.shape[:3]
    data = aligned(RUN * size * 2 * NARROW, np.float32).reshape(RUN, -1)
    for realization in range(realizations):
        gain = gains[realization]
        unit = np.float32(1) / gain
        for first in range(0, tiles, RUN):
            for tile in range(min(RUN, tiles - first)):
                words = data[tile]
                start = (realization * tiles + first + tile) * size
                for index in range(size):
                    word = _fitted(scaled(get_lanes(samples, start + index), gain), full_scale)
                    if len(noise):
                        word = _fitted(plus(word, get_lanes(noise, start + index)), full_scale)
                    put_lanes(words, index, word)
                _transform(words, twiddles, full_scale)
                for index in range(size):
                    put_lanes(words, index, scaled(get_lanes(words, index), unit))
            store_run(data, places, realization, first, out)


def takes_word(bits: int) -> bool:
    """Tell whether `through_fixed_fft` is exact for words of so many bits."""
    return bits <= SINGLE_PRECISION_BITS


@lru_cache(32)
def _twiddles(size: int, bits: int) -> Array:
    return torch.view_as_complex(integer_twiddles(size, bits).float() / 2**bits).numpy()


def through_fixed_fft(samples: Tensor, noise: Tensor | None, gains: Tensor, bits: int, subcarriers: int) -> Tensor:
    """Return the used bins [R, bin, column] of `dse.nn.fft_stage.fixed_point_bins`.

    Args:
        samples, noise: Laid out by `carrier.in_tiles`.
        gains: [R], from `input_gain`.
    """
    realizations, tiles, size = samples.shape[:3]
    noise = samples[:0] if noise is None else noise
    out = samples.new_empty((realizations, subcarriers, tiles * NARROW), dtype=torch.complex64)
    full_scale = np.float32(2 ** (bits - 1))
    places = tables_for(size, subcarriers).places
    _used_bins(samples.numpy(), noise.numpy(), gains.numpy(), full_scale, _twiddles(size, bits), places, as_floats(out))
    return out
