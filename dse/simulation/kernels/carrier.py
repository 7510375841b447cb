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
from dse.simulation.kernels.compiling import Array, aligned, inlined, kernel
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

RUN = 4  # neighbouring tiles that are read together, since the bins lie far apart


class Tables(NamedTuple):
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
    _turn_and_add(as_floats(start), as_floats(turn), as_floats(out))
    return out[..., :antennas]


@inlined
def _load_run(
    signal: Array,
    noise: Array,
    unused: Array,
    settings: Array,
    places: Array,
    realization: int,
    first: int,
    data: Array,
) -> None:
    """Write the received bins of the tiles from `first` on to `data` [RUN, bit-reversed bin]."""
    _, used, width = signal.shape
    size = len(places)
    tiles = width // (2 * NARROW)
    count = min(RUN, tiles - first)
    deviation = settings[realization, 0]
    unused_deviation = settings[realization, 1]
    for index in range(size):
        for tile in range(count):
            if index < used:
                at = (realization * used + index) * tiles + first + tile
                value = add_scaled(get_complex(signal, at), get_complex(noise, at), deviation)
            else:
                at = (realization * (size - used) + index - used) * tiles + first + tile
                value = scaled(get_complex(unused, at), unused_deviation)
            put_lanes(data, tile * size + places[index], value)


@inlined
def store_run(data: Array, places: Array, realization: int, first: int, out: Array) -> None:
    """Write the used bins of `data` [RUN, bit-reversed bin] to the tiles of `out` from `first` on."""
    _, used, width = out.shape
    size = len(places)
    tiles = width // (2 * NARROW)
    count = min(RUN, tiles - first)
    for index in range(used):
        for tile in range(count):
            at = (realization * used + index) * tiles + first + tile
            put_complex(out, at, get_lanes(data, tile * size + places[index]))


@kernel
def _convert(
    signal: Array, noise: Array, unused: Array, settings: Array, half: np.float32, tables: Tables, out: Array
) -> None:
    """Write the used bins of F·Q(Fᴴy), with the unitary DFT F and the ADC Q.

    On the used bins y is the signal plus scaled noise, and on the others only scaled noise.

    Args:
        signal, noise, out: [realization, used bin, column]. Each column has a transform of its own.
        unused: The noise [realization, unused bin, column].
        settings: As for `through_adc`.
        half: The ADC's levels on each side of zero.
    """
    realizations, _, width = signal.shape
    twiddles, inverse_twiddles, places = tables
    size = len(places)
    tiles = width // (2 * NARROW)
    data = aligned(RUN * size * 2 * NARROW, np.float32).reshape(RUN, -1)
    root = np.float32(np.sqrt(size))
    for realization in range(realizations):
        step = settings[realization, 2]
        to_steps = np.float32(1) / (step * root)
        from_steps = step / root
        for first in range(0, tiles, RUN):
            _load_run(signal, noise, unused, settings, places, realization, first, data)
            for tile in range(min(RUN, tiles - first)):
                samples = data[tile]
                transform(samples, inverse_twiddles, forward=False)
                for index in range(size):
                    in_steps = scaled(get_lanes(samples, index), to_steps)
                    put_lanes(samples, index, scaled(complex_level(in_steps, half), from_steps))
                transform(samples, twiddles, forward=True)
            store_run(data, places, realization, first, out)


@kernel
def _sample(
    signal: Array, noise: Array, unused: Array, settings: Array, half: np.float32, tables: Tables, out: Array
) -> None:
    """Write Q(Fᴴy) to `out` [realization, tile, time, I/Q, lane]. The other arguments are those of `_convert`."""
    realizations, tiles, size = out.shape[:3]
    data = aligned(RUN * size * 2 * NARROW, np.float32).reshape(RUN, -1)
    root = np.float32(np.sqrt(size))
    for realization in range(realizations):
        step = settings[realization, 2]
        to_steps = np.float32(1) / (step * root)
        for first in range(0, tiles, RUN):
            _load_run(signal, noise, unused, settings, tables.places, realization, first, data)
            for tile in range(min(RUN, tiles - first)):
                samples = data[tile]
                transform(samples, tables.inverse_twiddles, forward=False)
                start = (realization * tiles + first + tile) * size
                for index in range(size):
                    in_steps = scaled(get_lanes(samples, index), to_steps)
                    put_lanes(out, start + index, scaled(complex_level(in_steps, half), step))


def can_convert(fft_size: int, columns: int) -> bool:
    """Tell whether `through_adc` takes this FFT, with so many values on each bin."""
    return fft_size > 1 and fft_size.bit_count() == 1 and columns % NARROW == 0


@lru_cache(8)
def tables_for(size: int, subcarriers: int) -> Tables:
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    places = np.roll(bit_reversal(size), subcarriers // 2)  # the used bins lie around zero
    return Tables(twiddles, twiddles.conj(), places)


def through_adc(signal: Tensor, noise: Tensor, unused: Tensor, settings: Tensor, bits: int) -> Tensor:
    """Return the used bins [R, bins, ...] after the way to time, through the ADCs and back, as in `OFDMUplink`.

    Args:
        signal, noise: On the used bins, [R, bins, ...], of a size that `can_convert`. The noise has unit variance.
        unused: The unit noise on the other bins.
        settings: [R, 3]: the deviations of the noise on used and on unused bins, and the ADC's step.
    """
    subcarriers = signal.shape[1]
    tables = tables_for(subcarriers + unused.shape[1], subcarriers)
    half = np.float32(2 ** (bits - 1))
    out = signal.new_empty(signal.shape)
    _convert(as_floats(signal), as_floats(noise), as_floats(unused), settings.numpy(), half, tables, as_floats(out))
    return out


def adc_samples(signal: Tensor, noise: Tensor, unused: Tensor, settings: Tensor, bits: int) -> Tensor:
    """Return the ADCs' outputs, laid out by `in_tiles`. The arguments are those of `through_adc`."""
    realizations, subcarriers = signal.shape[:2]
    size = subcarriers + unused.shape[1]
    tiles = signal[0, 0].numel() // NARROW
    half = np.float32(2 ** (bits - 1))
    out = settings.new_empty(realizations, tiles, size, 2, NARROW)
    tables = tables_for(size, subcarriers)
    _sample(as_floats(signal), as_floats(noise), as_floats(unused), settings.numpy(), half, tables, out.numpy())
    return out


def in_tiles(samples: Tensor) -> Tensor:
    """Return complex [R, ..., time] as floats [R, tile, time, I/Q, lane]. The middle axes fill the lanes."""
    by_tile = samples.flatten(1, -2).unflatten(1, (-1, NARROW))
    return torch.view_as_real(by_tile).permute(0, 1, 3, 4, 2).contiguous()


def as_floats(values: Tensor) -> Array:
    """Return complex [A, B, ...] as floats [A, B, parts]. A contiguous tensor shares its memory with them."""
    return torch.view_as_real(values.contiguous()).flatten(2).numpy()
