"""Along the bins of an OFDM carrier: the sum over paths, and the way through the ADCs and back.

The kernels get complex arrays as floats, whose last axis holds real and imaginary parts in turn. That axis is a
whole number of tiles, each of NARROW complex values.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dse.channels.delays import phasors
from dse.simulation.kernels.compiling import Array, aligned, kernel
from dse.simulation.kernels.fourier import bit_reversal, transform
from dse.simulation.kernels.lanes import (
    add_scaled,
    complex_zero,
    get_complex,
    get_lanes,
    plus,
    product,
    put_complex,
    put_lanes,
    scaled,
)
from dse.simulation.kernels.rows import complex_level
from dse.simulation.kernels.simd import NARROW

_RUN = 4  # neighbouring tiles that are read together, since the bins lie far apart


class _Tables(NamedTuple):
    """For one size of FFT and one number of subcarriers."""

    twiddles: Array
    inverse_twiddles: Array
    places: Array  # in a bit-reversed spectrum: of the used bins, and then of the unused


@kernel
def _turn_and_add(start: Array, turn: Array, out: Array) -> None:
    """Write Σ_path start·turnⁿ to `out` [UE, subcarrier n, antenna]. `start` and `turn` are [UE, path, antenna]."""
    users, paths, width = start.shape
    subcarriers = out.shape[1]
    tiles = width // (2 * NARROW)
    waves, turns = aligned(4 * paths * NARROW, np.float32).reshape(2, -1)
    for user in range(users):
        for tile in range(tiles):
            for path in range(paths):
                at = (user * paths + path) * tiles + tile
                put_lanes(waves, path, get_complex(start, at))
                put_lanes(turns, path, get_complex(turn, at))
            for subcarrier in range(subcarriers):
                total = complex_zero()
                for path in range(paths):
                    wave = get_lanes(waves, path)
                    total = plus(total, wave)
                    put_lanes(waves, path, product(wave, get_lanes(turns, path)))
                put_complex(out, (user * subcarriers + subcarrier) * tiles + tile, total)


def fast_sum_of_paths(gains: Tensor, slopes: Tensor, subcarriers: int) -> Tensor:
    """Stand in for `dse.channels.delays.sum_of_paths` on the CPU."""
    antennas = gains.shape[2]
    to_whole_tiles = (0, -antennas % NARROW)
    lowest_subcarrier = -(subcarriers // 2)
    start = pad(gains * phasors(lowest_subcarrier * slopes), to_whole_tiles)
    turn = pad(phasors(slopes).expand_as(gains), to_whole_tiles)
    out = gains.new_empty(len(gains), subcarriers, start.shape[2])
    _turn_and_add(_as_floats(start), _as_floats(turn), _as_floats(out))
    return out[..., :antennas]


@kernel
def _convert(
    signal: Array, noise: Array, unused: Array, settings: Array, half: np.float32, tables: _Tables, out: Array
) -> None:
    """Write the used bins of F·Q(Fᴴy), with the unitary DFT F and the ADC Q.

    On the used bins y is the signal plus scaled noise, and on the others only scaled noise.

    Args:
        signal, noise, out: [realization, used bin, column]. Each column has a transform of its own.
        unused: The noise [realization, unused bin, column].
        settings: As for `through_adc`.
        half: The ADC's levels on each side of zero.
    """
    realizations, used, width = signal.shape
    twiddles, inverse_twiddles, places = tables
    size = len(places)
    tiles = width // (2 * NARROW)
    data = aligned(_RUN * size * 2 * NARROW, np.float32).reshape(_RUN, -1)
    root = np.float32(np.sqrt(size))
    for realization in range(realizations):
        deviation = settings[realization, 0]
        unused_deviation = settings[realization, 1]
        step = settings[realization, 2]
        to_steps = np.float32(1) / (step * root)
        from_steps = step / root
        for first in range(0, tiles, _RUN):
            count = min(_RUN, tiles - first)
            for index in range(size):
                for tile in range(count):
                    if index < used:
                        at = (realization * used + index) * tiles + first + tile
                        value = add_scaled(get_complex(signal, at), get_complex(noise, at), deviation)
                    else:
                        at = (realization * (size - used) + index - used) * tiles + first + tile
                        value = scaled(get_complex(unused, at), unused_deviation)
                    put_lanes(data, tile * size + places[index], value)

            for tile in range(count):
                samples = data[tile]
                transform(samples, inverse_twiddles, forward=False)
                for index in range(size):
                    in_steps = scaled(get_lanes(samples, index), to_steps)
                    put_lanes(samples, index, scaled(complex_level(in_steps, half), from_steps))
                transform(samples, twiddles, forward=True)

            for index in range(used):
                for tile in range(count):
                    at = (realization * used + index) * tiles + first + tile
                    put_complex(out, at, get_lanes(data, tile * size + places[index]))


def can_convert(fft_size: int, columns: int) -> bool:
    """Tell whether `through_adc` takes this FFT, with so many values on each bin."""
    return fft_size > 1 and fft_size.bit_count() == 1 and columns % NARROW == 0


@lru_cache(8)
def _tables(size: int, subcarriers: int) -> _Tables:
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    places = np.roll(bit_reversal(size), subcarriers // 2)  # the used bins lie around zero
    return _Tables(twiddles, twiddles.conj(), places)


def through_adc(signal: Tensor, noise: Tensor, unused: Tensor, settings: Tensor, bits: int) -> Tensor:
    """Return the used bins [R, bins, ...] after the way to time, through the ADCs and back, as in `OFDMUplink`.

    Args:
        signal, noise: On the used bins, [R, bins, ...], of a size that `can_convert`. The noise has unit variance.
        unused: The unit noise on the other bins.
        settings: [R, 3]: the deviations of the noise on used and on unused bins, and the ADC's step.
    """
    subcarriers = signal.shape[1]
    tables = _tables(subcarriers + unused.shape[1], subcarriers)
    half = np.float32(2 ** (bits - 1))
    out = signal.new_empty(signal.shape)
    _convert(_as_floats(signal), _as_floats(noise), _as_floats(unused), settings.numpy(), half, tables, _as_floats(out))
    return out


def _as_floats(values: Tensor) -> Array:
    """Return complex [A, B, ...] as floats [A, B, parts]. A contiguous tensor shares its memory with them."""
    return torch.view_as_real(values.contiguous()).flatten(2).numpy()
