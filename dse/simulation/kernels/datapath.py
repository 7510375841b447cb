"""The datapath for some blocks: receive, convert, multiply, and count errors or sum correlations.

Samples are processed TILE at a time, one to a lane, so all intermediate values stay in cache. In an integer
job a word holds four bytes: I and Q of two neighbouring antennas. ADC codes c are unsigned and stand for
(2c − 2^q + 1)·Δ/2, and equalizer entries are signed odd numbers, so all sums are exact in int32.
"""

from typing import Any, NamedTuple

import numpy as np

from dse.simulation.kernels.compiling import Array, aligned, helper, inlined, kernel
from dse.simulation.kernels.equalizer import Bank
from dse.simulation.kernels.lanes import Complex, add_terms, add_times, energy, no_terms, scaled, sum_of_terms, times
from dse.simulation.kernels.products import couple
from dse.simulation.kernels.rows import level
from dse.simulation.kernels.simd import (
    DOT_LANES,
    TILE,
    clamp,
    count_ones,
    dot_add,
    full,
    load,
    multiply_add,
    multiply_subtract,
    store,
    sum_lanes,
    to_float,
    truncate,
    widened,
)

MAX_ADC_BITS = 8
MAX_EQUALIZER_BITS = 7

# One matrix on one conversion of the samples. Neighbours with the same noise and ADC step share that conversion.
JOB = np.dtype(
    [
        ("variance", "f4"),  # N0
        ("bits", "i4"),  # q, or 0 for no ADC
        ("unit_step", "f4"),  # the ADC's step at unit variance
        ("first", "i4"),  # the active antennas
        ("end", "i4"),
        ("run", "i4"),  # `exact_run` for an integer matrix, or 0 for one in the bank's `rows`
        ("slot", "i4"),
    ]
)


class Samples(NamedTuple):
    adjoint: Array  # the rows of Hᴴ
    peaks: Array  # [realization, B′]: the largest signal variance on the active antennas
    watched: Array  # [realization, row]: the UE of each matrix row
    levels: Array  # [realization, user, vector, I/Q]
    distorted: Array  # [realization, user, vector]: what is transmitted. It is empty if that is the levels' symbols.
    noise: Array  # [block or realization, antenna, vector]
    level_count: int
    spacing: float
    added_noise: float  # the converters' own, in squared steps


@helper
def _tile_symbols(samples: Samples, drop: int, tile: int, symbols: Array, labels: Array) -> None:
    """Write symbols [user, I/Q, TILE], and labels [user, TILE] that hold I level << 16 | Q level."""
    centre = np.float32((samples.level_count - 1) / 2)
    spacing = np.float32(samples.spacing)
    for user in range(len(labels)):
        pairs = samples.levels[drop, user, tile * TILE : (tile + 1) * TILE].reshape(-1)
        for lane in range(TILE):
            labels[user, lane] = np.int32(pairs[2 * lane]) << 16 | np.int32(pairs[2 * lane + 1])
        label = load(labels, user * TILE, TILE)
        store(symbols, 2 * user * TILE, (to_float(label >> 16) - centre) * spacing)
        store(symbols, (2 * user + 1) * TILE, (to_float(label & 255) - centre) * spacing)


@helper
def _tile(values: Array, tile: int, out: Array) -> None:
    """Write [row, I/Q, TILE] from complex values [row, vector]."""
    for row in range(len(values)):
        parts = values[row, tile * TILE : (tile + 1) * TILE].view(np.float32)
        at = 2 * row * TILE
        real = out[at : at + TILE]
        imag = out[at + TILE : at + 2 * TILE]
        for lane in range(TILE):
            real[lane], imag[lane] = parts[2 * lane], parts[2 * lane + 1]


@inlined
def _samples(values: Array, index: Any) -> Complex:
    """Read one UE's or antenna's tile of [index, I/Q, TILE]."""
    return load(values, 2 * index * TILE, TILE), load(values, (2 * index + 1) * TILE, TILE)


