"""Along the bins of an OFDM carrier: the sum over paths, and the way through the ADCs and back."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dse.channels.delays import phasors
from dse.simulation.kernels.compiling import Array, aligned, kernel
from dse.simulation.kernels.fourier import bit_reversal, transform
from dse.simulation.kernels.lanes import add_scaled, get_complex, get_lanes, product, put_complex, put_lanes, scaled
from dse.simulation.kernels.rows import level
from dse.simulation.kernels.simd import NARROW, full

_RUN = 4  # neighbouring tiles that are read together, since the bins lie far apart


@kernel
def _turn_and_add(start: Array, turn: Array, out: Array) -> None:
    """Write Σ start·turnⁿ to [UE, n, antenna], for [UE, path, antenna]. The last axes hold the parts of whole tiles."""
    rows, paths, width = start.shape
    subcarriers = out.shape[1]
    tiles = width // (2 * NARROW)
    waves, turns = aligned(4 * paths * NARROW, np.float32).reshape(2, -1)
    for row in range(rows):
        for tile in range(tiles):
            for path in range(paths):
                put_lanes(waves, path, get_complex(start, (row * paths + path) * tiles + tile))
                put_lanes(turns, path, get_complex(turn, (row * paths + path) * tiles + tile))
            for index in range(subcarriers):
                real = imag = full(0.0, NARROW)
                for path in range(paths):
                    wave = get_lanes(waves, path)
                    real = real + wave[0]
                    imag = imag + wave[1]
                    put_lanes(waves, path, product(wave, get_lanes(turns, path)))
                put_complex(out, (row * subcarriers + index) * tiles + tile, (real, imag))


def fast_sum_of_paths(gains: Tensor, slopes: Tensor, subcarriers: int) -> Tensor:
    """Stand in for `dse.channels.delays.sum_of_paths` on the CPU."""
    antennas = gains.shape[2]
    both = gains * phasors(-(subcarriers // 2) * slopes), phasors(slopes).expand_as(gains)
    start, turn = (pad(part, (0, -antennas % NARROW)) for part in both)
    out = gains.new_empty(len(gains), subcarriers, start.shape[2])
    _turn_and_add(_parts(start), _parts(turn), _parts(out))
    return out[..., :antennas]


@kernel
def _convert(bins: Array, noise: Array, unused: Array, settings: Array, half: float, tables: Any, out: Array) -> None:
    realizations, used, width = bins.shape
    twiddles, inverse_twiddles, places = tables
    size = len(places)
    tiles = width // (2 * NARROW)
    data = aligned(_RUN * size * 2 * NARROW, np.float32).reshape(_RUN, -1)
    root = np.float32(np.sqrt(size))
    for drop in range(realizations):
        deviation = settings[drop, 0]
        unused_deviation = settings[drop, 1]
        step = settings[drop, 2]
        to_steps = np.float32(1) / (step * root)
        from_steps = step / root
        for first in range(0, tiles, _RUN):
            count = min(_RUN, tiles - first)
            for index in range(size):
                for tile in range(count):
                    if index < used:
                        at = (drop * used + index) * tiles + first + tile
                        value = add_scaled(get_complex(bins, at), get_complex(noise, at), deviation)
                    else:
                        at = (drop * (size - used) + index - used) * tiles + first + tile
                        value = scaled(get_complex(unused, at), unused_deviation)
                    put_lanes(data, tile * size + places[index], value)
            for tile in range(count):
                samples = data[tile]
                transform(samples, inverse_twiddles, False)
                for index in range(size):
                    real, imag = scaled(get_lanes(samples, index), to_steps)
                    put_lanes(samples, index, scaled((level(real, half), level(imag, half)), from_steps))
                transform(samples, twiddles, True)
            for index in range(used):
                for tile in range(count):
                    at = (drop * used + index) * tiles + first + tile
                    put_complex(out, at, get_lanes(data, tile * size + places[index]))


def can_convert(fft_size: int, columns: int) -> bool:
    return fft_size > 1 and fft_size.bit_count() == 1 and columns % NARROW == 0


@lru_cache(8)
def _tables(size: int, subcarriers: int) -> tuple[Array, Array, Array]:
    """Return the twiddles both ways, and where a transform has the used bins and then the unused."""
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    return twiddles, twiddles.conj(), np.roll(bit_reversal(size), subcarriers // 2)


def through_adc(signal: Tensor, noise: Tensor, unused: Tensor, settings: Tensor, bits: int) -> Tensor:
    """Follow `OFDMUplink._through_adc` for [R, bins, ...] of a size that `can_convert`.

    Args:
        settings: [R, 3]: the deviations of the noise on used and on unused bins, and the ADC's step.
    """
    out = signal.new_empty(signal.shape)
    tables = _tables(signal.shape[1] + unused.shape[1], signal.shape[1])
    half: Any = np.float32(2 ** (bits - 1))
    _convert(_parts(signal), _parts(noise), _parts(unused), settings.numpy(), half, tables, _parts(out))
    return out


def _parts(values: Tensor) -> Array:
    return torch.view_as_real(values.contiguous()).flatten(2).numpy()
