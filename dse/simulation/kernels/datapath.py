"""The datapath for some blocks: receive, convert, multiply, and count errors or sum correlations.

A tile is TILE samples in time, one to a lane, so all intermediate values stay in cache. Complex tiles are float32
[UE or antenna, I/Q, TILE].

In an integer job a word holds four bytes: I and Q of two neighbouring antennas. ADC codes c are unsigned and stand
for (2c − 2^q + 1)·Δ/2, and equalizer entries are signed odd numbers, so all sums are exact in int32.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dse.simulation.kernels.compiling import Array, Index, Record, aligned, helper, inlined, kernel
from dse.simulation.kernels.equalizer import Bank
from dse.simulation.kernels.lanes import (
    Complex,
    add_terms,
    add_times,
    correlation,
    energy,
    no_terms,
    scaled,
    sum_of_terms,
    times,
)
from dse.simulation.kernels.products import couple
from dse.simulation.kernels.rows import level
from dse.simulation.kernels.simd import (
    DOT_LANES,
    TILE,
    Vector,
    clamp,
    count_ones,
    dot_add,
    full,
    load,
    multiply_add,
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
    """A batch as the datapath reads it."""

    adjoint: Array  # the rows of Hᴴ
    peaks: Array  # [realization, B′]: the largest signal variance on the active antennas
    watched: Array  # [realization, watched]: the UE of each matrix row
    levels: Array  # [realization, user, vector, I/Q]
    distorted: Array  # [realization, user, vector]: what is transmitted. It is empty if that is the levels' symbols.
    noise: Array  # [block or realization, antenna, vector], of unit variance
    level_count: int  # of the QAM, on I or Q
    spacing: float  # between those levels
    added_noise: float  # the converters' own variance, in squared steps


class PairProducts(NamedTuple):
    """The products of two integer rows, a and b, with the same codes."""

    real_a: Vector
    imag_a: Vector
    real_b: Vector
    imag_b: Vector


class _Conversion(NamedTuple):
    """Neighbouring jobs that share one conversion of the samples."""

    stop: int  # the job behind them
    first: int  # the antennas that any of them needs
    end: int


@helper
def _tile_symbols(samples: Samples, realization: int, tile: int, symbols: Array, labels: Array) -> None:
    """Write one tile of all UEs' `symbols`, and `labels` [user, TILE] that hold I level << 16 | Q level."""
    centre = np.float32((samples.level_count - 1) / 2)
    spacing = np.float32(samples.spacing)
    for user in range(len(labels)):
        pairs = samples.levels[realization, user, tile * TILE : (tile + 1) * TILE].reshape(-1)
        for lane in range(TILE):
            labels[user, lane] = np.int32(pairs[2 * lane]) << 16 | np.int32(pairs[2 * lane + 1])
        label = load(labels, user * TILE, TILE)
        level_i = to_float(label >> 16)
        level_q = to_float(label & 255)
        store(symbols, 2 * user * TILE, (level_i - centre) * spacing)
        store(symbols, (2 * user + 1) * TILE, (level_q - centre) * spacing)


@helper
def _copy_tile(values: Array, tile: int, out: Array) -> None:
    """Write one tile of complex values [row, vector]."""
    for row in range(len(values)):
        parts = values[row, tile * TILE : (tile + 1) * TILE].view(np.float32)
        at = 2 * row * TILE
        reals = out[at : at + TILE]
        imags = out[at + TILE : at + 2 * TILE]
        for lane in range(TILE):
            real = parts[2 * lane]
            imag = parts[2 * lane + 1]
            reals[lane] = real
            imags[lane] = imag


@inlined
def _get_samples(tile: Array, index: Index) -> Complex:
    """Read one UE's or antenna's samples from a tile."""
    return Complex(load(tile, 2 * index * TILE, TILE), load(tile, (2 * index + 1) * TILE, TILE))


@helper
def _transmit(adjoint: Array, antennas: int, symbols: Array, signal: Array) -> None:
    """Write the tile H·s, from one realization's rows of Hᴴ and a tile of symbols."""
    for antenna in range(antennas):
        terms = no_terms()
        for user in range(len(adjoint)):
            entry = complex(adjoint[user, 0, antenna], -adjoint[user, 1, antenna])
            terms = add_terms(terms, _get_samples(symbols, user), entry)
        total = sum_of_terms(terms)
        store(signal, 2 * antenna * TILE, total.real)
        store(signal, (2 * antenna + 1) * TILE, total.imag)