@helper
def _transmit(adjoint: Array, antennas: int, symbols: Array, signal: Array) -> None:
    """Write H·s for one tile."""
    for antenna in range(antennas):
        terms = no_terms()
        for user in range(len(adjoint)):
            entry = complex(adjoint[user, 0, antenna], -adjoint[user, 1, antenna])
            terms = add_terms(terms, _samples(symbols, user), entry)
        real, imag = sum_of_terms(terms)
        store(signal, 2 * antenna * TILE, real)
        store(signal, (2 * antenna + 1) * TILE, imag)


@inlined
def _received(signal: Array, noise: Array, deviation: Any, part: int) -> Any:
    return multiply_add(load(noise, part * TILE, TILE), deviation, load(signal, part * TILE, TILE))


@helper
def _to_codes(
    signal: Array, noise: Array, deviation: float, job: Any, step: float, first: int, end: int, codes: Array
) -> None:
    inverse = np.float32(1 / step)
    middle = np.float32(1 << (job.bits - 1))
    top = np.float32((1 << job.bits) - 1)
    for word in range(first // 2, (end + 1) // 2):
        packed = full(0, TILE)
        for byte in range(4):
            steps = multiply_add(_received(signal, noise, deviation, 4 * word + byte), inverse, middle)
            packed = packed | (truncate(clamp(steps, 0.0, top)) << (8 * byte))
        store(codes, word * TILE, packed)


@helper
def _to_floats(
    signal: Array, noise: Array, deviation: float, job: Any, step: float, first: int, end: int, converted: Array
) -> None:
    inverse = np.float32(1 / step)
    half = np.float32(1 << (job.bits - 1))
    for part in range(2 * first, 2 * end):
        store(converted, part * TILE, level(_received(signal, noise, deviation, part) * inverse, half) * step)


def products_in(lanes: int) -> tuple[Any, Any]:
    """Return the integer product over one run of words and over all, for codes with so many samples side by side."""

    @inlined
    def two_rows(codes: Array, words: Array, a: int, b: int, first: int, end: int) -> Any:
        """Multiply two rows, so that each load of codes feeds four products. They are `words[a]` and `[b]`."""
        real_a = imag_a = real_b = imag_b = full(0, lanes)
        for word in range(np.uint64(first), np.uint64(end)):
            samples = load(codes, np.int64(word) * lanes, lanes)
            real_a = dot_add(real_a, samples, words[a, 0, word])
            imag_a = dot_add(imag_a, samples, words[a, 1, word])
            real_b = dot_add(real_b, samples, words[b, 0, word])
            imag_b = dot_add(imag_b, samples, words[b, 1, word])
        return real_a, imag_a, real_b, imag_b

    @inlined
    def products(codes: Array, words: Array, a: int, b: int, first: int, end: int, run: int) -> Any:
        if DOT_LANES:
            return two_rows(codes, words, a, b, first, end)
        real_a = imag_a = real_b = imag_b = full(0, lanes)
        for start in range(first, end, run):
            halves = two_rows(codes, words, a, b, start, min(start + run, end))
            real_a = real_a + widened(halves[0])
            imag_a = imag_a + widened(halves[1])
            real_b = real_b + widened(halves[2])
            imag_b = imag_b + widened(halves[3])
        return real_a, imag_a, real_b, imag_b

    return two_rows, products


_two_rows, _products = products_in(TILE)


@inlined
def scaled_products(real: Any, imag: Any, bank: Bank, job: Any, row: int, step: float) -> Complex:
    """Turn products with the unsigned codes c into products with (2c − 2^q + 1)·Δ/2, and scale them."""
    offset = (1 << job.bits) - 1
    sums = bank.sums
    real = real * 2 - offset * sums[job.slot, row, 0]
    imag = imag * 2 - offset * sums[job.slot, row, 1]
    return times((to_float(real), to_float(imag)), bank.scales[job.slot, row] * (step * np.float32(0.5)))


@inlined
def wrong_bits(estimates: Complex, labels: Any, level_count: int, spacing: float) -> Any:
    per_level = np.float32(1 / spacing)
    middle = level_count // 2
    top = level_count - 1
    level_i = truncate(clamp(multiply_add(estimates[0], per_level, middle), 0.0, top))
    level_q = truncate(clamp(multiply_add(estimates[1], per_level, middle), 0.0, top))
    # Gray coding commutes with xor. The shift moves one bit across the halves, which is masked out.
    wrong = ((level_i << 16) | level_q) ^ labels
    return count_ones(wrong ^ ((wrong >> 1) & 0x7FFF7FFF))


@inlined
def _count(estimates: Complex, user: int, symbols: Array, labels: Array, samples: Samples, out: Array, at: int) -> None:
    """Add the wrong bits to `out[at]`; or, if it has three entries, the parts of Σ ŝ·s* and Σ |ŝ|²."""
    real, imag = estimates
    if out.shape[1] == 1:
        out[at, 0] += wrong_bits(estimates, load(labels, user * TILE, TILE), samples.level_count, samples.spacing)
    else:
        sent_real, sent_imag = _samples(symbols, user)
        out[at, 0] += sum_lanes(multiply_add(real, sent_real, imag * sent_imag))
        out[at, 1] += sum_lanes(multiply_subtract(real, sent_imag, imag * sent_real))
        out[at, 2] += sum_lanes(energy(estimates))


@inlined
def _step(job: Any, samples: Samples, drop: int) -> Any:
    return job.unit_step * np.sqrt(samples.peaks[drop, job.end - job.first] + job.variance)


@inlined
def _sharing(jobs: Array, start: int, samples: Samples, drop: int) -> tuple[int, int, int]:
    """Return the end of the jobs that share `jobs[start]`'s conversion, and the antennas that they need."""
    lead = jobs[start]
    stop = start + 1
    first = lead.first
    end = lead.end
    step = _step(lead, samples, drop)
    while stop < len(jobs):
        job = jobs[stop]
        same = (job.variance, job.bits, job.run > 0) == (lead.variance, lead.bits, lead.run > 0)
        if not same or _step(job, samples, drop) != step:
            break
        first = min(first, job.first)
        end = max(end, job.end)
        stop = stop + 1
    return stop, first, end


@helper
def _integer_jobs(
    jobs: Array, bank: Bank, codes: Array, drop: int, symbols: Array, labels: Array, samples: Samples, out: Array
) -> None:
    """`out` is [job·row, statistic]."""
    count = samples.watched.shape[1]
    rows = samples.watched.size
    step = _step(jobs[0], samples, drop)
    words = bank.words.reshape(-1, 2, bank.words.shape[3])
    job_a = lane_a = 0
    while job_a < len(jobs):
        job_b, lane_b = (job_a, lane_a + 1) if lane_a + 1 < count else (job_a + 1, 0)
        paired = job_b < len(jobs)
        if not paired:
            job_b = job_a
            lane_b = lane_a
        a = jobs[job_a]
        b = jobs[job_b]
        row_a = drop * count + lane_a
        row_b = drop * count + lane_b
        first = min(a.first, b.first) // 2
        end = (max(a.end, b.end) + 1) // 2
        sums = _products(codes, words, a.slot * rows + row_a, b.slot * rows + row_b, first, end, min(a.run, b.run))
        estimates = scaled_products(sums[0], sums[1], bank, a, row_a, step)
        _count(estimates, samples.watched[drop, lane_a], symbols, labels, samples, out, job_a * rows + row_a)
        if not paired:
            break
        estimates = scaled_products(sums[2], sums[3], bank, b, row_b, step)
        _count(estimates, samples.watched[drop, lane_b], symbols, labels, samples, out, job_b * rows + row_b)
        job_a, lane_a = (job_b, lane_b + 1) if lane_b + 1 < count else (job_b + 1, 0)


@helper
def _couplings(samples: Samples, jobs: Array, matrices: Array) -> Array:
    """Return Vᴴ·H [job, realization, row, user] for the jobs without an ADC, which need no received samples."""
    realizations, count = samples.watched.shape
    users = samples.levels.shape[1]
    linear = 0
    for index in range(len(jobs)):
        linear += jobs[index].bits == 0
    couplings = np.empty((len(jobs) if linear else 0, realizations, count, users), np.complex64)
    for index in range(len(couplings)):
        job = jobs[index]
        if not job.bits:
            couple(matrices[job.slot], samples.adjoint, np.int64(job.first), np.int64(job.end), couplings[index])
    return couplings


@helper
def _float_jobs(
    jobs: Array,
    bank: Bank,
    values: Array,
    couplings: Array,
    drop: int,
    sent: Array,
    symbols: Array,
    labels: Array,
    samples: Samples,
    out: Array,
) -> None:
    """`values` are the converted samples; or, without an ADC, the noise, which the symbols' part is added to."""
    count = samples.watched.shape[1]
    rows = samples.watched.size
    matrices = bank.rows
    for index in range(len(jobs)):
        job = jobs[index]
        for lane in range(count):
            row = drop * count + lane
            terms = no_terms()
            for antenna in range(np.uint64(job.first), np.uint64(job.end)):
                weight = complex(matrices[job.slot, row, 0, antenna], matrices[job.slot, row, 1, antenna])
                terms = add_terms(terms, _samples(values, np.int64(antenna)), weight)
            estimates = sum_of_terms(terms)
            if not job.bits:
                estimates = scaled(estimates, np.sqrt(job.variance))
                for user in range(len(labels)):
                    estimates = add_times(estimates, _samples(sent, user), couplings[index, drop, lane, user])
            _count(estimates, samples.watched[drop, lane], symbols, labels, samples, out, index * rows + row)


@kernel
def run_jobs(samples: Samples, jobs: Array, bank: Bank, out: Array) -> None:
    """Add each job's statistics to `out` [job·row, statistic]. `_count` says which they are."""
    realizations, users = samples.levels.shape[:2]
    blocks, antennas, vectors = samples.noise.shape
    size = 4 * bank.words.shape[3] * TILE
    rows = samples.watched.size
    each = realizations // blocks
    signal, noise, converted = aligned(3 * size, np.float32).reshape(3, size)
    codes = aligned(size // 4, np.int32)
    labels = aligned(users * TILE, np.int32).reshape(users, TILE)
    symbols = aligned(2 * users * TILE, np.float32)
    couplings = _couplings(samples, jobs, bank.rows)
    sent = aligned(2 * users * TILE, np.float32) if len(samples.distorted) else symbols
    for block in range(blocks):
        for tile in range(vectors // TILE):
            _tile(samples.noise[block], tile, noise)
            for drop in range(block * each, (block + 1) * each):
                _tile_symbols(samples, drop, tile, symbols, labels)
                if len(samples.distorted):
                    _tile(samples.distorted[drop], tile, sent)
                start = 0
                transmitted = False
                while start < len(jobs):
                    stop, first, end = _sharing(jobs, start, samples, drop)
                    lead = jobs[start]
                    some = jobs[start:stop]
                    sums = out[start * rows :]
                    if lead.bits and not transmitted:
                        _transmit(samples.adjoint[drop * users : (drop + 1) * users], antennas, sent, signal)
                        transmitted = True
                    step = _step(lead, samples, drop)
                    deviation = np.sqrt(lead.variance + np.float32(samples.added_noise) * step * step)
                    if lead.run:
                        _to_codes(signal, noise, deviation, lead, step, first, end, codes)
                        _integer_jobs(some, bank, codes, drop, symbols, labels, samples, sums)
                    else:
                        if lead.bits:
                            _to_floats(signal, noise, deviation, lead, step, first, end, converted)
                        values = converted if lead.bits else noise
                        _float_jobs(some, bank, values, couplings[start:], drop, sent, symbols, labels, samples, sums)
                    start = stop
