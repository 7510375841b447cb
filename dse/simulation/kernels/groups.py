"""The datapath behind the FFT, with one OFDM symbol in each lane. Codes and words are as in `datapath`.

Here a tile is NARROW OFDM symbols on one subcarrier.
"""

from typing import NamedTuple

import numpy as np

from dse.nn import QAM
from dse.simulation.kernels.compiling import Array, aligned, kernel
from dse.simulation.kernels.datapath import products_in, scaled_products, wrong_bits
from dse.simulation.kernels.equalizer import Bank
from dse.simulation.kernels.lanes import correlation, energy, get, get_complex, get_lanes, put
from dse.simulation.kernels.simd import NARROW, clamp, multiply_add, sum_lanes, truncate

_MOST_STATISTICS = 3

_, _products = products_in(NARROW)


class Sent(NamedTuple):
    """What the served UEs have sent."""

    symbols: Array  # [realization, subcarrier, tile, UE, I/Q, lane]
    labels: Array  # [realization, subcarrier, tile, UE, lane]: I level << 16 | Q level
    level_count: int  # of the QAM, on I or Q
    spacing: float  # between those levels


def sent_in_lanes(levels: Array, qam: QAM) -> Sent:
    """Lay out levels [realization, subcarrier, served UE, symbol, I/Q]."""
    by_tile = levels.reshape(*levels.shape[:3], -1, NARROW, 2)  # [..., UE, tile, lane, I/Q]
    in_lanes = np.ascontiguousarray(by_tile.transpose(0, 1, 3, 2, 5, 4), np.int32)  # [..., tile, UE, I/Q, lane]
    centre = np.float32((qam.levels - 1) / 2)
    return Sent(
        symbols=(in_lanes.astype(np.float32) - centre) * np.float32(qam.spacing),
        labels=in_lanes[..., 0, :] << 16 | in_lanes[..., 1, :],
        level_count=qam.levels,
        spacing=qam.spacing,
    )


@kernel
def to_codes(bins: Array, steps: Array, lift: float, bits: int) -> Array:
    """Return the codes clamp(⌊(x + lift)/Δ⌋ + 2^(bits−1), 0, 2^bits − 1) of the quantizer behind the FFT.

    Args:
        bins: The FFT's outputs x, float32 [realization, subcarrier, antenna, symbol, I/Q].
        steps: Δ [realization].
        lift: `dse.nn.ofdm.tie_lift`.

    Returns:
        Int32 [realization, subcarrier, tile, word, lane].
    """
    realizations, subcarriers, antennas, vectors, _ = bins.shape
    tiles = vectors // NARROW
    words = (antennas + 1) // 2
    codes = aligned(realizations * subcarriers * tiles * words * NARROW, np.int32)
    top = np.float32((1 << bits) - 1)
    for row in range(realizations * subcarriers):
        per_step = np.float32(1) / steps[row // subcarriers]
        middle = np.float32((1 << (bits - 1)) + lift * per_step)
        for tile in range(tiles):
            for antenna in range(antennas):
                value = get_complex(bins, (row * antennas + antenna) * tiles + tile)
                real = truncate(clamp(multiply_add(value.real, per_step, middle), 0.0, top))
                imag = truncate(clamp(multiply_add(value.imag, per_step, middle), 0.0, top))
                half_word = (real | (imag << 8)) << (16 * (antenna % 2))
                word = (row * tiles + tile) * words + antenna // 2
                put(codes, word, get(codes, word) | half_word)
    return codes.reshape(realizations, subcarriers, tiles, words, NARROW)


@kernel
def group_sums(codes: Array, steps: Array, jobs: Array, bank: Bank, sent: Sent, group: int, out: Array) -> None:
    """Apply each group's integer matrix to its subcarriers, and write the statistics of `datapath.run_jobs`.

    Args:
        codes: From `to_codes`, with its `steps` [realization]. All jobs share them.
        jobs: Of `datapath.JOB`.
        bank: Its matrices have one row for each [realization, group, UE].
        group: The number of subcarriers in a group.
        out: Float32 [job, realization, group, UE, statistic].
    """
    _, realizations, groups, users, statistics = out.shape
    tiles = group * codes.shape[2]  # in a group
    rows = realizations * groups * users
    words = bank.words.reshape(-1, 2, bank.words.shape[3])
    codes_by_tile = codes.reshape(-1, codes.shape[3] * NARROW)
    totals = aligned(users * _MOST_STATISTICS * NARROW, np.float32)  # [UE, statistic, lane]
    flat_out = out.reshape(-1, statistics)
    for place in range(realizations * groups):
        step = steps[place // groups]
        first_row = place * users
        for index in range(len(jobs)):
            job = jobs[index]
            first_word = job.first // 2
            end_word = (job.end + 1) // 2
            totals[:] = 0
            for tile in range(place * tiles, (place + 1) * tiles):
                for a in range(0, users, 2):
                    b = min(a + 1, users - 1)  # the last of an odd number is paired with itself
                    base = job.slot * rows + first_row
                    sums = _products(codes_by_tile[tile], words, base + a, base + b, first_word, end_word, job.run)
                    for user in range(a, b + 1):
                        real = sums.real_a if user == a else sums.real_b
                        imag = sums.imag_a if user == a else sums.imag_b
                        estimates = scaled_products(real, imag, bank, job, first_row + user, step)
                        at = _MOST_STATISTICS * user
                        if statistics == 1:
                            labels = get(sent.labels, tile * users + user)
                            totals[at * NARROW] += wrong_bits(estimates, labels, sent.level_count, sent.spacing)
                        else:
                            with_sent = correlation(estimates, get_lanes(sent.symbols, tile * users + user))
                            put(totals, at, get(totals, at) + with_sent.real)
                            put(totals, at + 1, get(totals, at + 1) + with_sent.imag)
                            put(totals, at + 2, get(totals, at + 2) + energy(estimates))
            for user in range(users):
                for statistic in range(statistics):
                    total = sum_lanes(get(totals, _MOST_STATISTICS * user + statistic))
                    flat_out[index * rows + first_row + user, statistic] = total
