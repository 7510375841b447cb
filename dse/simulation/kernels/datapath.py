"""The integer datapath for one block at one SNR: receive, convert, multiply, decide, count.

Samples are processed TILE at a time, one to a lane, so all intermediate values stay in cache. A word
holds four bytes: I and Q of two neighbouring antennas. ADC codes c are unsigned and stand for
(2c − 2^q + 1)·Δ/2, and equalizer entries are signed odd numbers, so all sums are exact in int32.
"""

from typing import Any

import numpy as np

from dse.simulation.kernels.simd import (
    TILE,
    Array,
    add_times,
    aligned,
    clamp,
    count_ones,
    dot_add,
    full,
    helper,
    inlined,
    kernel,
    load,
    multiply_add,
    store,
    times,
    to_float,
    truncate,
)

MAX_ADC_BITS = 8
MAX_EQUALIZER_BITS = 7


@kernel
def arrange_samples(sent: Array, noise: Array, levels: int, spacing: float) -> tuple[Array, Array, Array]:
    """Cut a block's level indices and noise into tiles.

    Returns:
        Symbols [realization, tile, user, I/Q, TILE], labels [realization, tile, user, TILE] that hold
        I level << 16 | Q level, and noise [tile, antenna, I/Q, TILE].
    """
    (realizations, users, vectors, _), antennas = sent.shape, len(noise)
    tiles, centre = vectors // TILE, np.float32((levels - 1) / 2)
    symbols = aligned(sent.size, np.float32).reshape(realizations, tiles, users, 2, TILE)
    labels = aligned(sent.size // 2, np.int32).reshape(realizations, tiles, users, TILE)
    tiled = aligned(2 * noise.size, np.float32).reshape(tiles, antennas, 2, TILE)
    for tile in range(tiles):
        for drop in range(realizations):
            for user in range(users):
                part = sent[drop, user, tile * TILE :]
                for lane in range(TILE):
                    labels[drop, tile, user, lane] = part[lane, 0] << 16 | part[lane, 1]
                    for axis in range(2):
                        symbols[drop, tile, user, axis, lane] = (np.float32(part[lane, axis]) - centre) * np.float32(
                            spacing
                        )
        for antenna in range(antennas):
            samples = noise[antenna, tile * TILE :]
            for lane in range(TILE):
                tiled[tile, antenna, 0, lane], tiled[tile, antenna, 1, lane] = (samples[lane].real, samples[lane].imag)
    return symbols, labels, tiled


@helper
def _receive(channel: Array, symbols: Array, noise: Array, deviation: Any, received: Array) -> None:
    """Write y = H·s + σ·n for one tile."""
    for antenna in range(channel.shape[0]):
        real = load(noise, 2 * antenna * TILE, TILE) * deviation
        imag = load(noise, (2 * antenna + 1) * TILE, TILE) * deviation
        for user in range(channel.shape[1]):
            sent_real, sent_imag = (load(symbols, 2 * user * TILE, TILE), load(symbols, (2 * user + 1) * TILE, TILE))
            real, imag = add_times(real, imag, sent_real, sent_imag, channel[antenna, user])
        store(received, 2 * antenna * TILE, real)
        store(received, (2 * antenna + 1) * TILE, imag)


@helper
def _convert(received: Array, step: float, bits: int, first: int, last: int, codes: Array) -> None:
    inverse, middle, top = np.float32(1 / step), np.float32(1 << (bits - 1)), np.float32((1 << bits) - 1)
    for word in range(first, last):
        packed = full(0, TILE)
        for byte in range(4):
            scaled = multiply_add(load(received, (4 * word + byte) * TILE, TILE), inverse, middle)
            packed = packed | (truncate(clamp(scaled, 0.0, top)) << (8 * byte))
        store(codes, word * TILE, packed)


@inlined
def _signed(real: Any, imag: Any, sums: Array, bits: int) -> tuple[Any, Any]:
    """Turn products with the unsigned codes c into products with 2c − 2^q + 1."""
    offset = (1 << bits) - 1
    return to_float(real * 2 - offset * sums[0]), to_float(imag * 2 - offset * sums[1])


@inlined
def _wrong_bits(real: Any, imag: Any, scale: Any, labels: Array, offset: int, levels: int) -> int:
    real, imag = times(real, imag, scale)
    level_i = truncate(clamp(real + levels // 2, 0.0, levels - 1))
    level_q = truncate(clamp(imag + levels // 2, 0.0, levels - 1))
    decided = (level_i << 16) | level_q
    # Gray coding commutes with xor. The shift moves one bit across the halves, which is masked out.
    wrong = decided ^ load(labels, offset, TILE)
    return count_ones(wrong ^ ((wrong >> 1) & 0x7FFF7FFF))


@kernel
def count_errors(
    channel: Array,
    symbols: Array,
    labels: Array,
    noise: Array,
    deviation: float,
    levels: int,
    jobs: Array,
    steps: Array,
    words: Array,
    sums: Array,
    scales: Array,
    errors: Array,
) -> None:
    """Add each job's bit errors to `errors`. Neighbouring jobs with the same ADC step share its codes.

    Args:
        channel: [realization, antenna, user] complex64.
        symbols, labels, noise: From `arrange_samples`. The noise is scaled by `deviation`.
        jobs: [job, 4], each (q, matrix index, first word, end word).
        steps: [job, realization], the ADC's Δ.
        words, sums, scales: The matrices, as `pack_matrices` writes them.
    """
    realizations, _, users = channel.shape
    width = words.shape[3]
    received, codes = aligned(4 * width * TILE, np.float32), aligned(width * TILE, np.int32)
    for drop in range(realizations):
        for tile in range(len(noise)):
            _receive(channel[drop], symbols[drop, tile], noise[tile], np.float32(deviation), received)
            sent = (drop * len(noise) + tile) * users
            start = 0
            while start < len(jobs):
                bits, step = jobs[start, 0], steps[start, drop]
                end, first, last = start, width, 0
                while end < len(jobs) and jobs[end, 0] == bits and steps[end, drop] == step:
                    first, last, end = min(first, jobs[end, 2]), max(last, jobs[end, 3]), end + 1
                _convert(received, step, bits, first, last, codes)
                # Two rows at a time, so that each load of codes feeds four products.
                job_a, user_a = start, 0
                while job_a < end:
                    job_b, user_b = (job_a, user_a + 1) if user_a + 1 < users else (job_a + 1, 0)
                    paired = job_b < end
                    if not paired:
                        job_b, user_b = job_a, user_a
                    a, row_a = jobs[job_a, 1], drop * users + user_a
                    b, row_b = jobs[job_b, 1], drop * users + user_b
                    real_a = imag_a = real_b = imag_b = full(0, TILE)
                    low, high = min(jobs[job_a, 2], jobs[job_b, 2]), max(jobs[job_a, 3], jobs[job_b, 3])
                    for word in range(np.uint64(low), np.uint64(high)):
                        samples = load(codes, np.int64(word) * TILE, TILE)
                        real_a = dot_add(real_a, samples, words[a, row_a, 0, word])
                        imag_a = dot_add(imag_a, samples, words[a, row_a, 1, word])
                        real_b = dot_add(real_b, samples, words[b, row_b, 0, word])
                        imag_b = dot_add(imag_b, samples, words[b, row_b, 1, word])
                    real, imag = _signed(real_a, imag_a, sums[a, row_a], bits)
                    errors[job_a] += _wrong_bits(
                        real, imag, scales[a, row_a] * step, labels, (sent + user_a) * TILE, levels
                    )
                    if not paired:
                        break
                    real, imag = _signed(real_b, imag_b, sums[b, row_b], bits)
                    errors[job_b] += _wrong_bits(
                        real, imag, scales[b, row_b] * step, labels, (sent + user_b) * TILE, levels
                    )
                    job_a, user_a = (job_b, user_b + 1) if user_b + 1 < users else (job_b + 1, 0)
                start = end


@kernel
def count_unquantized(
    channel: Array,
    symbols: Array,
    labels: Array,
    noise: Array,
    deviation: float,
    levels: int,
    matrix: Array,
    matched: Array,
    gain: float,
) -> int:
    """Return the bit errors of the ideal receiver, whose rows `matrix` meet the samples as they are."""
    realizations, antennas, users = channel.shape
    received, errors = aligned(2 * antennas * TILE, np.float32), 0
    for drop in range(realizations):
        for tile in range(len(noise)):
            _receive(channel[drop], symbols[drop, tile], noise[tile], np.float32(deviation), received)
            for user in range(users):
                row, own = drop * users + user, 0j
                real = imag = full(0.0, TILE)
                for antenna in range(antennas):
                    weight = complex(matrix[row, 0, antenna], matrix[row, 1, antenna])
                    own += weight * complex(matched[row, 0, antenna], -matched[row, 1, antenna])
                    sample_real, sample_imag = (
                        load(received, 2 * antenna * TILE, TILE),
                        load(received, (2 * antenna + 1) * TILE, TILE),
                    )
                    real, imag = add_times(real, imag, sample_real, sample_imag, weight)
                sent = ((drop * len(noise) + tile) * users + user) * TILE
                errors += _wrong_bits(real, imag, gain / own if own != 0 else 0j, labels, sent, levels)
    return errors
