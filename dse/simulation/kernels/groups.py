"""The datapath behind the FFT, with one OFDM symbol in each lane. Codes and words are as in `datapath`."""

from typing import NamedTuple

import numpy as np

from dse.nn import QAM
from dse.simulation.kernels.compiling import Array, aligned, kernel
from dse.simulation.kernels.datapath import products_in, scaled_products, wrong_bits
from dse.simulation.kernels.equalizer import Bank
from dse.simulation.kernels.lanes import energy, get, get_complex, get_lanes, put
from dse.simulation.kernels.simd import (
    NARROW,
    clamp,
    multiply_add,
    multiply_subtract,
    sum_lanes,
    truncate,
)

_, _products = products_in(NARROW)


class Sent(NamedTuple):
    """By [realization, subcarrier, tile of symbols, served UE]."""

    symbols: Array  # [..., I/Q, lane]
    labels: Array  # [..., lane]: I level << 16 | Q level
    level_count: int
    spacing: float


def sent_in_lanes(levels: Array, qam: QAM) -> Sent:
    """Lay out levels [realization, subcarrier, served UE, symbol, I/Q]."""
    tiles = np.ascontiguousarray(levels.reshape(*levels.shape[:3], -1, NARROW, 2).transpose(0, 1, 3, 2, 5, 4), np.int32)
    symbols = (tiles.astype(np.float32) - np.float32((qam.levels - 1) / 2)) * np.float32(qam.spacing)
    return Sent(symbols, tiles[..., 0, :] << 16 | tiles[..., 1, :], qam.levels, qam.spacing)


@kernel
def to_codes(bins: Array, steps: Array, lift: float, bits: int) -> Array:
    """Return [realization, subcarrier, tile, word, lane] for bins [realization, subcarrier, antenna, symbol, I/Q]."""
    realizations, subcarriers, antennas, vectors, _ = bins.shape
    tiles = vectors // NARROW
    words = (antennas + 1) // 2
    codes = aligned(realizations * subcarriers * tiles * words * NARROW, np.int32)
    top = np.float32((1 << bits) - 1)
    for row in range(realizations * subcarriers):
        inverse = np.float32(1) / steps[row // subcarriers]
        middle = np.float32((1 << (bits - 1)) + lift * inverse)
        for tile in range(tiles):
            for antenna in range(antennas):
                real, imag = get_complex(bins, (row * antennas + antenna) * tiles + tile)
                real = truncate(clamp(multiply_add(real, inverse, middle), 0.0, top))
                imag = truncate(clamp(multiply_add(imag, inverse, middle), 0.0, top))
                word = (row * tiles + tile) * words + antenna // 2
                put(codes, word, get(codes, word) | (real | imag << 8) << 16 * (antenna % 2))
    return codes.reshape(realizations, subcarriers, tiles, words, NARROW)


@kernel
def group_sums(codes: Array, steps: Array, jobs: Array, bank: Bank, sent: Sent, group: int, out: Array) -> None:
    """Write the statistics [job, realization, group, UE, statistic] that `datapath` sums for a flat realization."""
    _, realizations, groups, users, statistics = out.shape
    tiles = group * codes.shape[2]
    rows = realizations * groups * users
    words = bank.words.reshape(-1, 2, bank.words.shape[3])
    samples = codes.reshape(-1, codes.shape[3] * NARROW)
    totals = aligned(users * 3 * NARROW, np.float32)
    flat = out.reshape(-1, statistics)
    for place in range(realizations * groups):
        step = steps[place // groups]
        for index in range(len(jobs)):
            job = jobs[index]
            first_row = place * users
            first = job.first // 2
            end = (job.end + 1) // 2
            totals[:] = 0
            for tile in range(place * tiles, (place + 1) * tiles):
                for pair in range(0, users, 2):
                    other = min(pair + 1, users - 1)
                    base = job.slot * rows + first_row
                    sums = _products(samples[tile], words, base + pair, base + other, first, end, job.run)
                    for user in range(pair, other + 1):
                        real, imag = (sums[0], sums[1]) if user == pair else (sums[2], sums[3])
                        real, imag = scaled_products(real, imag, bank, job, first_row + user, step)
                        if statistics == 1:
                            label = get(sent.labels, tile * users + user)
                            totals[3 * NARROW * user] += wrong_bits((real, imag), label, sent.level_count, sent.spacing)
                            continue
                        sent_real, sent_imag = get_lanes(sent.symbols, tile * users + user)
                        at = 3 * user
                        put(totals, at, get(totals, at) + multiply_add(real, sent_real, imag * sent_imag))
                        put(totals, at + 1, get(totals, at + 1) + multiply_subtract(real, sent_imag, imag * sent_real))
                        put(totals, at + 2, get(totals, at + 2) + energy((real, imag)))
            for user in range(users):
                for statistic in range(statistics):
                    flat[index * rows + first_row + user, statistic] = sum_lanes(get(totals, 3 * user + statistic))