@inlined
def _received(signal: Array, noise: Array, deviation: float, part: int) -> Vector:
    """Return signal + deviation·noise on one part of a tile: 2·antenna for I, and the next for Q."""
    return multiply_add(load(noise, part * TILE, TILE), deviation, load(signal, part * TILE, TILE))


@helper
def _to_codes(
    signal: Array, noise: Array, deviation: float, job: Record, step: float, first: int, end: int, codes: Array
) -> None:
    """Write the ADC's codes clamp(⌊y/Δ⌋ + 2^(q−1), 0, 2^q − 1) for the received y, as int32 [word, TILE]."""
    per_step = np.float32(1 / step)
    middle = np.float32(1 << (job.bits - 1))
    top = np.float32((1 << job.bits) - 1)
    for word in range(first // 2, (end + 1) // 2):
        packed = full(0, TILE)
        for byte in range(4):
            received = _received(signal, noise, deviation, 4 * word + byte)
            code = truncate(clamp(multiply_add(received, per_step, middle), 0.0, top))
            packed = packed | (code << (8 * byte))
        store(codes, word * TILE, packed)


@helper
def _to_floats(
    signal: Array, noise: Array, deviation: float, job: Record, step: float, first: int, end: int, converted: Array
) -> None:
    """Write the ADC's outputs Δ·level(y/Δ) for the received y, as a tile."""
    per_step = np.float32(1 / step)
    half = np.float32(1 << (job.bits - 1))
    for part in range(2 * first, 2 * end):
        received = _received(signal, noise, deviation, part)
        store(converted, part * TILE, level(received * per_step, half) * step)


def products_in(lanes: int) -> tuple[Callable[..., PairProducts], Callable[..., PairProducts]]:
    """Return the integer product over one run of words, and that over all, for codes [word, `lanes`].

    Both multiply the rows `words[a]` and `words[b]` of [row, real/imaginary, word], over the words `first` to `end`.
    """

    @inlined
    def two_rows(codes: Array, words: Array, a: int, b: int, first: int, end: int) -> PairProducts:
        """Each load of codes feeds four products. Without VNNI the sums are left in 16-bit halves."""
        real_a = imag_a = real_b = imag_b = full(0, lanes)
        for word in range(np.uint64(first), np.uint64(end)):
            samples = load(codes, np.int64(word) * lanes, lanes)
            real_a = dot_add(real_a, samples, words[a, 0, word])
            imag_a = dot_add(imag_a, samples, words[a, 1, word])
            real_b = dot_add(real_b, samples, words[b, 0, word])
            imag_b = dot_add(imag_b, samples, words[b, 1, word])
        return PairProducts(real_a, imag_a, real_b, imag_b)

    @inlined
    def products(codes: Array, words: Array, a: int, b: int, first: int, end: int, run: int) -> PairProducts:
        """Without VNNI the sums are widened after each `run` of words, before they could overflow."""
        if DOT_LANES:
            return two_rows(codes, words, a, b, first, end)
        real_a = imag_a = real_b = imag_b = full(0, lanes)
        for start in range(first, end, run):
            halves = two_rows(codes, words, a, b, start, min(start + run, end))
            real_a = real_a + widened(halves.real_a)
            imag_a = imag_a + widened(halves.imag_a)
            real_b = real_b + widened(halves.real_b)
            imag_b = imag_b + widened(halves.imag_b)
        return PairProducts(real_a, imag_a, real_b, imag_b)

    return two_rows, products


_two_rows, _products = products_in(TILE)


@inlined
def scaled_products(real: Vector, imag: Vector, bank: Bank, job: Record, row: int, step: float) -> Complex:
    """Return the symbol estimates scale·Σ x·(2c − 2^q + 1)·Δ/2, from a row's products Σ x·c with unsigned codes."""
    offset = (1 << job.bits) - 1
    sums = bank.sums
    real = real * 2 - offset * sums[job.slot, row, 0]
    imag = imag * 2 - offset * sums[job.slot, row, 1]
    scale = bank.scales[job.slot, row] * (step * np.float32(0.5))
    return times(Complex(to_float(real), to_float(imag)), scale)


@inlined
def wrong_bits(estimates: Complex, labels: Vector, level_count: int, spacing: float) -> int:
    """Return the wrong bits of the hard decisions in all lanes. The sent `labels` hold I level << 16 | Q level."""
    per_level = np.float32(1 / spacing)
    middle = level_count // 2
    top = level_count - 1
    level_i = truncate(clamp(multiply_add(estimates.real, per_level, middle), 0.0, top))
    level_q = truncate(clamp(multiply_add(estimates.imag, per_level, middle), 0.0, top))
    # Gray coding commutes with xor. The shift moves one bit across the halves, which is masked out.
    difference = ((level_i << 16) | level_q) ^ labels
    in_gray_code = difference ^ ((difference >> 1) & 0x7FFF7FFF)
    return count_ones(in_gray_code)


@inlined
def _count(estimates: Complex, user: int, symbols: Array, labels: Array, samples: Samples, out: Array, at: int) -> None:
    """Add one UE's statistics on a tile to `out[at]`."""
    if out.shape[1] == 1:
        out[at, 0] += wrong_bits(estimates, load(labels, user * TILE, TILE), samples.level_count, samples.spacing)
    else:
        with_sent = correlation(estimates, _get_samples(symbols, user))
        out[at, 0] += sum_lanes(with_sent.real)
        out[at, 1] += sum_lanes(with_sent.imag)
        out[at, 2] += sum_lanes(energy(estimates))


@inlined
def _step(job: Record, samples: Samples, realization: int) -> float:
    """Return the ADC's Δ, which follows the variance on the job's strongest antenna."""
    return job.unit_step * np.sqrt(samples.peaks[realization, job.end - job.first] + job.variance)


@inlined
def _shared_conversion(jobs: Array, start: int, samples: Samples, realization: int) -> _Conversion:
    """Find the jobs from `start` on that have its noise, its ADC with its step, and its kind of product."""
    lead = jobs[start]
    stop = start + 1
    first = lead.first
    end = lead.end
    step = _step(lead, samples, realization)
    while stop < len(jobs):
        job = jobs[stop]
        same_kind = (job.variance, job.bits, job.run > 0) == (lead.variance, lead.bits, lead.run > 0)
        if not same_kind or _step(job, samples, realization) != step:
            break
        first = min(first, job.first)
        end = max(end, job.end)
        stop += 1
    return _Conversion(stop, first, end)


@inlined
def _next_row(job: int, place: int, watched_count: int) -> tuple[int, int]:
    """Return the job and the place among its watched UEs that follow these."""
    if place + 1 < watched_count:
        return job, place + 1
    return job + 1, 0


@helper
def _integer_jobs(
    jobs: Array,
    bank: Bank,
    codes: Array,
    realization: int,
    symbols: Array,
    labels: Array,
    samples: Samples,
    out: Array,
) -> None:
    """Add the statistics of jobs that share a tile of `codes` to `out` [job·row, statistic].

    Rows are multiplied in pairs, a and b. With an odd number of watched UEs, a pair may span two jobs.
    """
    watched_count = samples.watched.shape[1]
    rows = samples.watched.size
    step = _step(jobs[0], samples, realization)
    words = bank.words.reshape(-1, 2, bank.words.shape[3])
    job_a = place_a = 0
    while job_a < len(jobs):
        job_b, place_b = _next_row(job_a, place_a, watched_count)
        paired = job_b < len(jobs)
        if not paired:
            job_b = job_a
            place_b = place_a
        a = jobs[job_a]
        b = jobs[job_b]
        row_a = realization * watched_count + place_a
        row_b = realization * watched_count + place_b
        first_word = min(a.first, b.first) // 2
        end_word = (max(a.end, b.end) + 1) // 2
        run = min(a.run, b.run)
        sums = _products(codes, words, a.slot * rows + row_a, b.slot * rows + row_b, first_word, end_word, run)
        estimates = scaled_products(sums.real_a, sums.imag_a, bank, a, row_a, step)
        _count(estimates, samples.watched[realization, place_a], symbols, labels, samples, out, job_a * rows + row_a)
        if not paired:
            break
        estimates = scaled_products(sums.real_b, sums.imag_b, bank, b, row_b, step)
        _count(estimates, samples.watched[realization, place_b], symbols, labels, samples, out, job_b * rows + row_b)
        job_a, place_a = _next_row(job_b, place_b, watched_count)


@helper
def _couplings(samples: Samples, jobs: Array, matrices: Array) -> Array:
    """Return Vᴴ·H [job, realization, watched, user] for the jobs without an ADC. It is empty if there are none."""
    realizations, watched_count = samples.watched.shape
    users = samples.levels.shape[1]
    size = 0
    for index in range(len(jobs)):
        if not jobs[index].bits:
            size = len(jobs)
    couplings = np.empty((size, realizations, watched_count, users), np.complex64)
    for index in range(size):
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
    realization: int,
    sent: Array,
    symbols: Array,
    labels: Array,
    samples: Samples,
    out: Array,
) -> None:
    """Add the statistics of jobs that share a tile of `values` to `out` [job·row, statistic].

    With an ADC the values are its outputs z, and ŝ = Vᴴz. Without one they are the unit noise n, and
    ŝ = √N0·Vᴴn + (VᴴH)·sent, which needs no received samples.
    """
    watched_count = samples.watched.shape[1]
    rows = samples.watched.size
    matrices = bank.rows
    for index in range(len(jobs)):
        job = jobs[index]
        for place in range(watched_count):
            row = realization * watched_count + place
            terms = no_terms()
            for antenna in range(np.uint64(job.first), np.uint64(job.end)):
                weight = complex(matrices[job.slot, row, 0, antenna], matrices[job.slot, row, 1, antenna])
                terms = add_terms(terms, _get_samples(values, np.int64(antenna)), weight)
            estimates = sum_of_terms(terms)
            if not job.bits:
                estimates = scaled(estimates, np.sqrt(job.variance))
                for user in range(len(labels)):
                    coupling = couplings[index, realization, place, user]
                    estimates = add_times(estimates, _get_samples(sent, user), coupling)
            _count(estimates, samples.watched[realization, place], symbols, labels, samples, out, index * rows + row)


@kernel
def run_jobs(samples: Samples, jobs: Array, bank: Bank, out: Array) -> None:
    """Compute ŝ = Vᴴ·Q(H·s + noise) with each job's matrix and ADC, and sum its statistics over time.

    Args:
        jobs: Of `JOB`.
        out: Float32 [job·realization·watched, statistic], which is added to. One statistic is the number of wrong
            bits. Three are the real and imaginary parts of Σ ŝ·s*, and Σ |ŝ|².
    """
    realizations, users = samples.levels.shape[:2]
    blocks, antennas, vectors = samples.noise.shape
    rows = samples.watched.size
    per_block = realizations // blocks
    is_distorted = len(samples.distorted) > 0

    tile_size = 4 * bank.words.shape[3] * TILE
    signal, noise, converted = aligned(3 * tile_size, np.float32).reshape(3, tile_size)
    codes = aligned(tile_size // 4, np.int32)
    labels = aligned(users * TILE, np.int32).reshape(users, TILE)
    symbols = aligned(2 * users * TILE, np.float32)
    couplings = _couplings(samples, jobs, bank.rows)
    sent = aligned(2 * users * TILE, np.float32) if is_distorted else symbols

    for block in range(blocks):
        for tile in range(vectors // TILE):
            _copy_tile(samples.noise[block], tile, noise)
            for realization in range(block * per_block, (block + 1) * per_block):
                _tile_symbols(samples, realization, tile, symbols, labels)
                if is_distorted:
                    _copy_tile(samples.distorted[realization], tile, sent)
                start = 0
                has_signal = False
                while start < len(jobs):
                    stop, first, end = _shared_conversion(jobs, start, samples, realization)
                    lead = jobs[start]
                    sharing = jobs[start:stop]
                    sums = out[start * rows :]
                    if lead.bits and not has_signal:
                        adjoint = samples.adjoint[realization * users : (realization + 1) * users]
                        _transmit(adjoint, antennas, sent, signal)
                        has_signal = True
                    step = _step(lead, samples, realization)
                    deviation = np.sqrt(lead.variance + np.float32(samples.added_noise) * step * step)
                    if lead.run:
                        _to_codes(signal, noise, deviation, lead, step, first, end, codes)
                        _integer_jobs(sharing, bank, codes, realization, symbols, labels, samples, sums)
                    else:
                        if lead.bits:
                            _to_floats(signal, noise, deviation, lead, step, first, end, converted)
                        values = converted if lead.bits else noise
                        _float_jobs(
                            sharing, bank, values, couplings[start:], realization, sent, symbols, labels, samples, sums
                        )
                    start = stop
